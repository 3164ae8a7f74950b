"""Every difference between the two supported generations of PyMC, PyTensor and ArviZ."""

import importlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.op import Op

with warnings.catch_warnings():
    # The old ArviZ announces the new one once a day, which is no concern of our users.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

_NEW = int(pytensor.__version__.split(".")[0]) >= 3

#: `arviz.InferenceData` in the old generation, `xarray.DataTree` in the new.
InferenceData = Any


class PortableOp(Op):
    """An Op that defines `pullback` and `output_shapes`, for either generation to call."""

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        """The outputs' symbolic shapes, from those of the inputs."""
        raise NotImplementedError

    if _NEW:

        def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
            return self.output_shapes(shapes)

    else:

        def infer_shape(self, fgraph: Any, node: Any, shapes: Any) -> list[Any]:  # type: ignore[misc]
            return self.output_shapes(shapes)

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:  # noqa: N802
            this: Any = self
            return this.pullback(inputs, outputs, output_grads)


def draw_seeds(rng: Any, size: Any) -> tuple[Any, Any]:
    """The next state of a symbolic generator, and random integers drawn from it."""
    options = {"return_next_rng": True} if _NEW else {}
    draw: Any = pt.random.integers(0, 2**63 - 1, size=size, rng=rng, **options)
    next_rng, seeds = draw if _NEW else draw.owner.outputs
    return next_rng, seeds


def inference_data(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """The container that `pm.sample` returns, holding these groups."""
    if _NEW:
        return xr.DataTree.from_dict(groups)
    return az.InferenceData(**groups)


def smooth_weights(log_ratios: Any, efficiency: float) -> tuple[Any, Any]:
    """Pareto-smoothed, normalised log-weights along the last axis, and their shapes k."""
    # Repeated draws would leave a tail without any spread to fit.
    log_ratios = log_ratios + np.linspace(0, 1e-9, np.shape(log_ratios)[-1])
    if _NEW:  # This one negates its input.
        stats: Any = importlib.import_module("arviz_stats.base").array_stats
        return tuple(stats.psislw(-log_ratios, r_eff=efficiency))
    return tuple(az.psislw(log_ratios, efficiency))


def group(idata: InferenceData, name: str) -> xr.Dataset:
    """One group of a container, as a plain data set."""
    found = idata[name]
    dataset: xr.Dataset = found.to_dataset() if isinstance(found, xr.DataTree) else found
    return dataset


def set_group(idata: InferenceData, name: str, dataset: xr.Dataset) -> None:
    """Add a group to a container, or replace one."""
    if _NEW:
        idata[name] = dataset
    elif name in idata:
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})

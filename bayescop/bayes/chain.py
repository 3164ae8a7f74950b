"""One chain of nutpie's No-U-Turn sampler, in whitened coordinates."""

from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from bayescop.arrays import Array, keep_freed_memory
from bayescop.bayes.straightened import Straightened
from bayescop.compat import group
from bayescop.estimators.mode import Mode
from bayescop.estimators.objective import LogDensity
from bayescop.estimators.surface import ResponseSurface
from bayescop.threads import CROWDED
from bayescop.workers import SECONDS_BETWEEN_REPORTS, Report


class Chain(NamedTuple):
    """What every chain is run from; if `crowded`, each on one core.

    The `settings` are nutpie's. With a `thinning` of 3, every third draw after the warm-up is kept.
    """

    posterior: LogDensity
    mode: Array
    root: Array
    settings: dict[str, Any]
    crowded: bool
    thinning: int = 1

    @classmethod
    def around(cls, mode: Mode, posterior: LogDensity, *options: Any) -> Self:
        """Whitened by a mode's normal curve. The options are the attributes from `settings` on."""
        if isinstance(posterior, ResponseSurface):
            posterior = Straightened(posterior, mode, mode.surrogate.is_logit)
        return cls(posterior, mode.x, mode.root, *options)

    def run(self, seed: int, report: Report) -> tuple[Array, xr.Dataset]:
        """Its draws, after any warm-up that is kept, and its statistics.

        `report` is told of new draws as they come, and in this thread. In nutpie's, each line
        printed in a notebook leaks a socket.
        """
        import nutpie  # Here, because it takes a second to import.
        from nutpie.compiled_pyfunc import from_pyfunc

        keep_freed_memory()
        size = len(self.mode)
        drawn = 0
        reported = 0

        def keep(z: Array) -> dict[str, Array]:
            nonlocal drawn
            drawn += 1
            return {"z": z.copy()}

        target = from_pyfunc(
            size,
            make_logp_fn=lambda: self._whitened,
            make_expand_fn=lambda *_: keep,
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[(size,)],
            expanded_names=["z"],
            # Starts are wider than the posterior, so that R-hat can show chains that do not mix.
            make_initial_point_fn=lambda own: np.random.default_rng(own).uniform(-2.5, 2.5, size),
        )
        options = {"seed": seed, "chains": 1, "progress_bar": False, "blocking": False}
        options |= self.settings | {"draws": self.thinning * self.settings["draws"]}
        try:
            running = nutpie.sample(target, **options)
        except AttributeError as error:
            raise TypeError(
                f"fit takes nutpie's options, such as maxdepth=, and not PyMC's. {error}"
            ) from None
        trace = None
        try:
            while trace is None:
                with suppress(TimeoutError):
                    trace = running.wait(timeout=SECONDS_BETWEEN_REPORTS)
                new = drawn - reported
                report(new)
                reported += new
        except BaseException:
            running.cancel()
            raise
        z = group(trace, "posterior")["z"].to_numpy()[0, :: self.thinning]
        if self.settings["save_warmup"]:
            z = np.vstack([group(trace, "warmup_posterior")["z"].to_numpy()[0], z])
        draws = self.mode + z @ self.root
        if isinstance(self.posterior, Straightened):
            draws = self.posterior.coordinates(draws)
        return draws, _thinned(group(trace, "sample_stats"), self.thinning)

    def _whitened(self, z: Array) -> tuple[float, Array]:
        CROWDED.set(self.crowded)  # In the sampler's own thread.
        value, gradient = self.posterior.total(self.mode + self.root @ z)
        return value, self.root @ gradient


def _thinned(statistics: xr.Dataset, thinning: int) -> xr.Dataset:
    """Those of the draws that are kept. Each also has the faults of those dropped after it."""
    kept = statistics.isel(draw=slice(None, None, thinning))
    for name in "diverging", "maxdepth_reached":
        faults = statistics[name].to_numpy().reshape(1, -1, thinning)
        kept[name] = kept[name].copy(data=faults.any(axis=2))
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))

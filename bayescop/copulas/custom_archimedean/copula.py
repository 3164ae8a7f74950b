"""The base class of a user's own Archimedean copula."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from bayescop.base.copula import BaseCopula
from bayescop.base.mapping import is_mapping
from bayescop.base.parameters import (
    Parameter,
    Value,
    bind_values,
    own_parameters,
    read_value,
    show_value,
)
from bayescop.base.specification import (
    DataSummary,
    Guess,
    ScalarBlock,
    Specification,
    UnknownValues,
)
from bayescop.copulas.custom_archimedean.generator import Generator
from bayescop.copulas.custom_archimedean.structure import NumericalArchimedean
from bayescop.options import read_count

#: The shares of the way through the ranges at which a generator is checked, and a fit may start.
_PATH = 0.1, 0.3, 0.5, 0.7


class CustomArchimedean(BaseCopula):
    """The base of an Archimedean copula of your own, in any number of variables.

    On the unit cube, with a generator psi that falls from psi(0) = 1 to 0::

        C(u) = psi(psi^-1(u_1) + ... + psi^-1(u_d))

    If psi is the Laplace transform of a positive *frailty*, the variables are independent given
    that factor (Uyttendaele and Mazo (2016), Proposition 5.1).

    A subclass gives `ranges`, the open interval of each parameter, and one static method:
    ``generator(t, *parameters)``, in arithmetic, powers, and NumPy's `exp`, `expm1`, `log`, `log1p`
    and `sqrt`; or ``frailty(*parameters)``, which returns a continuous distribution of SciPy.

    Parameters
    ----------
    *values, **named
        The parameters, in the order of `ranges` or by name. Those left out are to be estimated.
    dim
        The number of variables, if the data do not give it.

    Examples
    --------
    >>> import bayescop as bc, scipy.stats
    >>> class Lognormal(bc.CustomArchimedean):
    ...     ranges = {"sigma": (0, 5)}
    ...
    ...     @staticmethod
    ...     def frailty(sigma):
    ...         return scipy.stats.lognorm(sigma)
    >>> u = Lognormal(1.5, dim=4).rvs(1000, random_state=1)
    >>> print(bc.fit(Lognormal(), u, "mpl").params["sigma"].values.round(1))
    1.4
    """

    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    _parameters: ClassVar[tuple[Parameter, ...]] = ()
    _values: tuple[Value, ...]
    _dim: int | None

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "generator") == hasattr(cls, "frailty"):
            raise TypeError(
                f"{cls.__name__} needs one static method: generator(t, *parameters), or "
                "frailty(*parameters)."
            )
        cls._parameters = own_parameters(cls.ranges)
        for values in cls._path():
            cls._check(values, 2)

    def __init__(self, *values: Any, dim: int | None = None, **named: Any) -> None:
        given = bind_values(self.ranges, values, named)
        if any(map(is_mapping, given)):
            raise ValueError(f"{type(self).__name__} takes no mappings; a built-in family does.")
        pairs = zip(given, self._parameters, strict=True)
        checked = tuple(x if x is None else read_value(x, p.name, p.range) for x, p in pairs)
        self.__dict__.update(zip(self.ranges, checked, strict=True), _values=checked)
        self.__dict__["_dim"] = None if dim is None else read_count(dim, "dim", 2)

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return self._dim

    def __repr__(self) -> str:
        given = dict(zip(self.ranges, self._values, strict=True)) | {"dim": self.dim}
        shown = [f"{name}={show_value(x)}" for name, x in given.items() if x is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    @classmethod
    def _path(cls) -> list[tuple[float, ...]]:
        scales = [parameter.scale for parameter in cls._parameters]
        return [
            tuple(float(s.backward(np.interp(share, [0, 1], s.box()))) for s in scales)
            for share in _PATH
        ]

    @classmethod
    def _check(cls, values: tuple[float, ...], dim: int) -> None:
        """Refuse what is no generator in so many variables (McNeil and Neslehova, 2009)."""
        try:
            terms = Generator(cls, values, dim).terms(np.r_[-600, -5:5:0.25, 600], dim)
        except (TypeError, AttributeError) as error:
            raise TypeError(
                f"{cls.__name__}'s generator must use only arithmetic and NumPy's exp, expm1, log, "
                "log1p and sqrt, and a frailty must be a continuous distribution of scipy.stats. "
                f"Each takes the parameters in `ranges`. It failed: {error}"
            ) from error
        has_ends = abs(terms[0, 0] - 1) < 1e-6 and not terms[0, -1] > 1e-6
        if not (has_ends and (terms[:, 1:-1] > -1e-9).all()):
            fault = "have derivatives of alternating sign" if has_ends else "fall from 1 to 0"
            at = ", ".join(f"{name}={x:.3g}" for name, x in zip(cls.ranges, values, strict=True))
            raise ValueError(
                f"{cls.__name__}({at}) is no copula of {dim} variables: psi must {fault}."
            )

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        structure = NumericalArchimedean(type(self), dim or 2)
        pairs = zip(self._parameters, self._values, strict=True)
        blocks = tuple(ScalarBlock(parameter, value, prefix) for parameter, value in pairs)
        if all(isinstance(value, np.ndarray) and not value.ndim for value in self._values):
            self._check(tuple(map(float, self._values)), structure.dim)

        def guess(data_summary: DataSummary) -> Guess:
            """The point of the path whose Spearman's rho is nearest the data's correlation."""
            observed = data_summary.correlation[np.triu_indices(structure.dim, 1)].mean()
            pair = replace(structure, width=2)

            def misfit(values: tuple[float, ...]) -> float:
                self._check(values, structure.dim)
                logits = pair.simulate(
                    np.random.default_rng(0), 2000, [*np.c_[list(values)][:, None]]
                )
                return float(abs(np.corrcoef(np.tanh(logits.T / 2))[0, 1] - observed))

            best = zip(blocks, min(self._path(), key=misfit), strict=True)
            start = {
                u: u.parameter.scale.forward(np.array([x])) for b, x in best for u in b.unknowns
            }
            return Guess(start, {}, [])

        def rebuild(unknown_values: UnknownValues | None) -> CustomArchimedean:
            return type(self)(*(block.freeze(unknown_values) for block in blocks), dim=dim)

        return Specification(structure, blocks, guess, rebuild)

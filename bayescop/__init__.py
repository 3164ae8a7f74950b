"""Factor copulas as PyMC distributions.

The names exported here are the public interface; the submodules may change.
"""

from bayescop import compat as compat  # First, so that it is what imports ArviZ.
from bayescop.bayes.distribution import Copula
from bayescop.checks.tails import TailCheck, tail_check
from bayescop.copulas.factor import FactorCopula
from bayescop.core.notices import FitWarning, QuadratureWarning
from bayescop.families.bb1 import BB1
from bayescop.families.clayton import Clayton
from bayescop.families.frank import Frank
from bayescop.families.gaussian import Gaussian
from bayescop.families.gumbel import Gumbel
from bayescop.families.independence import Independence
from bayescop.families.joe import Joe
from bayescop.families.student_t import StudentT
from bayescop.fitting.fit import fit
from bayescop.fitting.result import Fit
from bayescop.margins.ranks import pseudo_obs

__version__ = "0.1.0"

__all__ = [
    "BB1",
    "Clayton",
    "Copula",
    "FactorCopula",
    "Fit",
    "FitWarning",
    "Frank",
    "Gaussian",
    "Gumbel",
    "Independence",
    "Joe",
    "QuadratureWarning",
    "StudentT",
    "TailCheck",
    "fit",
    "pseudo_obs",
    "tail_check",
]

"""Factor copulas as PyMC distributions.

The names exported here are the public interface; the submodules may change.
"""

from bayescop import compat as compat  # First, so that it is what imports ArviZ.
from bayescop import mappings, plots
from bayescop.bayes.distribution import Copula
from bayescop.bayes.gev import GEV
from bayescop.bayes.joint import Joint
from bayescop.bayes.sample import sample
from bayescop.checks.extremes import ExtremesCheck, extremes_check
from bayescop.checks.goodness import GoodnessOfFit, goodness_of_fit
from bayescop.checks.independence import IndependenceTest, conditional_independence_test
from bayescop.checks.information import fisher_information
from bayescop.checks.invariance import InvarianceTest, conditional_invariance_test
from bayescop.checks.measures import (
    conditional_spearman,
    semi_correlations,
    tail_weighted,
    tail_weighted_stderr,
)
from bayescop.checks.tails.check import tail_check
from bayescop.checks.tails.result import TailCheck
from bayescop.copulas.bi_factor import BiFactorCopula
from bayescop.copulas.building_blocks.layer import Layer
from bayescop.copulas.custom_archimedean import CustomArchimedean
from bayescop.copulas.dynamic import Dynamic
from bayescop.copulas.efgm import EFGMCopula
from bayescop.copulas.elliptical import EllipticalFactorCopula
from bayescop.copulas.elliptical.common_shock import CommonShock
from bayescop.copulas.elliptical.skewed import Skewed
from bayescop.copulas.extreme import ExtremeFactorCopula
from bayescop.copulas.factor import FactorCopula
from bayescop.copulas.linear import LinearFactorCopula
from bayescop.copulas.marshall_olkin import MarshallOlkinCopula
from bayescop.copulas.mixture import MixtureCopula
from bayescop.copulas.nested_archimedean import NestedArchimedeanCopula
from bayescop.copulas.nested_factor import NestedFactorCopula
from bayescop.copulas.spatial import SpatialFactorCopula
from bayescop.copulas.tree import TreeCopula
from bayescop.families.amh import AMH
from bayescop.families.bb1 import BB1
from bayescop.families.bb7 import BB7
from bayescop.families.bb8 import BB8
from bayescop.families.clayton import Clayton
from bayescop.families.comonotone import Comonotone
from bayescop.families.custom import CustomFamily
from bayescop.families.fgm import FGM
from bayescop.families.frank import Frank
from bayescop.families.galambos import Galambos
from bayescop.families.gaussian import Gaussian
from bayescop.families.gumbel import Gumbel
from bayescop.families.independence import Independence
from bayescop.families.joe import Joe
from bayescop.families.mardia import Mardia
from bayescop.families.multivariate.correlation_models import CorrelationFunction
from bayescop.families.multivariate.matern import Matern
from bayescop.families.plackett import Plackett
from bayescop.families.student_t import StudentT
from bayescop.fitting.fit import fit
from bayescop.fitting.many import Fits, fit_many
from bayescop.fitting.prior_predictive import prior_predictive
from bayescop.fitting.result import Fit
from bayescop.fitting.simulation import simulate
from bayescop.inference.budget import Budget
from bayescop.loading import load
from bayescop.margins.arch_model import GARCH
from bayescop.margins.block_maxima import block_maxima
from bayescop.margins.decluster import decluster
from bayescop.margins.ranks import pseudo_obs
from bayescop.notices import FitWarning, QuadratureWarning
from bayescop.reporting import report
from bayescop.risk_measures.ask import risk
from bayescop.risk_measures.backtest import Backtest, backtest
from bayescop.risk_measures.credit import DefaultRates, fit_defaults
from bayescop.risk_measures.risk import Risk
from bayescop.selection.compare import compare
from bayescop.selection.discovery.discover import discover
from bayescop.selection.discovery.result import Discovery
from bayescop.selection.inner import InnerDependence, inner_dependence
from bayescop.selection.select import select
from bayescop.selection.structure_analysis.analyse import structure_analysis
from bayescop.selection.structure_analysis.result import StructureAnalysis

__version__ = "0.2.0"

__all__ = [
    "AMH",
    "BB1",
    "BB7",
    "BB8",
    "FGM",
    "GARCH",
    "GEV",
    "Backtest",
    "BiFactorCopula",
    "Budget",
    "Clayton",
    "CommonShock",
    "Comonotone",
    "Copula",
    "CorrelationFunction",
    "CustomArchimedean",
    "CustomFamily",
    "DefaultRates",
    "Discovery",
    "Dynamic",
    "EFGMCopula",
    "EllipticalFactorCopula",
    "ExtremeFactorCopula",
    "ExtremesCheck",
    "FactorCopula",
    "Fit",
    "FitWarning",
    "Fits",
    "Frank",
    "Galambos",
    "Gaussian",
    "GoodnessOfFit",
    "Gumbel",
    "Independence",
    "IndependenceTest",
    "InnerDependence",
    "InvarianceTest",
    "Joe",
    "Joint",
    "Layer",
    "LinearFactorCopula",
    "Mardia",
    "MarshallOlkinCopula",
    "Matern",
    "MixtureCopula",
    "NestedArchimedeanCopula",
    "NestedFactorCopula",
    "Plackett",
    "QuadratureWarning",
    "Risk",
    "Skewed",
    "SpatialFactorCopula",
    "StructureAnalysis",
    "StudentT",
    "TailCheck",
    "TreeCopula",
    "backtest",
    "block_maxima",
    "compare",
    "conditional_independence_test",
    "conditional_invariance_test",
    "conditional_spearman",
    "decluster",
    "discover",
    "extremes_check",
    "fisher_information",
    "fit",
    "fit_defaults",
    "fit_many",
    "goodness_of_fit",
    "inner_dependence",
    "load",
    "mappings",
    "plots",
    "prior_predictive",
    "pseudo_obs",
    "report",
    "risk",
    "sample",
    "select",
    "semi_correlations",
    "simulate",
    "structure_analysis",
    "tail_check",
    "tail_weighted",
    "tail_weighted_stderr",
]

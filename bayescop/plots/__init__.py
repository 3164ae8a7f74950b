"""Figures. Each draws on the matplotlib axes that it is given, or new ones, and returns them."""

from bayescop.plots.answers import answers
from bayescop.plots.cross_tables import cross_tables
from bayescop.plots.estimates import loadings
from bayescop.plots.extremes import threshold
from bayescop.plots.scatter import pairs
from bayescop.plots.series import dependence
from bayescop.plots.tails import exceedances, tail_heatmap, tail_intervals

__all__ = [
    "answers",
    "cross_tables",
    "dependence",
    "exceedances",
    "loadings",
    "pairs",
    "tail_heatmap",
    "tail_intervals",
    "threshold",
]

"""Let pickles of copulas and tail checks load, whichever release made them.

A pickle names each class by its module. These are the places that released classes have left.
"""

import sys
from types import ModuleType

from bayescop.base.mapping import Curve, Tabulated
from bayescop.base.structure import Tails
from bayescop.checks.statistics import ReplicatedStatistics
from bayescop.checks.tails.result import TailCheck
from bayescop.checks.tails.verdict import CheckSettings, Verdict
from bayescop.copulas.building_blocks.groups import Groups
from bayescop.copulas.building_blocks.layer import Layer
from bayescop.copulas.marshall_olkin import MarshallOlkinCopula
from bayescop.families.links.link import Link

_MOVED: dict[str, dict[str, type]] = {
    "checks.predictive": {"Compared": ReplicatedStatistics},
    "checks.tail_result": {"TailCheck": TailCheck},
    "checks.verdict": {"Tailoring": CheckSettings, "Verdict": Verdict},
    "copulas.columns": {"Groups": Groups},
    "copulas.extreme.marshall_olkin": {"MarshallOlkinCopula": MarshallOlkinCopula},
    "copulas.layer": {"Layer": Layer},
    "core.mapping": {"Curve": Curve, "Tabulated": Tabulated},
    "core.structure": {"Tails": Tails},
    "families.link": {"Link": Link},
}

for _place, _classes in _MOVED.items():
    _module = ModuleType(f"bayescop.{_place}")
    vars(_module).update(_classes)
    sys.modules[_module.__name__] = _module

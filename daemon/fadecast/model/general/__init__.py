"""Forecasts for any kind of cell from its capacity curve, sharpened by the lab's other cells.

Fitting and scoring are in `fitting`, `scores` and `pairs`. See docs/general-model.md.
"""

from fadecast.model.general.curves import FadeCurve, first_capacity, observed_end
from fadecast.model.general.groups import Comparison, Member, compare
from fadecast.model.general.parameters import GeneralModel, shipped
from fadecast.model.general.peers import Peer, Track, prepare
from fadecast.model.general.prognosis import EndAge, Prognosis, forecast

__all__ = [
    "Comparison",
    "EndAge",
    "FadeCurve",
    "GeneralModel",
    "Member",
    "Peer",
    "Prognosis",
    "Track",
    "compare",
    "first_capacity",
    "forecast",
    "observed_end",
    "prepare",
    "shipped",
]

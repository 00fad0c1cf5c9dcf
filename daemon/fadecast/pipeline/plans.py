"""What an update of one cell will write. It is planned from a read, by `sample_cells` or by `table_cells`."""

from dataclasses import dataclass, field
from enum import Enum, auto

from fadecast.model.results import Curve
from fadecast.pipeline.alerts import Signal
from fadecast.pipeline.cell_config import CellConfig
from fadecast.pipeline.cycle_rows import CycleWrites
from fadecast.pipeline.forecasts import HistoryPlan
from fadecast.pipeline.peer_curves import LabPeers
from fadecast.pipeline.windows import WindowPlan
from fadecast_storage.peer_curves import PeerRow
from fadecast_storage.records import Cell, Status, Window


class Depth(Enum):
    """How much an update does."""

    CURVES = auto()  # forecasts that may rest on peers wait until those have their curves, and the cell stays pending
    PRESENT = auto()  # all but making backtests again for changed peers, which can wait until the daemon is idle
    ALL = auto()


@dataclass
class Update:
    """One cell's results."""

    cell: Cell  # with its group and what was found of it up to date
    config: CellConfig
    windows: WindowPlan
    status: Status
    cycles: CycleWrites = field(default_factory=CycleWrites)
    reshared: list[Window] = field(default_factory=list)
    signals: list[Signal] = field(default_factory=list)
    is_assessed: bool = False  # if not, only the open window has grown, and what follows stands
    peer: PeerRow | None = None
    history: HistoryPlan | None = None  # None while forecasts wait for peers
    curve: Curve = field(default_factory=Curve)


def backtests_are_stale(old: Status, peers: LabPeers) -> bool:
    """Say whether the peers of a cell's past are no longer those that its backtests had."""
    return old.backtest_s is not None and peers.past_digest(old.backtest_s) != old.backtest_digest


def note_backtest_peers(
    history: HistoryPlan, old: Status, peers: LabPeers, moment_s: float | None, is_anew: bool
) -> None:
    """Record what the backtests rest on, up to the last that was made. Older ones that are stale stay marked so."""
    history.backtest_s, history.backtest_digest = (None, None) if is_anew else (old.backtest_s, old.backtest_digest)
    if moment_s is not None and peers.was_past_asked and (is_anew or not backtests_are_stale(old, peers)):
        history.backtest_s = max(moment_s, history.backtest_s or moment_s)
        history.backtest_digest = peers.past_digest(history.backtest_s)

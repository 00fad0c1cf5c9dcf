"""The one rule for what is stale, and bringing it up to date.

A result rests on the cell's own data and corrections, its settings and model, and its peers. A change to the first
marks the cell as pending. The others are recorded with the result, and compared here with what they are now. So a
change has only to be stored: the daemon comes by on its own, and a command ends with `refresh`.
"""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager

from sqlalchemy import Connection

from fadecast.pipeline.cell_config import adopt_settings, is_stale, parse_config
from fadecast.pipeline.peer_curves import candidates_of, forget_candidates
from fadecast.pipeline.plans import Depth
from fadecast.pipeline.update import CURVES_DONE, commit_updates, plan_update, set_aside, with_new_peers
from fadecast.workspace import Lab
from fadecast_storage import cells, models, peer_curves
from fadecast_storage.records import Cell
from fadecast_storage.tables import Pending

_TRIES = 5  # a cell whose live samples keep getting in first is left to its daemon
_COMMIT_S = 0.25  # of work for each commit, so that no write holds up live samples
_FEW = 200  # stale live cells, which a command need not leave to their daemon


@contextmanager
def changing(lab: Lab) -> Iterator[Connection]:
    """Open a transaction for a change to the lab. When it has been committed, all results follow it."""
    with lab.db.write() as connection:
        yield connection
    refresh(lab)


def refresh(lab: Lab, advance: Callable[[float], None] = lambda share: None) -> None:
    """Work out every result that is stale. `advance` is told each share of the work that gets done."""
    adopt_settings(lab, mark_cells=False)
    with lab.db.write() as connection:
        # A running daemon keeps its cells to the settings that it started with.
        active = {name: models.active_id(connection, name) for name in lab.settings.cell_types}
        listed = cells.all_cells(connection, lab.daemon)
        # A cell with no recipe is pending already, or else was set aside and must not make every command fail.
        changed = {
            cell.id for cell in listed if cell.recipe and not cell.is_live and is_stale(lab.settings, cell, active)
        }
        cells.mark_pending(
            connection, sorted(changed - {cell.id for cell in listed if cell.pending == Pending.WINDOWS})
        )
    pending = _ours([cell for cell in listed if cell.pending or cell.id in changed])
    # All curves come before any forecast that rests on them, so that the order of the cells has no bearing.
    for depth in (Depth.CURVES, Depth.ALL)[len(pending) < 2 :]:
        work_out(lab, pending, depth, only_pending=True, advance=lambda share: advance(0.45 * share))
    with lab.db.read() as connection:
        names = set(stale_by_peers(connection, lab.daemon))
        stale = (
            _ours([cell for cell in cells.all_cells(connection, lab.daemon) if cell.cell_id in names]) if names else []
        )
    work_out(lab, stale, Depth.ALL, has_new_peers=True, advance=lambda share: advance(0.1 * share))


def _ours(stale: Sequence[Cell]) -> list[str]:
    is_few = sum(cell.is_live for cell in stale) <= _FEW
    return [cell.cell_id for cell in stale if is_few or not cell.is_live]


def stale_by_peers(connection: Connection, daemon: str) -> list[str]:
    """Find the cells whose forecasts or backtests had other peers than they would have now."""
    stale, by_type = [], {}
    for cell in peer_curves.dependants(connection, daemon):
        if (name := parse_config(cell.recipe).type_name) not in by_type:
            by_type[name] = candidates_of(connection, name, fresh=True)
        had = (None, cell.peers_digest), (cell.backtest_s, cell.backtest_digest)
        if any(digest is not None and by_type[name].digest(cell, moment_s) != digest for moment_s, digest in had):
            stale.append(cell.cell_id)
    return stale


def work_out(
    lab: Lab,
    cell_ids: Collection[str],
    depth: Depth = Depth.ALL,
    only_pending: bool = False,
    has_new_peers: bool = False,
    advance: Callable[[float], None] = lambda share: None,
) -> None:
    """Bring these cells up to date now, several to a commit."""
    if not lab.has_adopted_settings:
        adopt_settings(lab, mark_cells=False)
    if depth is not Depth.CURVES:
        forget_candidates()
    tries = dict.fromkeys(cell_ids, _TRIES)
    while tries:
        updates, failed, until_s, count = [], [], time.monotonic() + _COMMIT_S, len(tries)
        with lab.db.read() as connection:
            for cell_id in list(tries):
                cell, tries[cell_id] = cells.get(connection, cell_id), tries[cell_id] - 1
                if cell is None or tries[cell_id] < 0 or (only_pending and not _has_work(cell, depth)):
                    del tries[cell_id]
                    continue
                try:
                    updates.append(plan_update(lab, connection, with_new_peers(cell) if has_new_peers else cell, depth))
                except (ArithmeticError, LookupError, ValueError) as error:  # one odd cell must not hold up the rest
                    failed.append((cell, error))
                    del tries[cell_id]
                if time.monotonic() > until_s:
                    break
        for cell, cause in failed:
            set_aside(lab, cell, f"Its data is stored, but working it out failed ({cause!r}). Try `fadecast rebuild`.")
        for update in commit_updates(lab, updates) if updates else ():
            del tries[update.cell.cell_id]
        advance((count - len(tries)) / len(cell_ids))


def _has_work(cell: Cell, depth: Depth) -> bool:
    """Another process may have made a cell's curve already, and left only its forecasts."""
    return bool(cell.pending) and (depth is not Depth.CURVES or cell.derived_s != CURVES_DONE)

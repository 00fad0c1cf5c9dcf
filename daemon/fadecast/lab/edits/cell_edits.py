"""Noting, stopping, grouping, renaming, deleting, splitting and correcting cells. Each edit is one transaction."""

import math
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import FadecastError, UsageError
from fadecast.ingest.fields import CURRENT_UNITS, VOLTAGE_UNITS, to_celsius
from fadecast.ingest.topics import cell_id_problem
from fadecast.lab.imports.sample_limits import store_ticks
from fadecast.lab.queries import listing
from fadecast.lab.wording import Say
from fadecast.pipeline.cell_data import read_health
from fadecast.pipeline.invalidation import clear_alerts, queue_rebuild, start_over
from fadecast.pipeline.refresh import changing, work_out
from fadecast.samples import DAY_S
from fadecast.settings import Source
from fadecast.settings.groups import group_name_problem
from fadecast.workspace import Lab, find_cell
from fadecast_storage import alerts, annotations, cells, codec, edits, imports, samples
from fadecast_storage.records import Cell
from fadecast_storage.tables import WINDOW_US

_Conversion = Callable[[codec.Ticks], codec.Ticks]
MAX_NOTE_CHARS = 2000  # a note goes out with every status that is published or listed
_SWAP_GAP_US = 60_000_000  # changing a cell takes at least this long


def set_excluded(lab: Lab, cell_id: str, excluded: bool) -> None:
    """Keep a cell out of training and evaluation, or let it back in."""
    with changing(lab) as connection:
        cells.change(connection, find_cell(connection, cell_id).id, {"excluded": excluded})


def set_note(lab: Lab, cell_id: str, text: str) -> None:
    """Attach a note to a cell. Empty text removes it."""
    if len(text) > MAX_NOTE_CHARS:
        raise UsageError(f"A note has at most {MAX_NOTE_CHARS} characters. Shorten it.")
    note = text.encode(errors="replace").decode() or None
    with lab.db.write() as connection:
        cells.change(connection, find_cell(connection, cell_id).id, {"note": note})


def set_stopped(lab: Lab, cell_id: str, stopped: bool) -> None:
    """Record that a cell's test was ended by choice, or take that back. Samples that still come are stored."""
    with changing(lab) as connection:
        cell = find_cell(connection, cell_id, lock=True)
        cells.change(connection, cell.id, {"stopped": stopped})
        cells.mark_pending(connection, [cell.id])
        if stopped:
            alerts.clear(connection, cell.cell_id, "silent", time.time())


def set_group(lab: Lab, cell_ids: Sequence[str], name: str | None, by_pattern: bool = False) -> None:
    """Put cells in a group. With no name they are in none, or with `by_pattern` in the one that the settings give."""
    set_groups(lab, dict.fromkeys(cell_ids, name), by_pattern)


def set_groups(lab: Lab, names: Mapping[str, str | None], by_pattern: bool = False) -> None:
    """Do what `set_group` does, with a name for each cell's id, in one transaction."""
    for name in names.values():
        if name is not None and (problem := group_name_problem(name)):
            raise UsageError(f"{name[:60]!r}: {problem}.")
    with changing(lab) as connection:
        found = [find_cell(connection, cell_id, lock=True) for cell_id in sorted(names)]
        for cell in found:
            given = None if by_pattern else names[cell.cell_id] or ""
            group_name = lab.settings.group_of(cell.cell_id, given)
            cells.change(connection, cell.id, {"given_group": given, "group_name": group_name})
            if by_pattern:
                annotations.set_attributes(connection, cell.id, annotations.USER, {annotations.GROUP: ""})
        cells.mark_pending(connection, [cell.id for cell in found])


def rename(lab: Lab, cell_id: str, new_id: str) -> Cell:
    """Give a cell another id, and return the cell as it was."""
    with changing(lab) as connection:
        cell = find_cell(connection, cell_id, lock=True)
        _check_is_free(connection, new_id, "Choose another name, or join the two with `fadecast cell merge`.")
        edits.rename(connection, cell, new_id)
        cells.change(connection, cell.id, {"group_name": lab.settings.group_of(new_id, cell.named_group)})
        cells.mark_pending(connection, [cell.id])
    return cell


def delete(lab: Lab, cell_id: str, say: Say, dry_run: bool = False) -> None:
    """Say what deleting a cell removes, and then remove it for good."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        data = listing.describe_data(connection, cell)
    say(f"This removes the cell {cell.cell_id} with its {data}, forecasts, alerts and note.")
    if cell.daemon is not None:
        say("It has live samples, which may exist nowhere else. `fadecast export` saves them first.")
    if not dry_run:
        with changing(lab) as connection:
            edits.delete_cell(connection, find_cell(connection, cell_id, lock=True))
            edits.delete_loose_readings(connection, cell.cell_id)


def _check_is_free(connection: Connection, cell_id: str, fix: str) -> None:
    if problem := cell_id_problem(cell_id):
        raise UsageError(f"{cell_id[:60]!r}: {problem}.")
    if cells.get(connection, cell_id):
        raise FadecastError(f"There is already a cell called {cell_id!r}. {fix}")


def rebuild(lab: Lab, cell_id: str) -> bool:
    """Work a cell out again. Returns False if retention has taken samples, whose windows stay as they were."""
    with lab.db.write() as connection:
        cell = find_cell(connection, cell_id, lock=True)
        queue_rebuild(connection, cell)
    work_out(lab, [cell.cell_id])
    return not cell.is_pruned


def split(lab: Lab, cell_id: str, old_name: str, at_s: float | None) -> int:
    """Move the samples before a time to a cell of their own. Returns how many moved."""
    with changing(lab) as connection:
        cell = find_cell(connection, cell_id, lock=True)
        _check_is_free(connection, old_name, "Choose another name.")
        if cell.is_table:
            raise FadecastError(
                f"{cell.cell_id!r} is a capacity table. Give each cell its own id in the file, and import it."
            )
        until_s = _swap_time_s(connection, cell) if at_s is None else at_s
        moved = _move_samples(lab, connection, cell, old_name, (-math.inf, until_s), lambda ticks: ticks)
        old = find_cell(connection, old_name)
        annotations.hand_over(connection, cell.id, old.id, until_s)
        edits.move_issued(connection, cell.id, old.id, 0.0, int(until_s * 1e6) // WINDOW_US)
        for key in (cell.id, old.id):
            imports.recount(connection, key)
        clear_alerts(connection, cell)
    return moved


def _swap_time_s(connection: Connection, cell: Cell) -> float:
    """Find the longest break between the old cell's last discharge and the new one's first."""
    health = read_health(connection, cell)
    if health is None or health.swap_days is None or cell.first_s is None:
        raise UsageError(f"No change of cell has been seen on {cell.cell_id!r}. Give its time with --at.")
    old_s, new_s = (cell.first_s + DAY_S * day for day in health.swap_days)
    old_us, new_us = round(old_s * 1e6), round(new_s * 1e6)
    indexes = [k for k in samples.window_counts(connection, cell.id) if old_us // WINDOW_US <= k <= new_us // WINDOW_US]
    times_us = np.concatenate([[old_us, old_us], *(samples.load_window(connection, cell.id, k)[:, 0] for k in indexes)])
    times_us = times_us[(times_us >= old_us) & (times_us <= new_us)]
    longest = int(np.argmax(np.diff(times_us)))
    is_break = times_us[longest + 1] - times_us[longest] > _SWAP_GAP_US
    return (int(times_us[longest] if is_break else old_us) + 1) / 1e6


def correct(lab: Lab, cell_id: str, sent_as: Source, span_s: tuple[float, float]) -> int:
    """Convert samples that were stored as if they were in base units. Returns how many changed."""

    def convert(ticks: codec.Ticks) -> codec.Ticks:
        time_s, current, voltage, temperature = codec.to_columns(ticks)
        sign = 1 if sent_as.current_sign == "charge-positive" else -1
        current_a = sign * current / CURRENT_UNITS[sent_as.current_unit]
        columns = (time_s, current_a, voltage / VOLTAGE_UNITS[sent_as.voltage_unit], to_celsius(temperature, sent_as))
        converted = codec.to_ticks(np.array(columns).T)
        converted[:, 0] = ticks[:, 0]
        return converted

    with changing(lab) as connection:
        changed = _move_samples(lab, connection, find_cell(connection, cell_id, lock=True), cell_id, span_s, convert)
    return changed


def _move_samples(
    lab: Lab, connection: Connection, cell: Cell, target: str, span_s: tuple[float, float], convert: _Conversion
) -> int:
    if (
        cell.is_pruned
        and span_s[0] * 1e6 < cell.pruned_until * WINDOW_US
        and span_s[1] * 1e6 > cell.pruned_from * WINDOW_US
    ):
        raise FadecastError(
            f"Retention has taken some of those samples of {cell.cell_id!r}, so they cannot be changed. "
            "`fadecast cell exclude` keeps the cell out of training."
        )
    moved: dict[int, int] = {}
    for index in samples.window_counts(connection, cell.id):
        if (index + 1) * WINDOW_US <= span_s[0] * 1e6 or index * WINDOW_US >= span_s[1] * 1e6:
            continue
        for block in edits.remove_window(connection, cell.id, index):
            chosen = (block.ticks[:, 0] / 1e6 >= span_s[0]) & (block.ticks[:, 0] / 1e6 < span_s[1])
            if not chosen.all():
                store_ticks(lab, connection, cell.cell_id, block.ticks[~chosen], block.imports)
            if chosen.any():
                store_ticks(lab, connection, target, convert(block.ticks[chosen]), block.imports)
                moved[index] = moved.get(index, 0) + int(chosen.sum())
    if not moved:
        raise FadecastError(f"{cell.cell_id!r} has no samples in that span of time, so nothing changed.")
    start_over(connection, cell, min(moved))
    return sum(moved.values())

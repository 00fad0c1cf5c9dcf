"""The one rule by which a cell's capacity tables join, whether they came together or one at a time.

Rows of the same age are the same row, and must agree. Each takes from the other what it lacks, so a table with fewer
columns loses nothing. Where two tables overlap, one must hold all of the other's rows there.
"""

from collections.abc import Sequence

import numpy as np

from fadecast.errors import FadecastError
from fadecast.samples import DAY_S, Floats, Ints
from fadecast_storage.table_parts import Columns, TablePart

_ROUNDING = 1e-3  # two exports of one capacity differ by less
_DAYS_APART = 1.0  # one export may give a cycle's start, and another only its date
_SURE_MATCH = (
    3  # different capacities that both have in the same order, which show where a part overlaps the one before
)
_COUNTS = {"cycle": 1.0, "day": 0.0, "throughput_ah": 0.0}  # axes that may begin again, each with its step to a new run


class TablesDisagreeError(FadecastError):
    """A table cannot be of the same test as the others. The message goes after the cell's name."""


def join_parts(parts: Sequence[TablePart]) -> tuple[str, Columns]:
    """Join the parts that nothing has replaced into one table in the order of testing, and give its unit too."""
    unpacked = [(*part.unpack(), part.end_to_end) for part in parts if part.replaced_by is None]
    if len(units := list(dict.fromkeys(unit for unit, *_ in unpacked))) > 1:
        raise TablesDisagreeError(f"has its capacity in {units[0]}, and this table in {units[1]}")
    if all(_has(columns, "time_s") or not end_to_end for _, columns, end_to_end in unpacked):
        # Dates settle the order, and the parts that have none are then placed by their counts.
        unpacked.sort(key=lambda part: part[1]["time_s"][0] if _has(part[1], "time_s") else np.inf)
    whole, first_rows = unpacked[0][1], [0]
    for _, columns, end_to_end in unpacked[1:]:
        if _has(whole, "time_s") and _has(columns, "time_s"):
            columns = _on_same_days(whole, columns)
        else:
            whole, columns = _counted_on(whole), _counted_on(columns)
            columns = _after(whole, columns, first_rows) if end_to_end else columns
        first_rows.append(len(whole["capacity"]))
        whole = _join(whole, columns)
    return units[0], _counted_on(whole)


def same_rows(ours: Columns, theirs: Columns) -> tuple[Ints, Ints]:
    """Pair the rows that two versions of a cell's table share, by the surest axis that both have."""
    shared = [name for name in ("time_s", *_COUNTS) if _has(ours, name) and _has(theirs, name)]
    twins = _twins(ours[shared[0]], theirs[shared[0]]) if shared else np.arange(0)
    return twins[twins >= 0], np.flatnonzero(twins >= 0)


def _has(table: Columns, name: str) -> bool:
    return name in table and bool(np.isfinite(table[name]).all())


def _counted_on(table: Columns) -> Columns:
    """A count that begins again goes on from where it was. Check-ups may have a count of their own, and are skipped."""
    flags = table.get("is_checkup", np.zeros(len(table["capacity"]))) == 1
    counted = dict(table)
    for name, step in _COUNTS.items():
        rows = np.flatnonzero(np.isfinite(table[name]) & (flags == flags.all())) if name in table else np.arange(0)
        if len(rows) and (falls := np.diff(count := table[name][rows], prepend=-np.inf) < 0).any():
            offsets = np.cumsum(np.where(falls, np.roll(count, 1) - count + step, 0))
            counted[name] = (
                table[name] + offsets[np.maximum(np.searchsorted(rows, np.arange(len(flags)), "right") - 1, 0)]
            )
    return counted


def _on_same_days(earlier: Columns, later: Columns) -> Columns:
    """A dated part that counts its days from its own start is moved to the count of the parts before it."""
    if not (_has(earlier, "day") and _has(later, "day")):
        return later
    row = max(int(np.searchsorted(earlier["time_s"], later["time_s"][0], "right")) - 1, 0)
    if 0 < later["day"][0] >= earlier["day"][row]:
        return later
    start = earlier["day"][row] + (later["time_s"][0] - earlier["time_s"][row]) / DAY_S
    return later | {"day": later["day"] - later["day"][0] + start}


def _after(earlier: Columns, later: Columns, first_rows: list[int]) -> Columns:
    """Move a part that was given end to end to where the others stop, or to where they already hold its start."""
    ours, theirs = earlier["capacity"], later["capacity"]

    def starts_at(row: int) -> bool:
        shared = theirs[: len(ours) - row]
        # Rounded capacities can stand still across a restart, so a flat run counts only where a part began.
        is_sure = len(set(shared.tolist())) >= _SURE_MATCH or (row in first_rows and len(shared) >= _SURE_MATCH)
        return is_sure and np.array_equal(ours[row : row + len(theirs)], shared)

    start = next(filter(starts_at, np.flatnonzero(ours == theirs[0]).tolist()), None)
    moved = dict(later)
    for name, step in _COUNTS.items():
        if _has(earlier, name) and _has(later, name):
            goal = max(earlier[name][-1] + step, later[name][0]) if start is None else earlier[name][start]
            moved[name] = later[name] + goal - later[name][0]
    return moved


def _join(ours: Columns, theirs: Columns) -> Columns:
    shared = [name for name in ("time_s", "cycle", "day", "throughput_ah") if _has(ours, name) and _has(theirs, name)]
    if shared:
        our_age, their_age = ours[shared[0]], theirs[shared[0]]
    elif any(name in ours and name in theirs for name in ("time_s", *_COUNTS)):  # each axis has holes
        our_age, their_age = (np.arange(float(len(table["capacity"]))) for table in (ours, theirs))
    else:
        raise TablesDisagreeError("already has a table that shares no cycles, days or dates with this one")
    if shared[:2] == ["time_s", "cycle"]:  # a date is shared by many cycles, and a cycle's number by many runs
        twins = _twins(*(table["time_s"] // DAY_S + 1j * table["cycle"] for table in (ours, theirs)))
    else:
        twins = _twins(our_age.round(4), their_age.round(4))
    is_new, count = twins < 0, len(our_age)
    _check_agreement(ours, theirs, twins[~is_new], np.flatnonzero(~is_new))
    is_alone = ~np.isin(np.arange(count), twins)
    inside = is_new & (their_age > our_age.min()) & (their_age < our_age.max())
    if inside.any() and (is_alone & (our_age >= their_age.min()) & (our_age <= their_age.max())).any():
        row = int(inside.argmax())
        raise _disagreement(ours, theirs, int(np.abs(our_age - their_age[row]).argmin()), row)
    order, joined = np.argsort(np.concatenate([our_age, their_age[is_new]]), kind="stable"), {}
    for name in ours | theirs:
        own, other = ours.get(name, np.full(count, np.nan)).copy(), theirs.get(name, np.full(len(twins), np.nan))
        own[twins[~is_new]] = np.where(np.isnan(own[twins[~is_new]]), other[~is_new], own[twins[~is_new]])
        joined[name] = np.concatenate([own, other[is_new]])[order]
    return joined


def _twins(ours: Floats, theirs: Floats) -> Ints:
    """For each of their rows, ours of the same age, or -1. Rows that share an age pair off in their order."""
    order, their_order = np.argsort(ours, kind="stable"), np.argsort(theirs, kind="stable")
    ours, theirs = ours[order], theirs[their_order]
    at = np.searchsorted(ours, theirs) + np.arange(len(theirs)) - np.searchsorted(theirs, theirs)
    twins = np.empty(len(theirs), np.int64)
    twins[their_order] = np.where(at < np.searchsorted(ours, theirs, "right"), order[np.minimum(at, len(ours) - 1)], -1)
    return twins


def _check_agreement(ours: Columns, theirs: Columns, our_rows: Ints, their_rows: Ints) -> None:
    limits = {"capacity": _ROUNDING * ours["capacity"][our_rows], "time_s": _DAYS_APART * DAY_S, "is_checkup": 0}
    for name, limit in (limits | {"cycle": 0.01} | ({} if "time_s" in ours | theirs else {"day": _DAYS_APART})).items():
        if (
            name in ours
            and name in theirs
            and (apart := np.abs(ours[name][our_rows] - theirs[name][their_rows]) > limit).any()
        ):
            raise _disagreement(ours, theirs, int(our_rows[apart.argmax()]), int(their_rows[apart.argmax()]))


def _disagreement(ours: Columns, theirs: Columns, our_row: int, their_row: int) -> TablesDisagreeError:
    def described(table: Columns, row: int) -> str:
        ages = [f"{name} {table[name][row]:g}" for name in ("cycle", "day") if name in table and table[name][row] >= 0]
        ages += ["a check-up"] * ("is_checkup" in table and bool(table["is_checkup"][row] == 1))
        return f"{table['capacity'][row]:g}" + f" ({', '.join(ages)})" * bool(ages)

    return TablesDisagreeError(
        f"already has {described(ours, our_row)} where this table has {described(theirs, their_row)}"
    )

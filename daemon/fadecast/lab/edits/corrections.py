"""The engineer's last word on a cell's health. Corrections are kept apart from the data, and can be taken back."""

import math
import re
import time
from collections.abc import Callable, Iterable, Sequence

import msgspec
import numpy as np
from sqlalchemy import Connection

from fadecast.errors import FadecastError, UsageError
from fadecast.pipeline.cell_config import parse_config
from fadecast.pipeline.cell_data import cycle_labels, read_cycle_table
from fadecast.pipeline.refresh import changing, refresh
from fadecast.samples import DAY_S, Floats
from fadecast.workspace import Lab, find_cell
from fadecast_storage import annotations, cells, edits
from fadecast_storage.annotations import Correction, Kind
from fadecast_storage.records import Cell, iso_time

_SLACK_S = 1.0  # around a cycle's end, which is stored as a day and so comes back a little rounded
_RANGE = re.compile(r"(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?")

Cycles = Iterable[int | str | range]  # each is a number, a range, or text such as "12" or "12-15"


class ListedCorrection(msgspec.Struct, frozen=True):
    """Holds a correction, with the numbers that its cycles now have."""

    kind: Kind
    first_cycle: int
    last_cycle: int
    made_at: str


class _Cycles(msgspec.Struct, frozen=True):
    """Holds a cell's cycles as a user names them, and as corrections do."""

    cell: Cell
    labels: Floats
    places: Floats

    def span(self, first: int, last: int) -> tuple[float, float]:
        if not len(own := self.places[(self.labels >= first) & (self.labels <= last)]):
            named = f"cycle {first}" if first == last else f"cycle from {first} to {last}"
            known = f"Its cycles run from {self.labels[0]:.0f} to {self.labels[-1]:.0f}."
            raise UsageError(f"{self.cell.cell_id!r} has no {named}. {known}")
        slack = 0.0 if self.cell.is_table else _SLACK_S
        return float(own[0]) - slack, float(own[-1]) + slack


def ignore(lab: Lab, cell_id: str, cycles: Cycles) -> None:
    """Leave these cycles out of a cell's health. They stay stored, with the role `ignored`."""
    ranges = _ranges(cycles)

    def change(own: _Cycles, given: list[Correction]) -> list[Correction]:
        for first, last in ranges:
            given = [
                *_without(given, own.span(first, last), own),
                Correction("ignore", *own.span(first, last), time.time()),
            ]
        return given

    _correct(lab, cell_id, change)


def unignore(lab: Lab, cell_id: str, cycles: Cycles) -> None:
    """Let these cycles count again."""
    ranges = _ranges(cycles)

    def change(own: _Cycles, given: list[Correction]) -> list[Correction]:
        for first, last in ranges:
            given = _without(given, own.span(first, last), own)
        return given

    _correct(lab, cell_id, change)


def set_baseline(lab: Lab, cell_id: str, cycle: int | None) -> None:
    """Make this cycle 100 %, and let cycles like it measure health. With None, fadecast chooses again."""

    def change(own: _Cycles, given: list[Correction]) -> list[Correction]:
        kept = [one for one in given if one.kind != "baseline"]
        return kept if cycle is None else [*kept, Correction("baseline", *own.span(cycle, cycle), time.time())]

    _correct(lab, cell_id, change)


def set_same(lab: Lab, cell_id: str, is_same: bool = True) -> None:
    """Say that every step so far is real and of one cell, or take that back. A later step is judged afresh."""

    def change(own: _Cycles, given: list[Correction]) -> list[Correction]:
        kept = [one for one in given if one.kind != "same"]
        return [*kept, Correction("same", *own.span(0, 2**31), time.time())] if is_same else kept

    _correct(lab, cell_id, change)


def list_corrections(lab: Lab, cell_id: str) -> list[ListedCorrection]:
    """List a cell's corrections, oldest first."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        given = annotations.read_corrections(connection, cell.id)
        own = _read_cycles(connection, cell) if given else None
    return [
        ListedCorrection(one.kind, int(labels[0]), int(labels[-1]), iso_time(one.at_s))
        for one in given
        if own and len(labels := own.labels[(own.places >= one.first) & (own.places <= one.last)])
    ]


def _ranges(cycles: Cycles) -> list[tuple[int, int]]:
    ranges = []
    for given in [cycles] if isinstance(cycles, str) else cycles:  # or "12" would name cycles 1 and 2
        for text in (f"{given[0]}-{given[-1]}" if isinstance(given, range) and given else str(given)).split(","):
            if not (match := _RANGE.fullmatch(text.strip())) or int(match[2] or match[1]) < int(match[1]):
                raise UsageError(f"{text[:40]!r} names no cycles. Write a cycle as 12, and several as 12-15.")
            ranges.append((int(match[1]), int(match[2] or match[1])))
    return ranges


def _without(given: Sequence[Correction], span: tuple[float, float], own: _Cycles) -> list[Correction]:
    """The corrections, with these cycles cut out of those that ignore them."""
    kept = []
    for one in given:
        below, above = math.nextafter(span[0], -math.inf), math.nextafter(span[1], math.inf)
        parts = [one._replace(last=min(one.last, below)), one._replace(first=max(one.first, above))]
        is_cut = one.kind == "ignore" and one.first <= span[1] and span[0] <= one.last
        kept += (
            [part for part in parts if ((own.places >= part.first) & (own.places <= part.last)).any()]
            if is_cut
            else [one]
        )
    return kept


def _read_cycles(connection: Connection, cell: Cell) -> _Cycles | None:
    table = cell.recipe and read_cycle_table(connection, cell.id, cell.is_table, parse_config(cell.recipe).spec)
    if not table:
        return None
    labels = cycle_labels(table)
    return _Cycles(cell, labels, labels if cell.is_table else np.asarray((cell.first_s or 0.0) + table.day * DAY_S))


def _correct(lab: Lab, cell_id: str, change: Callable[[_Cycles, list[Correction]], list[Correction]]) -> None:
    with lab.db.read() as connection:
        is_behind = find_cell(connection, cell_id).pending
    if is_behind:  # cycles are named by the numbers that they have when it is up to date
        refresh(lab)
    with changing(lab) as connection:
        cell = find_cell(connection, cell_id, lock=True)
        if (own := _read_cycles(connection, cell)) is None:
            raise FadecastError(f"{cell.cell_id!r} has no cycles yet, so there is nothing to correct.")
        annotations.set_corrections(connection, cell.id, change(own, annotations.read_corrections(connection, cell.id)))
        edits.delete_backtests(connection, cell.id)
        cells.mark_pending(connection, [cell.id])

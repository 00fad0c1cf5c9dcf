"""A text export that grows at its end, read on from where the last look stopped."""

import copy
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from fadecast.readers.columns.read_plan import Plan
from fadecast.readers.recording import ReadReport
from fadecast.readers.text.delimited import BLOCK_BYTES, Cursor, Dialect
from fadecast.readers.to_samples import Converter, begin_report
from fadecast.samples import Samples

_BYTES_A_TURN = 16 * BLOCK_BYTES  # so that one file's backlog does not hold up the others
_FINGERPRINT_BYTES = 4096

Position = tuple[int, str]  # how much has been published, and its fingerprint


@dataclass(slots=True)
class Tail:
    """One version of one file, read up to `offset`."""

    path: Path
    cell_id: str
    cursor: Cursor
    converter: Converter
    salt: str  # all else that decides what becomes of the bytes
    report: ReadReport = field(default_factory=ReadReport)
    offset: int = 0
    fingerprint: str = ""
    published_before: int = 0  # bytes that an earlier run published; they are read only to set the clock
    is_behind: bool = True

    def is_replaced(self) -> bool:
        with self.path.open("rb") as handle:
            return self._fingerprint(handle, self.offset) != self.fingerprint

    def read_on(self) -> Iterator[Samples]:
        """The next turn's rows that have not been published."""
        is_catching_up = self.offset < self.published_before
        wanted = min(_BYTES_A_TURN, self.published_before - self.offset) if is_catching_up else _BYTES_A_TURN
        with self.path.open("rb") as handle:
            handle.seek(self.offset)
            data = handle.read(wanted)
            self.offset += len(data)
            self.fingerprint = self._fingerprint(handle, self.offset, data)
        # The file is closed by now: sending waits for as long as the broker is away.
        self.is_behind = len(data) == wanted
        for start in range(0, len(data), BLOCK_BYTES):
            block = self.cursor.feed(data[start : start + BLOCK_BYTES], self.report)
            if len(samples := self.converter.convert(block, self.report)) and not is_catching_up:
                yield samples

    def unended_row(self, is_final: bool) -> Samples:
        """The last line, if it has no line break. Read on a copy, so that it is read afresh if it does go on."""
        block = self.cursor.held_row(ReadReport(), surely_whole=not is_final)
        plan = self.converter.plan
        return copy.deepcopy(self.converter, {id(plan): plan}).convert(block, ReadReport())

    def _fingerprint(self, handle: BinaryIO, offset: int, just_read: bytes = b"") -> str:
        """Of the two ends of what lies before `offset`."""
        size = min(offset, _FINGERPRINT_BYTES)
        handle.seek(0)
        head = handle.read(size)
        handle.seek(offset - size)
        tail = handle.read(size)
        # Bytes as they were read, in case the file was rewritten in the instant since.
        ends = head + (tail[: max(0, size - len(just_read))] + just_read[-size:])
        return hashlib.sha256(self.salt.encode() + ends).hexdigest()


def begin_tail(path: Path, cell_id: str, dialect: Dialect, plan: Plan, destination: str, saved: Position) -> Tail:
    salt = repr((destination, cell_id, plan.options, plan.stamps and plan.stamps.order, plan.units))
    tail = Tail(path, cell_id, Cursor(dialect, plan.layout.indexes), Converter(plan), salt)
    begin_report(plan, tail.report)
    with path.open("rb") as handle:
        if saved[0] > 0 and tail._fingerprint(handle, saved[0]) == saved[1]:
            tail.published_before = saved[0]
    return tail

"""A text export that grows at its end, read on from where the last look stopped."""

import copy
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from fadecast.readers.columns.read_plan import ReadPlan
from fadecast.readers.recording import ReadReport
from fadecast.readers.text.delimited import BLOCK_BYTES, Dialect, LineReader
from fadecast.readers.to_samples import BlockConverter
from fadecast.samples import Samples

_BYTES_A_TURN = 16 * BLOCK_BYTES  # so that one file's backlog does not hold up the others
_FINGERPRINT_BYTES = 4096  # at each end of what was read: enough to notice that the file was replaced


class Position(NamedTuple):
    """How much of a file has been published, and a fingerprint of that much. It is saved as a JSON pair."""

    sent: int = 0  # bytes of a growing text file, or rows of a file that is read whole
    fingerprint: str = ""


class GrowingText:
    """Reads one version of one text file, and skips what an earlier run published if the file still begins with it."""

    def __init__(self, path: Path, cell_id: str, dialect: Dialect, plan: ReadPlan, broker: str, saved: Position):
        self.path, self.cell_id, self.plan, self.report = path, cell_id, plan, ReadReport()
        self.lines, self.converter = LineReader(dialect, plan.columns.indexes), BlockConverter(plan, self.report)
        # A saved position holds only while all else that decides what becomes of the bytes is the same.
        self.salt = repr((broker, cell_id, plan.options, plan.dates and plan.dates.order, plan.units))
        self.offset, self.fingerprint, self.is_behind = 0, "", True
        with path.open("rb") as handle:
            is_same = saved.sent > 0 and self._fingerprint(handle, saved.sent) == saved.fingerprint
        self.published_before = saved.sent if is_same else 0  # These bytes are read again only to set the clock.

    def is_replaced(self) -> bool:
        """Tell whether the file no longer begins with what has been read."""
        with self.path.open("rb") as handle:
            return self._fingerprint(handle, self.offset) != self.fingerprint

    def read_on(self) -> Iterator[Samples]:
        """Read a limited number of bytes more, and give those of their samples that have not been published."""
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
            block = self.lines.feed(data[start : start + BLOCK_BYTES], self.report)
            if len(samples := self.converter.convert(block)) and not is_catching_up:
                yield samples

    def unended_row(self, is_final: bool) -> Samples:
        """Convert a last line that has no line break. That is done on a copy, since the line may yet go on."""
        block = self.lines.read_unended_line(ReadReport(), may_still_grow=not is_final)
        return copy.deepcopy(self.converter, {id(self.plan): self.plan}).convert(block)

    def _fingerprint(self, handle: BinaryIO, offset: int, just_read: bytes = b"") -> str:
        """Hash the two ends of what lies before `offset`."""
        size = min(offset, _FINGERPRINT_BYTES)
        handle.seek(0)
        head = handle.read(size)
        handle.seek(offset - size)
        tail = handle.read(size)
        # The bytes are taken as they were read, in case the file was rewritten in the instant since.
        ends = head + (tail[: max(0, size - len(just_read))] + just_read[-size:])
        return hashlib.sha256(self.salt.encode() + ends).hexdigest()

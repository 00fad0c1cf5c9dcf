"""Publishing the new rows of text exports as a cycler writes them.

A position is saved only after the broker has accepted every row before it. After a crash some rows are
therefore sent twice, which the daemon ignores, and none is skipped. Files are polled, and open only while
being read: that works on Windows and on network drives, and lets the cycler's software replace them.
"""

import copy
import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from fadecast.errors import FadecastError
from fadecast.ingest.publisher import Publisher
from fadecast.readers.converter import Converter, begin_report
from fadecast.readers.files import TEXT_SUFFIX, cell_id_of, is_data_file
from fadecast.readers.plan import make_plan
from fadecast.readers.recording import ReadOptions, Report, UnfinishedError
from fadecast.readers.text import BLOCK_BYTES, Cursor, text_table

QUIET_S = 20.0  # a last line with no line break counts as finished once the file has rested this long
_BYTES_A_TURN = 16 * BLOCK_BYTES  # so that one file's backlog does not hold up the others
_FINGERPRINT_BYTES = 4096

Position = tuple[int, str]  # bytes published, and their fingerprint


@dataclass(slots=True)
class _Reading:
    """One version of one file, read up to `offset`."""

    cell_id: str
    cursor: Cursor
    converter: Converter
    report: Report = field(default_factory=Report)
    offset: int = 0
    fingerprint: str = ""
    published_before: int = 0  # bytes that an earlier run published; they are read only to set the clock


@dataclass(slots=True)
class _Watched:
    reading: _Reading | None = None
    version: tuple[int, int, int] | None = None  # inode, size and modification time
    changed_s: float = 0.0
    is_behind: bool = True
    is_tail_checked: bool = False
    said: set[str] = field(default_factory=set)
    problem: str | None = None


@dataclass(slots=True)
class Follower:
    folder: Path
    options: ReadOptions
    publisher: Publisher
    destination: str  # positions saved for one broker say nothing about another
    state_file: Path
    say: Callable[[str], None]
    quiet_s: float = QUIET_S
    files: dict[str, _Watched] = field(default_factory=dict)
    positions: dict[str, Position] = field(default_factory=dict)
    warnings: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        try:
            saved = json.loads(self.state_file.read_bytes())
            self.positions = {name: (int(offset), str(mark)) for name, (offset, mark) in saved.items()}
        except FileNotFoundError:
            pass
        except (OSError, ValueError, TypeError, AttributeError):
            self.say(f"{self.state_file} cannot be read, so every file is sent again from its start.")

    @property
    def problems(self) -> int:
        return sum(file.problem is not None for file in self.files.values())

    def poll(self, is_final: bool = False) -> bool:
        """Publish what is new. Returns whether more is waiting. `is_final` takes the files as finished."""
        try:
            paths = [p for p in sorted(self.folder.iterdir()) if TEXT_SUFFIX.fullmatch(p.suffix) and is_data_file(p)]
        except OSError as error:
            self._warn(f"Cannot list {self.folder}: {error.strerror}. Waiting for it to come back.")
            return False
        self.files = {path.name: self.files.get(path.name) or _Watched() for path in paths}
        before, has_more = dict(self.positions), False
        for path in paths:
            file = self.files[path.name]
            try:
                self._visit(path, file, is_final)
                has_more |= file.is_behind
            except OSError as error:  # locked by the cycler, or just removed: try again next time
                file.reading, file.is_behind = None, True
                self._report(path, file, f"cannot open it: {error.strerror}.")
            except FadecastError as error:  # try again when it changes
                file.reading, file.is_behind = None, False
                is_waiting = isinstance(error, UnfinishedError) and not is_final
                self._report(path, file, "waiting: " * is_waiting + str(error))
        self.publisher.flush()
        if self.positions != before:
            self._save()
        return has_more

    def _visit(self, path: Path, file: _Watched, is_final: bool) -> None:
        status = path.stat()
        if (version := (status.st_ino, status.st_size, status.st_mtime_ns)) != file.version:
            file.version, file.changed_s = version, time.monotonic()
            file.is_behind, file.is_tail_checked = True, False
        if file.is_behind:
            self._read_on(path, file, is_final)
        is_quiet = is_final or time.monotonic() - file.changed_s >= self.quiet_s
        if (reading := file.reading) and is_quiet and not file.is_behind and not file.is_tail_checked:
            file.is_tail_checked = True
            # On a copy, so that the line is read afresh if it does go on.
            tail = reading.cursor.held_row(Report(), surely_whole=not is_final)
            if len(samples := copy.deepcopy(reading.converter).convert(tail, Report())):
                self.publisher.send(reading.cell_id, samples)

    def _read_on(self, path: Path, file: _Watched, is_final: bool) -> None:
        with path.open("rb") as handle:
            reading = file.reading
            if reading and self._fingerprint(handle, reading, reading.offset) != reading.fingerprint:
                self.say(f"{path.name}: replaced, so it is sent again from its start")
                if not reading.converter.plan.is_dated:
                    self.say(f"{path.name}: warning: it has no dates; if this is a new test, it overlaps the old")
                reading = None
            if reading is None:
                reading = file.reading = self._begin(path, handle, is_final)
            handle.seek(reading.offset)
            is_catching_up = reading.offset < reading.published_before
            wanted = min(_BYTES_A_TURN, reading.published_before - reading.offset) if is_catching_up else _BYTES_A_TURN
            data = handle.read(wanted)
            reading.offset += len(data)
            reading.fingerprint = self._fingerprint(handle, reading, reading.offset, data)
        # The file is closed by now: sending waits for as long as the broker is away.
        for start in range(0, len(data), BLOCK_BYTES):
            block = reading.cursor.feed(data[start : start + BLOCK_BYTES], reading.report)
            if len(samples := reading.converter.convert(block, reading.report)) and not is_catching_up:
                self.publisher.send(reading.cell_id, samples)
        if not is_catching_up:
            self.positions[path.name] = reading.offset, reading.fingerprint
        file.is_behind, file.problem = len(data) == wanted, None
        for note in (f"cell {reading.cell_id}, {reading.report.format_name}", *reading.report.notes):
            if note not in file.said:
                file.said.add(note)
                self.say(f"{path.name}: {note}")

    def _begin(self, path: Path, handle: BinaryIO, is_final: bool) -> _Reading:
        table, dialect = text_table(path, self.options, is_growing=not is_final)
        plan = make_plan(table, self.options, path.stat().st_mtime)
        reading = _Reading(cell_id_of(path, table.layout.format, self.options), Cursor(dialect), Converter(plan))
        begin_report(plan, reading.report)
        offset, fingerprint = self.positions.get(path.name, (0, ""))
        if offset > 0 and self._fingerprint(handle, reading, offset) == fingerprint:
            reading.published_before = offset
        return reading

    def _fingerprint(self, handle: BinaryIO, reading: _Reading, offset: int, just_read: bytes = b"") -> str:
        """Of the two ends of what lies before `offset`, and of all that decides what became of it."""
        plan = reading.converter.plan
        digest = hashlib.sha256(repr((self.destination, self.options, plan.date_order, plan.units)).encode())
        size = min(offset, _FINGERPRINT_BYTES)
        handle.seek(0)
        head = handle.read(size)
        handle.seek(offset - size)
        tail = handle.read(size)
        # Bytes as they were read, in case the file was rewritten in the instant since.
        digest.update(head + (tail[: max(0, size - len(just_read))] + just_read[-size:]))
        return digest.hexdigest()

    def _report(self, path: Path, file: _Watched, problem: str) -> None:
        if problem != file.problem:
            self.say(f"{path.name}: {problem}")
        file.problem = problem

    def _save(self) -> None:
        draft = self.state_file.with_name(self.state_file.name + ".new")
        try:
            draft.write_text(json.dumps({name: at for name, at in self.positions.items() if name in self.files}))
            draft.replace(self.state_file)
        except OSError as error:
            self._warn(
                f"Cannot write {self.state_file}: {error.strerror}. A restart will send every file again, "
                "which is slow but harmless. Choose another place with --state."
            )

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.add(text)
            self.say(text)

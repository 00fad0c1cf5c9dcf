"""Publishing the new rows of a folder's files as a cycler writes them.

A position is saved only after the broker has accepted every row before it. After a crash some rows are
therefore sent twice, which the daemon ignores, and none is skipped. Files are polled, and open only while
being read: that works on Windows and on network drives, and lets the cycler's software replace them.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from fadecast.errors import FadecastError
from fadecast.feeds.growing_text import GrowingText, Position
from fadecast.feeds.whole_file import send_new_rows
from fadecast.ingest.publisher import Publisher
from fadecast.readers.cell_ids import cell_id_by_folder
from fadecast.readers.current_sign import has_negative, looks_unsigned, may_add_signs
from fadecast.readers.errors import UnfinishedError, pass_over_note
from fadecast.readers.files import kind_of, open_file, open_growing_text
from fadecast.readers.folders import files_under, is_data_file
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.samples import Samples, join_samples

QUIET_S = 20.0  # a last line with no line break counts as finished once the file has rested this long
_READS_PER_QUIET = 4  # until then, text that must be read whole is read again only this often
_RESTS_PER_READ = 10  # a file that is read whole takes at most a tenth of the time
_ROWS_FOR_SIGN = 20_000  # the latest rows, in which a charge and a discharge may show that current has no sign
_UNSIGNED = "warning: its current has no sign, so discharges were sent as charge; `import` it under a new --cell"


@dataclass(slots=True)
class _FollowedFile:
    path: Path
    name: str  # within the folder
    options: ReadOptions
    tail: GrowingText | None = None
    version: tuple[int, int, int] | None = None  # inode, size and modification time
    changed_s: float = 0.0
    next_read_s: float = 0.0
    is_behind: bool = True
    is_tail_checked: bool = False
    is_read_whole: bool = False
    positive_rows: Samples | None = field(default_factory=lambda: join_samples([]))  # None once the sign is known
    cell_ids: set[str] = field(default_factory=set)
    said: set[str] = field(default_factory=set)
    problem: str | None = None
    is_passed_over: bool = False


@dataclass(slots=True)
class Follower:
    """Publishes what is new in a folder's files at each `poll`, and keeps its place in `state_file`."""

    folder: Path
    options: ReadOptions
    publisher: Publisher
    broker: str  # positions saved for one broker say nothing about another
    state_file: Path
    say: Callable[[str], None]
    quiet_s: float = QUIET_S
    files: dict[str, _FollowedFile] = field(default_factory=dict)
    positions: dict[str, Position] = field(default_factory=dict)  # by the file's name, then | and the cell if several
    warnings: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        try:
            saved = json.loads(self.state_file.read_bytes())
            self.positions = {name: Position(int(sent), str(digest)) for name, (sent, digest) in saved.items()}
        except FileNotFoundError:
            pass
        except (OSError, ValueError, TypeError, AttributeError):
            self.say(f"{self.state_file} cannot be read, so every file is sent again from its start.")

    @property
    def problems(self) -> int:
        """Count the files that cannot be read. One that holds no samples counts only if there is no other."""
        others = [file for file in self.files.values() if not file.is_passed_over] or self.files.values()
        return sum(file.problem is not None for file in others)

    def poll(self, is_final: bool = False) -> bool:
        """Publish what is new. Returns whether more is waiting. `is_final` takes the files as finished."""
        try:
            paths = {p.relative_to(self.folder).as_posix(): p for p in files_under(self.folder) if is_data_file(p)}
        except OSError as error:
            self._warn(f"Cannot list {self.folder}: {error.strerror}. Waiting for it to come back.")
            return False
        self.files = {
            name: self.files.get(name) or _FollowedFile(path, name, self.options.for_file(path))
            for name, path in paths.items()
        }
        before, has_more = dict(self.positions), False
        known = {key.partition("|")[0] for key in before}
        for file in sorted(self.files.values(), key=lambda file: file.name not in known):  # They keep their cells.
            try:
                self._visit(file, is_final)
                has_more |= file.is_behind and file.tail is not None
            except OSError as error:  # It is locked by the cycler or was just removed, so the next poll tries again.
                file.tail, file.is_behind = None, True
                self._say_problem(file, f"cannot open it: {error.strerror}.")
            except FadecastError as error:  # It is tried again when it changes.
                file.tail, file.is_behind, file.is_read_whole = None, False, False
                note = pass_over_note(error, file.path, file.name.count("/") + 1)
                file.is_passed_over, is_waiting = bool(note), isinstance(error, UnfinishedError) and not is_final
                self._say_problem(file, note or "waiting: " * is_waiting + str(error))
        self.publisher.flush()
        if self.positions != before:
            self._save()
        return has_more

    def _visit(self, file: _FollowedFile, is_final: bool) -> None:
        status = file.path.stat()
        if (version := (status.st_ino, status.st_size, status.st_mtime_ns)) != file.version:
            file.version, file.changed_s = version, time.monotonic()
            file.is_behind, file.is_tail_checked = True, False
        if file.is_behind and not file.is_read_whole:
            self._read_on(file, is_final)
        is_quiet = is_final or time.monotonic() - file.changed_s >= self.quiet_s
        if file.is_read_whole and file.is_behind and (is_quiet or time.monotonic() >= file.next_read_s):
            self._read_whole(file, is_final, is_quiet)
        if file.tail and is_quiet and not file.is_behind and not file.is_tail_checked:
            file.is_tail_checked = True
            if len(samples := file.tail.unended_row(is_final)):
                self.publisher.send(file.tail.cell_id, samples)

    def _read_on(self, file: _FollowedFile, is_final: bool) -> None:
        if file.tail and file.tail.is_replaced():
            self.say(f"{file.name}: replaced, so it is sent again from its start")
            if not file.tail.plan.is_dated:
                self.say(f"{file.name}: warning: it has no dates; if this is a new test, it overlaps the old")
            file.tail = None
        if not (tail := file.tail or self._begin(file, is_final)):
            return
        is_first = not tail.offset and not tail.published_before
        chunks = list(tail.read_on())
        if self._shows_no_sign(file, chunks):
            if is_first:  # Only a whole reading can look ahead to see which way the voltage goes.
                file.tail, file.is_read_whole = None, True
                return
            tail.report.say(_UNSIGNED)
        for samples in chunks:
            self.publisher.send(tail.cell_id, samples)
        if tail.offset >= tail.published_before:
            self.positions[file.name] = Position(tail.offset, tail.fingerprint)
        file.tail, file.is_behind = tail, tail.is_behind
        self._say_notes(file, tail.cell_id, tail.report)

    def _begin(self, file: _FollowedFile, is_final: bool) -> GrowingText | None:
        file.path.open("rb").close()  # A file that is locked raises here, and is tried again.
        if not (opened := open_growing_text(file.path, file.options, is_final)):
            file.is_read_whole = True
            return None
        cell_id, dialect, plan = opened
        saved = self.positions.get(file.name, Position())
        return GrowingText(file.path, self._claim(file, cell_id), dialect, plan, self.broker, saved)

    def _shows_no_sign(self, file: _FollowedFile, chunks: list[Samples]) -> bool:
        if file.positive_rows is None or not may_add_signs(file.options):
            return False
        rows = join_samples([file.positive_rows, *chunks])
        is_unsigned = looks_unsigned(rows)
        file.positive_rows = None if is_unsigned or has_negative(rows.current_a) else rows[-_ROWS_FOR_SIGN:]
        return is_unsigned

    def _read_whole(self, file: _FollowedFile, is_final: bool, is_quiet: bool) -> None:
        began_s, options = time.monotonic(), file.options
        file.path.open("rb").close()
        try:
            kind = kind_of(file.path)
            for recording in open_file(file.path, options, is_growing=not is_quiet, only_samples=True).recordings:
                if kind == "biologic" and not (recording.is_dated or is_final or options.start_s):
                    raise UnfinishedError("its start is not known until the technique ends or its .mpl is beside it.")
                recording = replace(recording, cell_id=self._claim(file, recording.cell_id))
                key, report = f"{file.name}|{recording.source.removeprefix(str(file.path))}", ReadReport()
                saved = self.positions.get(key, Position())
                self.positions[key] = send_new_rows(recording, saved, self.broker, self.publisher.send, report)
                self._say_notes(file, recording.cell_id, report)
            file.is_behind = kind == "text" and not is_quiet  # Its last line may be waiting.
            file.next_read_s = time.monotonic() + self.quiet_s * file.is_behind / _READS_PER_QUIET
        finally:
            file.next_read_s = max(file.next_read_s, began_s + _RESTS_PER_READ * (time.monotonic() - began_s))

    def _claim(self, file: _FollowedFile, cell_id: str) -> str:
        """Give the file its cell id, unless a file in another folder has it: those may be two cells."""
        if file.options.cell_id:
            return cell_id
        cell_id = cell_id_by_folder(file.path, file.name.count("/") + 1, cell_id)
        for other in self.files.values():
            if cell_id in other.cell_ids and other.path.parent != file.path.parent:
                raise FadecastError(
                    f"{other.name} is cell {cell_id} already. Rename it, or give it a cell in [[files]]."
                )
        file.cell_ids.add(cell_id)
        return cell_id

    def _say_notes(self, file: _FollowedFile, cell_id: str, report: ReadReport) -> None:
        file.problem, file.is_passed_over = None, False
        for note in (f"cell {cell_id}, {report.format_name}", *report.notes):
            if note not in file.said:
                file.said.add(note)
                self.say(f"{file.name}: {note}")

    def _say_problem(self, file: _FollowedFile, problem: str) -> None:
        if problem != file.problem:
            self.say(f"{file.name}: {problem}")
        file.problem = problem

    def _save(self) -> None:
        draft = self.state_file.with_name(self.state_file.name + ".new")
        try:
            kept = {key: at for key, at in self.positions.items() if key.partition("|")[0] in self.files}
            draft.write_text(json.dumps(kept))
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

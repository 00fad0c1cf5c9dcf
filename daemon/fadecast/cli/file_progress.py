"""Telling the user what became of each file, and remembering whether any failed."""

import shlex
import sys
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from math import inf
from pathlib import Path

from rich.progress import Progress

from fadecast.cli.console import console, printable
from fadecast.errors import FadecastError
from fadecast.readers.discovery import CellRecordings, Discovered, discover, read_chunks, time_at_day_s
from fadecast.readers.errors import ReadError
from fadecast.readers.recording import ReadOptions, ReadReport, Recording
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.samples import DAY_S, Samples


class FileProgress:
    """Reads files under a progress bar. `verb` is what happens to their samples: stored, sent or written."""

    def __init__(self, bar: Progress, verb: str, lines_to_stderr: bool = False, command: Sequence[str] = ()) -> None:
        self.bar, self.verb, self.failures = bar, verb, 0
        self.command = command  # its words, from which to offer one that reads a refused file
        self.task = bar.add_task("Reading", total=None)
        # On a terminal, lines go through the bar's console so that they land above it.
        self.out = bar.console if lines_to_stderr or sys.stdout.isatty() else console()

    def say(self, line: str) -> None:
        """Print a line without disturbing the bar."""
        self.out.print(_encodable(line, self.out.encoding), soft_wrap=True)

    def fail(self, source: str, error: FadecastError | str) -> None:
        """Print why a file failed, and count it for `finish`."""
        self.failures += 1
        errors = self.bar.console
        errors.print(_encodable(f"fadecast: {source}: {error}", errors.encoding), soft_wrap=True)
        questions = error.questions if isinstance(error, ReadError) else ()
        if self.command and questions and Path(source).exists() and all(one.guess is not None for one in questions):
            answers = [
                word for one in questions for word in (one.option, f"{one.role}={one.guess}".lstrip("=")) if word
            ]
            command = shlex.join([*self.command, *answers, source])
            errors.print(_encodable(f"  If these guesses are right, run: {command}", errors.encoding), soft_wrap=True)

    def discover(self, paths: Sequence[Path], options: ReadOptions, only_samples: bool = False) -> Discovered:
        """Find the cells in these files and folders, and say what was passed over and what each capacity table held."""
        found = discover(paths, options, self.fail, only_samples)
        for line in found.passed_over:
            self.say(line)
        self.bar.update(self.task, total=sum(len(cell.recordings) for cell in found.cells))
        self._say_tables(found.curves)
        for source, rows in found.attributes.items():
            self.say(f"{source}: attributes of {len(rows):,} cell{'s' * (len(rows) > 1)}")
        return found

    def _say_tables(self, curves: Sequence[CapacityCurve]) -> None:
        by_source: dict[str, list[CapacityCurve]] = {}
        for curve in curves:
            by_source.setdefault(curve.source, []).append(curve)
        for source, own in by_source.items():
            cells = f"cell {own[0].cell_id}" if len(own) == 1 else f"{len(own):,} cells"
            self.say(f"{source}: {cells}, capacity table, {sum(map(len, own)):,} capacities")
            for note in dict.fromkeys(note for curve in own for note in curve.notes):
                self.say(f"  {note}")

    def chunks(self, cell: CellRecordings, until_day: float | None) -> Iterator[Samples]:
        """Stream a cell's samples, with a report after each file. A fault ends that file, and not the command."""
        until_s = inf if until_day is None else time_at_day_s(cell, until_day)
        for recording in cell.recordings:
            yield from self._read(recording, until_s)

    def _read(self, recording: Recording, until_s: float) -> Iterator[Samples]:
        report, given, shown = ReadReport(), 0, 0.0
        try:
            for chunk in read_chunks(recording, report, until_s):
                yield chunk
                given += len(chunk)
                self.bar.advance(self.task, report.share_done - shown)
                shown = report.share_done
        except FadecastError as error:
            outcome = f"Only its first {given:,} samples were" if given else "Nothing of it was"
            self.fail(recording.source, f"{error} {outcome} {self.verb}.")
            return
        finally:
            self.bar.advance(self.task, 1 - shown)
        self.say(f"{recording.source}: cell {recording.cell_id}, {_summary(report)}")
        for line in report.lines():
            self.say(f"  {line}")

    def finish(self) -> None:
        """Fail the command if any file failed."""
        if self.failures:
            raise FadecastError(f"{self.failures} file{'s' * (self.failures > 1)} could not be read; see above.")


def _summary(report: ReadReport) -> str:
    if not report.samples:
        return "no samples"
    length_s = report.last_s - report.first_s
    length = f"{length_s / DAY_S:.1f} days" if length_s > 2 * DAY_S else f"{length_s / 3600:.2f} h"
    start = datetime.fromtimestamp(max(report.first_s, 0), UTC)
    return f"{report.format_name}, {report.samples:,} samples over {length} from {start:%Y-%m-%d %H:%M:%S} UTC"


def _encodable(line: str, encoding: str) -> str:
    """Replace the characters of a heading, such as ° and µ, that a Windows code page or a C locale may lack."""
    return printable(line).encode(encoding, "replace").decode(encoding)

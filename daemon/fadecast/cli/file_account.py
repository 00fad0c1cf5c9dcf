"""Telling the user what became of each file, and remembering whether any failed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from math import inf

from rich.console import Console

from fadecast.cli.console import printable
from fadecast.errors import FadecastError
from fadecast.readers.cells import read_chunks
from fadecast.readers.recording import Recording, Report
from fadecast.samples import DAY_S, Samples


@dataclass(slots=True)
class Account:
    out: Console
    errors: Console
    verb: str  # what happens to samples: stored, sent or written
    failures: int = 0

    def say(self, line: str) -> None:
        self.out.print(printable(line), soft_wrap=True)

    def fail(self, source: str, error: FadecastError | str) -> None:
        self.failures += 1
        self.errors.print(printable(f"fadecast: {source}: {error}"), soft_wrap=True)

    def read(
        self, recording: Recording, until_s: float = inf, on_progress: Callable[[float], None] | None = None
    ) -> Iterator[Samples]:
        """The recording's chunks, then its report. A fault ends this recording, not the command."""
        report, given = Report(), 0
        try:
            for chunk in read_chunks(recording, report, until_s):
                yield chunk
                given += len(chunk)
                if on_progress:
                    on_progress(report.share_done)
        except FadecastError as error:
            outcome = f"Only its first {given:,} samples were" if given else "Nothing of it was"
            self.fail(recording.source, f"{error} {outcome} {self.verb}.")
            return
        read = (
            f"{report.format_name}, {report.samples:,} samples{_span(report)}"
            if report.samples
            else "not read"
        )
        self.say(f"{recording.source}: cell {recording.cell_id}, {read}")
        for line in report.lines():
            self.say(f"  {line}")

    def finish(self) -> None:
        if self.failures:
            raise FadecastError(
                f"{self.failures} file{'s' * (self.failures > 1)} could not be read; see above."
            )


def _span(report: Report) -> str:
    length_s = report.last_s - report.first_s
    length = f"{length_s / DAY_S:.1f} days" if length_s > 2 * DAY_S else f"{length_s / 3600:.2f} h"
    start = datetime.fromtimestamp(max(report.first_s, 0), UTC)
    return f" over {length} from {start:%Y-%m-%d %H:%M:%S} UTC"

"""A file that must be read from its start each time it changes, such as a workbook or a cycler's own format."""

import hashlib
from collections.abc import Callable

import numpy as np

from fadecast.feeds.growing_text import Position
from fadecast.readers.recording import ReadReport, Recording
from fadecast.samples import Samples


def send_new_rows(
    recording: Recording, saved: Position, broker: str, send: Callable[[str, Samples], None], report: ReadReport
) -> Position:
    """Send the rows after those that `saved` stands for, or all of them if those are no longer the first."""
    digest, rows = hashlib.sha256(f"{broker} {recording.cell_id}".encode()), 0
    for chunk in recording.read(report):
        old = min(max(saved.sent - rows, 0), len(chunk))
        digest.update(np.column_stack(chunk[:old].columns).tobytes())
        if old and rows + old == saved.sent and digest.hexdigest() != saved.fingerprint:
            break
        if len(new := chunk[old:]):
            digest.update(np.column_stack(new.columns).tobytes())
            send(recording.cell_id, new)
        rows += len(chunk)
    if rows >= saved.sent:
        return Position(rows, digest.hexdigest())
    report.say("replaced, so it is sent again from its start")
    return send_new_rows(recording, Position(), broker, send, report)

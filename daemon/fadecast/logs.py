"""Logging fit for journald: one line an event, a priority it understands, and no floods."""

import logging
import os
import re
import sys
import time

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], super().format(record))
        if "JOURNAL_STREAM" in os.environ and not sys.stderr.isatty():  # the journal adds its own time
            return f"<{_PRIORITIES.get(record.levelno, 3)}>{text}"
        return f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S%z')} {record.levelname} {text}"


def start_logging() -> None:
    """Send the program's log to standard error, as the daemon and its child processes do at their start."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("fadecast").setLevel(logging.INFO)
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
    logging.raiseExceptions = False  # a full disk may take the log with it


class Throttle:
    """Logs at most one warning of a kind in each period, with a count of those left out."""

    def __init__(self, log: logging.Logger, period_s: float = 60.0) -> None:
        self._log, self._period_s = log, period_s
        self._kinds: dict[str, tuple[float, int]] = {}

    def warning(self, kind: str, text: str) -> None:
        """Log the text, unless a warning of this kind was logged within the period."""
        next_s, left_out = self._kinds.get(kind, (0.0, 0))
        if time.monotonic() < next_s:
            self._kinds[kind] = next_s, left_out + 1
            return
        self._kinds[kind] = time.monotonic() + self._period_s, 0
        self._log.warning("%s%s", text, f" ({left_out} more like it since the last line.)" if left_out else "")

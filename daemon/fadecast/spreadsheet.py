"""CSV in which users' text stays text when a spreadsheet opens it."""

import csv
import io
from collections.abc import Sequence


def csv_text(rows: Sequence[object], names: Sequence[str]) -> str:
    """Write the named fields of each record as CSV, under a header."""
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(names)
    writer.writerows([_inert(getattr(row, name)) for name in names] for row in rows)
    return out.getvalue()


def _inert(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r"))
    return f"'{value}" if is_formula else value

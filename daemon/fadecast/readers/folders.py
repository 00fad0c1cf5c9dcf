"""The files that a list of paths stands for."""

import re
from collections.abc import Iterator
from pathlib import Path

# Maccor's suffix is the channel's number.
_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat|dta|mpt|bdf|\d{3}|gz|parquet|pq|xls[xmb]?|ods|ndax?|mat|mpr|res)", re.I)


def is_data_file(path: Path) -> bool:
    """Tell by its name whether a file could hold data, and is neither hidden nor a spreadsheet's lock file."""
    return bool(_SUFFIX.fullmatch(path.suffix)) and not path.name.startswith((".", "~$")) and path.is_file()


def files_under(folder: Path) -> Iterator[Path]:
    """List the files at any depth that are not hidden, with 2 before 10, and any subfolder that cannot be listed."""
    waiting, seen = [folder], set[Path]()
    while waiting:
        here = waiting.pop()
        if here.resolve() in seen:  # A link may lead back up.
            continue
        seen.add(here.resolve())
        try:
            entries = sorted((p for p in here.iterdir() if not p.name.startswith((".", "__MACOSX"))), key=_natural)
        except OSError:
            if here == folder:
                raise
            yield here
            continue
        yield from (entry for entry in entries if not entry.is_dir())
        waiting += [entry for entry in reversed(entries) if entry.is_dir()]


def _natural(path: Path) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), path.name)

"""A cell's id from its file's name, for files that do not name their cells."""

import re
import unicodedata
from pathlib import Path

from fadecast.errors import FadecastError
from fadecast.ingest.topics import cell_id_problem
from fadecast.readers.columns.formats import Format
from fadecast.readers.recording import ReadOptions

# The Battery Data Format recommends InstitutionCode__CellName__YYYYMMDD_XXX for the files of one cell.
_ONE_OF_A_SERIES = re.compile(r"(.+?__.+?)__\d{8}(_\d+)?(?=\.)")
_ARBIN_PART = re.compile(r"(?<=_Wb_)\d+$")  # Arbin goes on in _Wb_2 when _Wb_1 is full
_SUMMARY_ENDING = re.compile(r"[_ -]*(statisticbycycle|\[stats\]|_cycle_data)$", re.I)
_KINDS_OF_FILE = re.compile(
    r"statistics?(by(cycle|step))?|stats|summary|cycles?|cycling|steps?|capacity|capacities|per|by"
    r"|records?|raw(data)?|data|detail|samples|timeseries|channel|export|log|results?|test|output"
)


def recording_name(path: Path, form: Format, options: ReadOptions) -> str:
    """Name the cell of a file of samples, so that the files of one series get the same name."""
    if match := _ONE_OF_A_SERIES.match(path.name):
        return match[1]
    match = re.match(form.id_pattern, path.name)
    return _ARBIN_PART.sub("1", whole_name(path) if options.whole_names else match[0] if match else "")


def whole_name(path: Path) -> str:
    """Give a file's name without its suffixes, but with any other dot, as in 4.1V."""
    return re.sub(r"(\.bdf)?\.[a-z]\w{1,6}(\.gz)?$", "", path.name, flags=re.I)


def cell_id_by_folder(path: Path, depth: int, cell_id: str) -> str:
    """Take the folder's name if the file's says nothing, as in cell7/data.csv. `depth` is 1 at the top folder."""
    return path.parent.name if depth > 1 and not name_of_test(cell_id) else cell_id


def table_name(path: Path) -> str:
    """Name the cell of a capacity table, without the suffixes and endings that cyclers give a summary."""
    stem = re.sub(r"(\.(bdf|[a-z]\w{1,6}))+$", "", path.name, flags=re.I)
    return _SUMMARY_ENDING.sub("", stem) or stem


def name_of_test(name: str) -> str:
    """Find what the names of a test's records and summaries share: `ch7` for ch7_raw and ch7_StatisticByCycle."""
    words = re.findall(r"[^\W_]+", re.sub(r"_wb_\d+", "", name.casefold()))
    return " ".join(word for word in words if not _KINDS_OF_FILE.fullmatch(word))


def tidy_name(text: str) -> str:
    """Tidy a name from a table, so that another way of typing its spaces or accents gives the same cell."""
    visible = re.sub(r"\x1b\[[\d;]*m|[\0-\b\x0e-\x1b\x7f\u200b\u200e\u200f\ufeff]", "", text)
    return " ".join(unicodedata.normalize("NFC", visible).split())


def checked_cell_id(name: str, options: ReadOptions) -> str:
    """Give the user's --cell or else this name, and refuse one that cannot be a cell id."""
    if problem := cell_id_problem(cell_id := options.cell_id or name):
        raise FadecastError(f"it gives no cell id that can be used: {problem}. Give one with --cell.")
    return cell_id

import gzip
import re

import pytest

from fadecast.readers.text import delimited
from support.exports import (
    CYCLERS,
    assert_same,
    export_text,
    read,
    short_test,
    write,
)

TEST = short_test()


def _european(content):
    return re.sub(r"(?<![.\d])(\d+)\.(\d+)(?![.\d])", r"\1,\2", content.replace(",", ";"))


def _quoted(content):
    return re.sub(r"[^,\t\n]+", r'"\g<0>"', content)


WAYS_OF_SAVING = {
    "byte-order mark": lambda content: content.encode("utf-8-sig"),
    "UTF-16": lambda content: content.encode("utf-16"),
    "UTF-16 with no mark": lambda content: content.encode("utf-16-be"),
    "Windows": lambda content: content.replace("\n", "\r\n").encode("cp1252", "replace"),
    "Chinese Windows": lambda content: content.encode("gb18030"),
    "old Mac": lambda content: content.replace("\n", "\r"),
    "gzip": lambda content: gzip.compress(content.encode()),
    "semicolons and decimal commas": _european,
    "tabs": lambda content: content.replace(",", "\t"),
    "upper case": str.upper,
    "lower case": str.lower,
    "blank rows": lambda content: content.replace("\n", "\n\n,,\n  \n"),
    "title": lambda content: "Voltage and current of cell 7, by time\n\n" + content,
    "no last line break": str.rstrip,
    "typographic minus": lambda content: re.sub(r"(?<=[,\t])-", "−", content),
}


@pytest.mark.parametrize("way", WAYS_OF_SAVING)
def test_a_file_saved_another_way_gives_the_same_samples(tmp_path, way):
    for cycler in CYCLERS:
        assert_same(read(write(tmp_path / "a.csv", WAYS_OF_SAVING[way](export_text(cycler, TEST)))), TEST)


def test_quoted_fields_may_hold_separators_and_line_breaks(tmp_path):
    content = _quoted(export_text("Neware", TEST)).replace("Rest", "Rest, then\n1,2,3")
    assert_same(read(write(tmp_path / "a.csv", content)), TEST)


@pytest.mark.parametrize("cycler", ["Arbin", "Neware, layered", "Novonix"])
def test_blocks_of_any_size_give_the_same_samples(tmp_path, monkeypatch, cycler):
    long_test = short_test(700)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 1001)  # odd, so that it splits UTF-16 characters too
    assert_same(read(write(tmp_path / "a.csv", export_text(cycler, long_test).encode("utf-16"))), long_test)

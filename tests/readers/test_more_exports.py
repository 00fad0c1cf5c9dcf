"""Public files that were once refused or misread, against values that were worked out apart from the readers."""

import csv

import numpy as np
import pytest

from fadecast.errors import FadecastError
from support.data import DATA, data_folder
from support.exports import read, read_with_report

LIST = DATA / "more-exports/expected.tsv"
EXPECTED = list(csv.DictReader(LIST.read_text().splitlines(), delimiter="\t")) if LIST.exists() else [{"file": ""}]
OPTIONS = {"BID003": {"units": {"current": "A", "time": "s"}, "discharge_positive": True}}
# The list gives spans by elapsed time, and the readers go by the dates. The Faraday test was paused for 45 minutes.
DATES_AHEAD_S = {"faraday": 2731, "sic006": 6, "BTS85": -12, "arbin_example.res": 7, "3740_Charge1a": 1}
PROBES_C = {"wrong-probe--pec": (24.9, 25.7), "p492": (29.5877, 29.9742)}


def own(table, name, default):
    return next((value for part, value in table.items() if part in name), default)


@pytest.mark.parametrize("row", [row for row in EXPECTED if row.get("rows") != ""], ids=lambda row: row["file"][:40])
def test_each_file_gives_its_known_values(row):
    name = row["file"]
    samples = read(data_folder("more-exports") / name, **own(OPTIONS, name, {}))
    assert len(samples) == int(row["rows"])
    assert (np.diff(samples.time_s) >= 0).all()
    ahead_s = own(DATES_AHEAD_S, name, 0)
    assert np.ptp(samples.time_s) - ahead_s == pytest.approx(float(row["span_s"]), abs=0.5 if ahead_s else 0.002)
    for column in ("current_a", "voltage_v"):
        values, limits = getattr(samples, column), [float(row[f"{end}_{column}"]) for end in ("min", "max")]
        assert [values.min(), values.max()] == pytest.approx(limits, rel=1e-5)
    if limits_c := own(PROBES_C, name, None):
        assert (np.nanmin(samples.temperature_c), np.nanmax(samples.temperature_c)) == pytest.approx(limits_c)


def test_an_mpr_file_gives_what_its_text_twin_gives():
    twins = list(data_folder("more-exports").glob("biologic-mpr--*.mpt"))
    assert len(twins) == 2
    for path in twins:
        ours, theirs = read(path.with_suffix(".mpr")), read(path)
        for found, expected, step in zip(ours.columns, theirs.columns, (1e-3, 1e-9, 1e-6, 1), strict=True):
            np.testing.assert_allclose(found, expected, rtol=0, atol=step)


def test_a_lone_cycle_logged_as_positive_is_asked_about_and_warned_of():
    (path,) = data_folder("more-exports").glob("*BID003*")
    with pytest.raises(FadecastError, match=r"--unit time=s.*--unit current=A.*--discharge-positive"):
        read(path)
    assert "--discharge-positive" in read_with_report(path, units=OPTIONS["BID003"]["units"])[1].lines()[-1]

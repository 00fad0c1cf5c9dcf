"""`fadecast models fit-general`, which `make model` runs."""

import pandas as pd

from fadecast.model.general.parameters import from_bytes
from support.fade_curves import fading


def write_cells(folder, *lives):
    folder.mkdir(parents=True)
    for life in lives:
        curve = fading(life, seed=life)
        table = pd.DataFrame({"cycle": curve.age + 1, "capacity_ah": curve.percent / 100})
        table.to_csv(folder / f"{life}.csv", index=False)


def test_it_fits_to_the_sets_of_several_folders_but_for_the_families_left_out(make_site, tmp_path):
    site, listed, plain, file = make_site(), tmp_path / "listed", tmp_path / "plain", tmp_path / "general.json"
    write_cells(listed / "first", 100, 120)
    write_cells(listed / "second", 140, 160)
    (listed / "datasets.csv").write_text("dataset,family,score_at_percent\nfirst,a,80\nsecond,b,\n")
    write_cells(plain, 110, 130)
    command = "models", "fit-general", file, listed, plain
    assert "Choose from: a, b, plain." in site.run(*command, "--without", "c", status=2).stderr
    assert "two families" in site.run(*command, "--without", "a", "--without", "b", status=1).stderr
    assert not file.exists()
    nowhere = site.run("models", "fit-general", tmp_path / "no/general.json", listed, "--without", "c", status=1)
    assert "Cannot write" in nowhere.stderr  # before the folders are even read
    site.run(*command, "--without", "b")
    assert from_bytes(file.read_bytes()).families == ["a", "plain"]

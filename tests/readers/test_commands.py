"""import, convert and replay as a user calls them."""

import shlex
from operator import attrgetter

import pytest

from fadecast.readers import discovery
from fadecast.readers.text import delimited
from support.exports import START_S, assert_same, export_text, read, short_test, write

TEST = short_test()


@pytest.fixture
def site(make_site):
    """Its `call` returns a command's exit status, output and errors."""
    site = make_site()
    site.call = lambda *arguments: attrgetter("returncode", "stdout", "stderr")(site.run(*arguments, status=None))
    return site


def test_one_bad_file_does_not_stop_a_folder(site, tmp_path):
    write(tmp_path / "a.csv", "nothing to see\x1b[2J, here\n")
    write(tmp_path / "b.txt", export_text("Maccor", TEST))
    status, out, errors = site.call("import", tmp_path)
    assert status == 1
    assert "a.csv" in errors and "\x1b" not in errors
    assert "cell b, Maccor, 60 samples" in out
    assert "corrected: current made negative where State says discharge (20 rows)" in out
    assert site.sample_count() == 60
    assert "b: 0 new samples stored" in site.call("import", tmp_path / "b.txt")[1]


def test_a_file_that_fails_midway_says_how_much_was_stored(site, tmp_path, monkeypatch):
    monkeypatch.setattr(discovery, "CHUNK_ROWS", 50)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 1000)
    rows = "".join(f"{'ab'[n > 300]},{n},1,3.3\n" for n in range(400))
    status, _, errors = site.call("import", write(tmp_path / "a.csv", "Cell,t/s,I/A,U/V\n" + rows))
    assert status == 1
    assert 0 < site.sample_count() <= 301
    assert f"Only its first {site.sample_count()} samples were stored" in errors


def test_until_day_counts_from_the_cells_first_sample_in_any_file(site, tmp_path):
    test = short_test(step_s=3600.0)
    late = write(tmp_path / "late.csv", export_text("Arbin", test[20:]))
    early = write(tmp_path / "early.csv", export_text("Arbin", test[:20]))
    assert site.call("import", late, early, "--cell", "a", "--until-day", "1.5")[0] == 0
    assert site.sample_count() == 37


def test_a_second_undated_test_is_not_stored_on_top_of_the_first(site, tmp_path):
    first, second = (write(tmp_path / f"a.{v}.csv", f"t/s,I/A,U/V\n0,1,3.{v}\n5,1,3.4\n9,1,3.{v}\n") for v in "12")
    assert [site.call("import", first)[0] for _ in range(2)] == [0, 0]
    status, _, errors = site.call("import", second)
    assert status == 1 and "--start" in errors
    assert site.call("import", second, "--start", "2000-01-02")[0] == 0
    assert site.sample_count() == 6


def test_convert_prints_only_samples_and_puts_its_notes_on_standard_error(site, tmp_path):
    path = write(tmp_path / "a.txt", export_text("Maccor", short_test(start_s=START_S + 7200)))
    status, out, errors = site.call("convert", path, "--timezone", "Europe/Oslo")
    assert status == 0 and "Maccor, 60 samples" in errors
    assert out.startswith("Test Time / s,Voltage / V,Current / A,")
    assert_same(read(write(tmp_path / "b.csv", out)), TEST)


def test_export_then_import_stores_nothing_new(site, tmp_path):
    site.call("import", write(tmp_path / "a.csv", export_text("Novonix", TEST)))
    exported = write(tmp_path / "a.bdf.csv", site.call("export", "a")[1])
    assert "a: 0 new samples stored" in site.call("import", exported)[1]


@pytest.mark.parametrize(
    "wrong",
    [
        ("--timezone", "Mars/Olympus"),
        ("--start", "03/05/24"),
        ("--unit", "current=V"),
        ("--column", "colour=red"),
        ("--date-order", "soon"),
        ("--until-day", "nan"),
        ("--cell", " "),
        ("--speed", "0"),
        ("missing.csv",),
    ],
)
def test_a_wrong_call_exits_2_and_names_the_culprit(site, tmp_path, wrong):
    status, _, errors = site.call("replay", write(tmp_path / "a.csv", export_text("Arbin", TEST)), *wrong)
    assert status == 2 and wrong[0] in errors


def test_a_command_that_needs_samples_points_a_capacity_table_to_import(site, tmp_path):
    (folder := tmp_path / "in").mkdir()
    path = write(folder / "a.csv", "cycle,capacity_ah\n1,2.0\n2,1.9\n")
    site.start()
    for command in (("convert", path), ("replay", path), ("follow", folder, "--once")):
        status, _, errors = site.call(*command)
        assert status == 1 and "holds no samples" in errors and "fadecast import" in errors


def test_the_settings_keep_options_for_a_pattern_and_the_command_line_wins(site, tmp_path):
    settings = write(
        tmp_path / "kept.toml",
        '[[files]]\npattern = "*.log"\ndischarge_positive = true\n[[files]]\npattern = "RIG*.txt"\n'
        'start = 2024-05-21T01:00:00\ntimezone = "Europe/Oslo"\ncolumns = { current = "load" }\n'
        'units = { current = "mA", time = "s" }\n',
    )
    path = write(tmp_path / "rig2.txt", "time,load,voltage\n1,500,3.3\n")
    for more, amperes in (((), 0.5), (("--unit", "current=A"), 500.0)):
        out = site.call("--config", settings, "convert", path, *more)[1]
        assert out.splitlines()[1] == f"0.0,3.3,{amperes},{START_S - 24 * 3600 - 50 * 60 + 1},"
    write(settings, '[[files]]\npattern = "*"\nunits = { current = "V" }\n')
    status, _, errors = site.call("--config", settings, "convert", path)
    assert status == 2 and "files.0" in errors and "mA" in errors


def test_a_dry_run_shows_each_cell_and_stores_nothing_and_its_command_then_works(site, tmp_path):
    write(tmp_path / "a.csv", export_text("Arbin", TEST))
    write(tmp_path / "b.csv", "cell,cycle,Capacity (mAh),Salt\nA1,1,2000,LiFSI\nA1,2,1900,LiFSI\n")
    write(tmp_path / "odd one.csv", "n,the result\n1,2.01\n2,1.99\n3,1.95\n")
    status, out, errors = site.call("import", tmp_path, "--dry-run", "--timezone", "Europe/Oslo")
    assert "cell a: 60 samples" in out and "current from 'Current(A)' in A" in out
    assert "cell A1: 2 capacities, from 2 to 1.9 Ah, Salt=LiFSI" in out
    assert status == 1 and not list(site.folder.glob("*.db"))
    command = shlex.split(errors.partition("run: ")[2].splitlines()[0])
    command.remove("--dry-run")
    assert "Europe/Oslo" in command and "3 new capacities" in site.call(*command[1:])[1]


def test_the_offered_command_keeps_to_the_same_lab(site, tmp_path):
    config, table = write(tmp_path / "other.toml", ""), write(tmp_path / "a.csv", "n,y\n1,2.01\n2,1.99\n3,1.95\n")
    assert (
        f"run: fadecast --config {config} import --dry-run"
        in site.call("--config", config, "import", table, "--dry-run")[2]
    )


def test_a_dry_run_refuses_the_tables_that_the_import_would(site, tmp_path):
    paths = [write(tmp_path / f"{ah}.csv", f"cycle,capacity_ah\n1,{ah}\n2,{ah}\n") for ah in (1, 2)]
    for words in ([*paths, "--cell", "x"], [paths[0], "--until-day", "5"]):
        assert site.call("import", *words, "--dry-run")[0] and site.call("import", *words)[0]


def test_names_that_a_dot_makes_one_are_kept_apart_by_the_option_that_is_named(site, tmp_path):
    write(tmp_path / "cut_4.1V.csv", export_text("Arbin", TEST))
    write(tmp_path / "cut_4.2V.csv", export_text("Arbin", short_test(start_s=START_S + 360)))
    assert "first dot, and --whole-names" in site.call("import", tmp_path, "--dry-run")[2]
    out = site.call("import", tmp_path, "--dry-run", "--whole-names")[1]
    assert "cell cut_4.1V: 60" in out and "cell cut_4.2V: 60" in out

import pytest

from fadecast.errors import UsageError
from fadecast.lab.settings_check import unreachable_type_notes
from fadecast.settings import Settings, load_settings
from support.data import PROJECT

TYPE = "nominal_capacity_ah = 2\nmin_voltage = 2.5\nmax_voltage = 4.2\n"


@pytest.fixture
def read(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "config.toml").write_text(text, encoding=encoding)
        return load_settings(tmp_path / "config.toml")

    return write_and_load


def test_the_example_file_holds_the_defaults():
    assert load_settings(PROJECT / "config.toml") == Settings()


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("[mqtt]\nprot = 1", "mqtt.prot is not a setting; did you mean port"),
        ("[mqtt]\nport = 70000", "mqtt.port"),
        ('[mqtt]\nembedded = "no"', "mqtt.embedded"),
        ('[mqtt]\npassword = "hunter2"', "did you mean password_file"),
        ('[[mqtt.sources]]\ntimezone = "Mars"', "mqtt.sources.0.timezone"),
        ('[[mqtt.sources]]\ntopic = "lab/#"', "cell_field"),
        ('[cell_types.a]\neol_reference = "nominal"', "cell_types.a: .* needs nominal_capacity_ah"),
        ("[cell_types.a]\nmin_voltage = 4\nmax_voltage = 2", "cell_types.a: min_voltage must be below"),
        (f"[cell_types.a]\n{TYPE}eol_fraction = 80", "cell_types.a.eol_fraction"),
        (f"[cell_types.a]\n{TYPE}eol_fraction = nan", "cell_types.a.eol_fraction"),
        ("[web\n", "line 1"),
    ],
)
def test_a_wrong_setting_names_its_key_and_no_secret(read, text, wanted):
    with pytest.raises(UsageError, match=wanted) as caught:
        read(text)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_notepad_is_read(read, encoding):
    assert read("# °C\r\n[web]\r\nport = 9", encoding).web.port == 9


def test_the_first_matching_type_wins(read):
    settings = read(f'[cell_types.z]\ncells = ["a*", "ch[1]"]\n{TYPE}[cell_types.y]\ncells = ["ab*", "b?"]\n{TYPE}')
    assert [settings.type_of(name) for name in ("ab", "b1", "ch[1]", "c")] == ["z", "y", "z", None]


@pytest.mark.parametrize(
    ("first", "second", "hidden"),
    [
        ("*", "rack2-*", True),
        ("rack?-*", "rack2-*", True),
        ("a*", "ab", True),
        ("b?", "b*", False),
        ("a1", "a?", False),
    ],
)
def test_an_entry_that_can_never_match_is_pointed_out(read, first, second, hidden):
    settings = read(f'[cell_types.z]\ncells = ["{first}"]\n[cell_types.y]\ncells = ["{second}"]')
    assert ["cell_types.y can never match" in note for note in unreachable_type_notes(settings)] == [True] * hidden


def test_an_entry_added_to_the_example_file_takes_its_cells(read):
    settings = read((PROJECT / "config.toml").read_text("utf-8") + f'[cell_types.own]\ncells = ["r*"]\n{TYPE}')
    assert settings.type_of("r1") == "own" and not unreachable_type_notes(settings)

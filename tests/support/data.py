"""Other people's data, which is not part of the project. Tests that need it skip where it is absent."""

import os
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("FADECAST_TEST_DATA", PROJECT / "../shared/data")).resolve()


def data_folder(name):
    if not (DATA / name).is_dir():
        pytest.skip(f"FADECAST_TEST_DATA has no {name}/ folder")
    return DATA / name

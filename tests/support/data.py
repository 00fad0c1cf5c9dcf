"""Other people's data, which is not part of the project. Tests that need it skip where it is absent."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

PROJECT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("FADECAST_TEST_DATA", PROJECT / "../shared/data")).resolve()
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fadecast-tests"


def data_folder(name):
    if not (DATA / name).is_dir():
        pytest.skip(f"FADECAST_TEST_DATA has no {name}/ folder")
    return DATA / name


def matr_folder(*cells):
    """A folder with these Severson and Attia cells (default: all), built once and kept outside the project.

    It has `<cell>.bdf.parquet`, `truth/<cell>.csv` and `truth/lives.csv`.
    """
    source, builder = data_folder("matr"), DATA.parent / "tools/build_matr.py"
    if not builder.exists():
        pytest.skip(f"{builder} is absent")
    content = builder.read_bytes() + (source / "cells.csv").read_bytes() + " ".join(sorted(cells)).encode()
    folder = CACHE / hashlib.sha256(content).hexdigest()[:16]
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not (folder / "truth/lives.csv").exists():  # the builder writes it last
            subprocess.run([sys.executable, builder, folder, *cells, "--source", source], check=True)
    return folder

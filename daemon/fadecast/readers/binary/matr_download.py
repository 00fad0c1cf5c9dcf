"""Fetching the original Severson and Attia batch files."""

from collections.abc import Callable
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.request import Request, urlopen

import h5py

from fadecast.errors import FadecastError

_FILE_IDS = {  # at data.matr.io, by the batch's first day
    "2017-05-12": "5c86c0b5fa2ede00015ddf66",
    "2017-06-30": "5c86bf13fa2ede00015ddd82",
    "2018-04-12": "5c86bd64fa2ede00015ddbb2",
    "2019-01-24": "5dcef152110002c7215b2c90",
}
_TIMEOUT_S = 30.0
_BLOCK_BYTES = 1 << 16

OnProgress = Callable[[int, int | None], None]  # bytes so far, and in all if the server says


def batch_path(folder: Path, day: str) -> Path:
    """Give the path of a batch file under the name that it is published with."""
    return folder / f"{day}_batchdata_updated_struct_errorcorrect.mat"


def download_batch(site: str, day: str, folder: Path, on_progress: OnProgress) -> Path:
    """Fetch one batch, going on from any earlier attempt. The file gets its name only once it is whole."""
    target = batch_path(folder, day)
    partial = target.with_name(target.name + ".part")
    url = f"{site.rstrip('/')}/1/api/v1/file/{_FILE_IDS[day]}/download"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _fetch(url, partial, on_progress)
        if not _opens(partial):
            partial.unlink()
            raise FadecastError(
                f"{url} did not send a whole MATLAB 7.3 file. Try again, or save it from a browser as {target}."
            )
        return partial.replace(target)
    except HTTPError as error:
        raise FadecastError(
            f"{url} answered {error.code} {error.reason}. Try later, or save it from a browser as {target}."
        ) from None
    except URLError as error:
        raise FadecastError(
            f"Cannot reach {site} ({error.reason}). If this machine is offline, fetch {url} on another "
            f"and save it as {target}. Behind a proxy, set HTTPS_PROXY."
        ) from None
    except (OSError, HTTPException) as error:
        raise FadecastError(
            f"The download of {target} stopped ({error}). Run the same command again to go on from there."
        ) from None


def _fetch(url: str, partial: Path, on_progress: OnProgress) -> None:
    done = partial.stat().st_size if partial.exists() else 0
    request = Request(url, headers={"User-Agent": "fadecast"} | ({"Range": f"bytes={done}-"} if done else {}))
    try:
        response = urlopen(request, timeout=_TIMEOUT_S)
    except HTTPError as error:
        if done and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # Nothing was left to fetch.
        raise
    if response.status != HTTPStatus.PARTIAL_CONTENT:
        done = 0  # This server cannot resume.
    total = None if response.length is None else done + response.length
    with response, partial.open("ab" if done else "wb") as file:
        while data := response.read1(_BLOCK_BYTES):
            done += file.write(data)
            on_progress(done, total)
    if total is not None and done < total:
        raise ConnectionError(f"the connection closed after {done:,} of {total:,} bytes")


def _opens(path: Path) -> bool:
    """Tell whether it is a whole HDF5 file. HDF5 records its own length, so one that is cut short fails."""
    try:
        h5py.File(path).close()
    except OSError:
        return False
    return True

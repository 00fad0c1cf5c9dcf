"""The original data set, on files written here in its documented layout, and a server on loopback."""

import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import h5py
import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.readers import ReadOptions
from fadecast.readers.binary.matr_download import batch_path, download_batch
from fadecast.samples import join_samples
from support.exports import assert_same, read_cells, short_test, write, write_batch
from support.processes import free_port

FIRST_DAY, FIRST_DAY_S = "2017-05-12", 1_494_547_200.0
LIFE = short_test(61, FIRST_DAY_S)
CYCLES = [LIFE[:21], LIFE[20:41], LIFE[40:]]  # each begins at the instant the last one ends


def cells_in(path, **options):
    cells = {name: join_samples(list(chunks)) for name, chunks in read_cells(path, ReadOptions(**options))}
    return {name: samples for name, samples in cells.items() if len(samples)}


def test_minutes_and_c_rates_become_one_clock_and_amperes(tmp_path):
    cells = cells_in(write_batch(batch_path(tmp_path, FIRST_DAY), [[None, *CYCLES], CYCLES[:1]]))
    assert list(cells) == ["b1c0", "b1c1"]
    assert_same(cells["b1c0"], join_samples(CYCLES))


def test_known_bad_cells_are_left_out_unless_asked_for(tmp_path):
    path = write_batch(batch_path(tmp_path, "2018-04-12"), [CYCLES[:1]] * 4)
    assert list(cells_in(path)) == ["b3c0", "b3c1", "b3c3"]
    assert list(cells_in(path, all_cells=True)) == ["b3c0", "b3c1", "b3c2", "b3c3"]


def test_a_continued_cell_is_joined_to_its_first_part_and_never_taken_for_a_young_one(tmp_path):
    second = write_batch(batch_path(tmp_path, "2017-06-30"), [CYCLES[:1]] * 7 + [CYCLES[2:]])
    assert list(cells_in(second)) == [f"b2c{n}" for n in range(7)]
    write_batch(batch_path(tmp_path, FIRST_DAY), [CYCLES[:2]])
    assert_same(cells_in(tmp_path)["b1c0"], join_samples(CYCLES))
    assert_same(cells_in(second)["b1c0"], CYCLES[2])


def test_a_renamed_batch_is_known_by_the_date_inside_it(tmp_path):
    path = write_batch(tmp_path / "mine.mat", [CYCLES])
    assert list(cells_in(path)) == ["mine-c0"]
    with h5py.File(path, "r+") as file:
        file["batch_date"] = np.array([[ord(letter)] for letter in "2019-01-24"], np.uint16)
    assert list(cells_in(path)) == ["b4c0"]


def test_a_cycle_with_no_thermocouple_is_kept(tmp_path):
    cycle = replace(CYCLES[0], temperature_c=np.zeros(2))
    cells = cells_in(write_batch(batch_path(tmp_path, FIRST_DAY), [[cycle]]))
    assert_same(cells["b1c0"], replace(cycle, temperature_c=np.full(21, np.nan)))


def test_a_batch_that_is_cut_short_is_refused(tmp_path):
    path = write_batch(batch_path(tmp_path, FIRST_DAY), [CYCLES])
    with pytest.raises(FadecastError, match="cut short"):
        cells_in(write(path, path.read_bytes()[:-500]))


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, asked = self.server, self.headers.get("Range")
        server.requests.append((self.path, asked))
        start = int(asked[6:-1]) if asked and server.can_resume else 0
        self.send_response(server.status or (416 if start >= len(server.body) else 206 if start else 200))
        self.send_header("Content-Length", len(server.body) - start)
        self.end_headers()
        self.wfile.write(server.body[start : server.cut_at])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body = write_batch(tmp_path / "served", [CYCLES]).read_bytes()
        server.requests, server.can_resume, server.cut_at, server.status = [], True, None, None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("can_resume", [True, False])
def test_a_broken_download_goes_on_where_it_stopped(tmp_path, server, can_resume):
    server.cut_at, server.can_resume, progress = 3000, can_resume, []
    with pytest.raises(FadecastError, match="same command again"):
        download_batch(server.url, FIRST_DAY, tmp_path, lambda *_: None)
    assert not batch_path(tmp_path, FIRST_DAY).exists()
    server.cut_at = None
    path = download_batch(server.url, FIRST_DAY, tmp_path, lambda *counts: progress.append(counts))
    assert path.read_bytes() == server.body
    assert server.requests[-1] == ("/1/api/v1/file/5c86c0b5fa2ede00015ddf66/download", "bytes=3000-")
    assert progress[-1] == (len(server.body), len(server.body))


def test_a_download_killed_just_before_its_end_is_completed(tmp_path, server):
    write(batch_path(tmp_path, FIRST_DAY).with_suffix(".mat.part"), server.body)
    assert download_batch(server.url, FIRST_DAY, tmp_path, lambda *_: None).read_bytes() == server.body


@pytest.mark.parametrize(("status", "cause"), [(200, "did not send a whole MATLAB"), (404, "answered 404")])
def test_a_web_page_is_not_taken_for_the_data(tmp_path, server, status, cause):
    server.body, server.status = b"<html>Please sign in</html>", status
    with pytest.raises(FadecastError, match=cause):
        download_batch(server.url, FIRST_DAY, tmp_path / "matr", lambda *_: None)
    assert not list((tmp_path / "matr").iterdir())


def test_download_then_import_and_a_clear_message_when_offline(make_site, server):
    site = make_site()
    offline = site.run("download", "matr", "--site", f"http://127.0.0.1:{free_port()}", status=1)
    assert "If this machine is offline" in offline.stderr
    for _ in range(2):
        site.run("download", "matr", "--batch", "b1", "--site", server.url)
    assert len(server.requests) == 1
    site.run("import", "matr")
    assert site.sql("SELECT cell_id, sample_count FROM cell_status") == [{"cell_id": "b1c0", "sample_count": 61}]

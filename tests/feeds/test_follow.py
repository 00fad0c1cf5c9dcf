"""A file grows, is replaced and is cut mid-line, while follow and the broker come and go."""

import subprocess

import pytest

from fadecast.feeds.follow import Follower
from fadecast.ingest.publisher import Publisher
from fadecast.lab.queries.samples import all_samples
from fadecast.readers import ReadOptions
from fadecast.samples import join_samples
from fadecast.workspace import open_lab
from support.binaries import write_mpr
from support.exports import CYCLERS, START_S, assert_same, export_text, read, short_test, write, write_workbook
from support.processes import Site, wait_for


def stored(site, cell_id):
    with open_lab(site.settings) as lab:
        return join_samples(list(all_samples(lab, cell_id)))


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def test_each_row_arrives_once_through_kills_and_a_broker_outage(make_site, tmp_path):
    site, test, path = make_site().start(), short_test(6000), tmp_path / "ch7.070"
    content = export_text("Maccor", test).encode()
    cuts = [len(content) * n // 6 - 25 * (0 < n < 6) for n in range(7)]
    for turn in range(6):
        with subprocess.Popen(site.command("follow", tmp_path, "--every", "0.05"), stderr=subprocess.DEVNULL) as follow:
            try:
                middle = (cuts[turn] + cuts[turn + 1]) // 2
                append(path, content[cuts[turn] : middle])
                wait_for(lambda: site.sample_count() >= path.read_bytes().count(b"\n") - 2)
                if turn == 5:
                    site.stop()  # and its broker with it
                append(path, content[middle : cuts[turn + 1]])
                if turn == 5:
                    site.start()
                    wait_for(lambda: site.sample_count() >= len(test))
            finally:
                follow.kill()
    assert_same(stored(site, "ch7"), test)
    assert "ch7: 0 new samples stored" in site.run("import", path).stdout


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("daemon"))
    try:
        yield site.start()
    finally:
        site.kill()


class CountingPublisher(Publisher):
    rows = 0

    def send(self, cell_id, samples):
        self.rows += len(samples)
        super().send(cell_id, samples)


@pytest.fixture
def follow(daemon, tmp_path):
    """Starts a follower of the test's folder. They share `said` and the count of rows sent."""
    with CountingPublisher(daemon.settings.mqtt) as publisher:

        def start(quiet_s=3600):  # However slow the machine, no file comes to rest unless the test says so.
            return Follower(tmp_path, ReadOptions(), publisher, "here", tmp_path / ".state", start.said.append, quiet_s)

        start.said, start.publisher = [], publisher
        yield start


def expect(daemon, cell_id, samples):
    query = "SELECT 1 FROM cell_status WHERE cell_id = ? AND sample_count >= ?"
    wait_for(lambda: daemon.sql(query, cell_id, len(samples)))
    assert_same(stored(daemon, cell_id), samples)


def test_every_format_written_a_few_bytes_at_a_time_gives_the_samples_of_the_finished_file(daemon, follow, tmp_path):
    follower, test = follow(), short_test(30)
    contents = {tmp_path / f"{cycler}.txt": export_text(cycler, test).encode("utf-16") for cycler in CYCLERS}
    for at in range(0, max(map(len, contents.values())), 151):
        for path, content in contents.items():
            append(path, content[at : at + 151])
        follower.poll()
    assert follow.publisher.rows == len(test) * len(CYCLERS)
    for path in contents:
        expect(daemon, path.stem, read(path))


def test_a_restart_sends_only_what_is_new(daemon, follow, tmp_path):
    test = short_test()
    for rows in (40, 60):
        write(tmp_path / "resumed.csv", export_text("Neware", test[:rows]))
        follower = follow()
        while follower.poll():
            pass
        assert follow.publisher.rows == rows
    expect(daemon, "resumed", test)


def test_a_position_that_a_release_saved_still_holds(follow, tmp_path):
    write(tmp_path / ".state", '{"old.csv": [48, "a160ac3a5ab7990f9c6c5225b56551fd5682ff630d67a219c700721e9e075184"]}')
    write(tmp_path / "old.csv", "Date,Time/s,I/A,U/V\n2024-05-21 10:00:00,0,1,3.3\n2024-05-21 10:00:09,9,1,3.4\n")
    follower = follow()
    while follower.poll():
        pass
    assert follow.publisher.rows == 1


@pytest.mark.parametrize("rows", [20, 30, 40])
@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_replaced_file_is_read_from_its_start(daemon, follow, tmp_path, rows, is_restarted):
    follower, test, name = follow(), short_test(30 + rows), f"replaced-{rows}-{is_restarted}"
    write(tmp_path / f"{name}.csv", export_text("Arbin", test[:30]))
    follower.poll()
    write(tmp_path / "next.tmp", export_text("Arbin", test[30:])).replace(tmp_path / f"{name}.csv")
    (follow() if is_restarted else follower).poll()
    expect(daemon, name, test)


def test_a_last_line_with_no_line_break_is_sent_once_it_is_whole_and_at_rest(daemon, follow, tmp_path):
    test = short_test(10)
    content = export_text("Battery Archive", test).rstrip()
    follower = follow(quiet_s=0)
    write(tmp_path / "unended.csv", content[:-3])
    follower.poll()
    assert follow.publisher.rows == 9
    append(tmp_path / "unended.csv", content[-3:].encode())
    follower.poll()
    expect(daemon, "unended", test)


def test_an_ambiguous_file_waits_for_midnight_and_holds_up_no_other(daemon, follow, tmp_path):
    follower, path = follow(), write(tmp_path / "waits.csv", "Date,I/A,U/V\n03/05/2024 23:59:50,1,3.3\n")
    write(tmp_path / "other.csv", export_text("Arbin", short_test(start_s=START_S)))
    for _ in range(2):
        follower.poll()
    assert follow.publisher.rows == 60
    assert sum("--date-order" in line for line in follow.said) == 1
    append(path, b"04/05/2024 00:00:00,1,3.3\n")
    follower.poll()
    expect(daemon, "waits", read(path, date_order="dmy"))


def _write_book(path, samples):
    write_workbook(path, {"a": [line.split(",") for line in export_text("Arbin", samples).splitlines()]})


@pytest.mark.parametrize(("name", "save"), [("book.xlsx", _write_book), ("binary.mpr", write_mpr)])
def test_a_file_that_is_rewritten_whole_sends_each_row_once(daemon, follow, tmp_path, name, save):
    (folder := tmp_path / "rig").mkdir()
    follower, test, path = follow(quiet_s=0), short_test(), folder / name
    for rows in (20, 40, 60):
        save(path, test[:rows])
        whole = path.read_bytes()
        for content in (whole[: len(whole) // 2], whole):  # it is also seen half written
            write(path, content)
            follower.poll()
        assert follow.publisher.rows == rows and not follower.problems
        follower = follow(quiet_s=0) if rows == 40 else follower
    expect(daemon, path.stem, read(path))
    save(path, short_test(70, start_s=START_S + 9000))
    follower.poll()
    assert follow.publisher.rows == 130


def test_what_is_not_followed_is_named_once(follow, tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        write(tmp_path / folder / "twin.csv", export_text("Arbin", short_test()))
    write(tmp_path / "fade.csv", "cycle,capacity_ah\n1,2.0\n2,1.9\n")
    write_mpr(tmp_path / "running.mpr", short_test(), is_finished=False)
    follower = follow(quiet_s=0)
    for _ in range(2):
        follower.poll()
    assert follow.publisher.rows == 60
    for words in ("fade.csv: passed over", "b/twin.csv: a/twin.csv is cell twin", "running.mpr: waiting"):
        assert sum(line.startswith(words) for line in follow.said) == 1

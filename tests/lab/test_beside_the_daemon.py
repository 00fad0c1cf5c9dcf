"""Imports and their undoing, on a cell that a real daemon is receiving meanwhile."""

from concurrent.futures import ThreadPoolExecutor

import fadecast
from support.cycles import draw, fading, write_parquet

CELL = draw(fading(1.05, 1.0, 24), step_s=120)


def test_no_live_sample_is_lost(make_site):
    site, live = make_site().start(), CELL[::2]
    path = write_parquet(site.folder / "c.parquet", CELL)

    def log():
        with site.publisher() as publisher:
            for at in range(0, len(live), 8):
                publisher.send("c", live[at : at + 8])
                publisher.flush()

    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(log)
        for number in (1, 2, 3):
            site.run("import", path)
            site.run("imports", "undo", number)
        sending.result()
    site.settle(len(live))
    with fadecast.open(site.database) as lab:
        assert lab.samples("c")["voltage_v"].tolist() == live.voltage_v.tolist()
        assert lab.status()["sample_count"].tolist() == [len(live)]
    assert "Traceback" not in site.log()

"""Training's time and memory with ten times the rows, on simulated cells."""

import time
import tracemalloc

from fadecast.model.piecewise.options import Options
from fadecast.simulation.cycling import fleet
from fadecast.training.piecewise import train
from support.cycles import SPEC
from support.fleets import record_from
from support.measures import print_machine, report


def cost(records):
    began_s = time.process_time()
    train(records, SPEC, Options())
    seconds = time.process_time() - began_s
    tracemalloc.start()
    train(records, SPEC, Options())
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return sum(len(record.history) for record in records), seconds, peak_mb


def main():
    print_machine()
    records = [record_from(cell, name=str(n)) for n, cell in enumerate(fleet(300))]
    train(records[:3], SPEC, Options())  # so that imports are not timed
    (rows, seconds, peak_mb), (more_rows, more_s, more_mb) = cost(records[:30]), cost(records)
    sizes = f"for {more_rows:,} windows against {rows:,}"
    report("Training time", f"{more_s:.1f} s against {seconds:.1f} s, {sizes}", more_s / seconds, at_most=15)
    report("Training memory", f"{more_mb:.0f} MB against {peak_mb:.0f} MB, {sizes}", more_mb / peak_mb, at_most=15)


if __name__ == "__main__":
    main()

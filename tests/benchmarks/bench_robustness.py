"""How far differences in logging move held-out forecasts, for the LFP cells in a folder of Parquet files."""

import sys
from pathlib import Path

import numpy as np

from fadecast.model.piecewise.options import Options
from fadecast.training.piecewise import split_into_folds, train
from support.cycles import SPEC
from support.fleets import DISTURBANCES, moves_percent
from support.measures import report
from support.recorded import samples_of
from support.records import record_of


def main(files):
    records = [record_of(file.name, samples_of(file), SPEC) for file in files]
    moves = {name: [] for name in DISTURBANCES}
    for fold in split_into_folds(len(files), 5, seed=0):
        model = train([record for at, record in enumerate(records) if at not in fold], SPEC, Options())
        for at in fold:
            samples = samples_of(files[at])
            for name, (disturb, _) in DISTURBANCES.items():
                moves[name].append(moves_percent(model, records[at], record_of("c", disturb(samples), SPEC)))
    for name, (_, limit_percent) in DISTURBANCES.items():
        stages = " / ".join(f"{move:.2f}" for move in np.median(moves[name], axis=0))
        measured = f"by stage {stages}; 95th percentile {np.percentile(moves[name], 95):.1f}"
        report(f"Median move in % of life, {name}", measured, np.median(moves[name]), at_most=limit_percent)


if __name__ == "__main__":
    main(sorted(Path(sys.argv[1]).glob("*.parquet")))

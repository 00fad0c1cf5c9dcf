"""Live errors as a lab's finished cells grow in number: piecewise alone, general alone, and as the daemon blends them.

    lab_sizes.py CONFIG TYPE MODEL

CONFIG is that of a lab with at least 70 finished cells of TYPE. MODEL is a general model that has not seen their
family, from `fadecast models fit-general --without`.
"""

import sys
from collections import defaultdict
from pathlib import Path
from unittest.mock import patch

import numpy as np
from msgspec.structs import replace

from fadecast.lab.models.evaluation import load_evaluation
from fadecast.model.general import forecast as general
from fadecast.model.general import parameters
from fadecast.model.life import fingerprint, life_days
from fadecast.settings import load_settings
from fadecast.training.peer_pool import PeerPool
from fadecast.training.piecewise import MIN_FINISHED, train
from fadecast.training.scoring import SHARES, score_cell, summarise
from fadecast.workspace import open_lab

SIZES, LABS, HELD_OUT = (2, 3, 5, 10, 20, 40), 5, 30


def main(config, type_name):
    with open_lab(load_settings(config)) as lab:
        evaluation = load_evaluation(lab, type_name, 0)
    spec, outcomes, shares = evaluation.spec, defaultdict(list), defaultdict(list)
    cells = sorted((record for record in evaluation.records if life_days(record, spec)), key=fingerprint)
    pool = PeerPool({record.cell_id: record.history.health.curve for record in cells})
    for seed in range(LABS):
        drawn = [cells[at] for at in np.random.default_rng(seed).permutation(len(cells))]
        for size in SIZES:
            finished, models = drawn[HELD_OUT : HELD_OUT + size], {"general": None}
            if size >= MIN_FINISHED:
                model = train(finished, spec, evaluation.options)
                models |= {"piecewise": replace(model, scores={}), "blend": model}
                shares[size].append(model.general_share)
            peers = pool.peers([record.cell_id for record in finished])
            for name, model in models.items():
                outcomes[size, name] += [
                    o for record in drawn[:HELD_OUT] for o in score_cell(model, record, spec, peers)
                ]
    print("Median error, median width of the 90 % interval (how often it held), in %; then the mean error of all.")
    for (size, name), own in outcomes.items():
        table = summarise(own)
        entries = ["{eol_median:.1f}, {width_median:.0f} ({coverage:.0f})".format(**table[stage]) for stage in SHARES]
        mean = np.mean([table[stage]["eol_mean"] for stage in SHARES])
        print(f"| {size} | {name} | {' | '.join(entries)} | {mean:.1f} |", shares[size] if name == "blend" else "")


if __name__ == "__main__":
    with patch.object(general, "shipped", return_value=parameters.from_bytes(Path(sys.argv[3]).read_bytes())):
        main(Path(sys.argv[1]), sys.argv[2])

"""Live forecasts from the raw samples of the measured CALCE, NASA and K2 cells, each with the others of its kind.

    measured_cells.py MODEL

MODEL is a general model that has not seen their families: `fadecast models fit-general --without calce`.
"""

import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

from fadecast.lab.models.evaluation import load_evaluation
from fadecast.model.general import forecast as general
from fadecast.model.general import parameters
from fadecast.model.life import life_days
from fadecast.training.scoring import SHARES, score_cell, summarise
from fadecast.workspace import open_lab
from support.data import DATA
from support.labs import load, settings_for
from support.recorded import samples_of

KINDS = {
    "CALCE": {"cells": ["CS2*"], "nominal_capacity_ah": 1.1, "min_voltage": 2.7, "max_voltage": 4.2},
    "NASA": {"cells": ["B00*"], "nominal_capacity_ah": 2.0, "min_voltage": 2.7, "max_voltage": 4.2},
    "K2": {"cells": ["K2*"], "min_voltage": 2.0, "max_voltage": 4.1},
}


def outcomes_of(evaluation):
    """Of each finished cell: alone, and as the daemon would forecast it after the others."""
    ended = [record for record in evaluation.records if life_days(record, evaluation.spec)]
    print(f"{evaluation.type_name}: {len(ended)} of {len(evaluation.records)} usable cells end")
    alone = [one for record in ended for one in score_cell(None, record, evaluation.spec)]
    if len(ended) < 2:
        return alone, alone
    found, _ = evaluation.live(len(ended), lambda _: None)
    return alone, found.by_model or found.by_general


def print_table(title, outcomes):
    print(f"\n| {title} | Life, days on test | {' | '.join(SHARES)} |")
    for name in sorted({one.cell_id for one in outcomes}):
        own = [one for one in outcomes if one.cell_id == name and one.stage in SHARES]
        entries = [
            f"{100 * (o.forecast_days / o.life_days - 1):+.0f}, {o.width:.0f}{'' if o.held else ' *'}" for o in own
        ]
        print(f"| {name} | {own[0].life_days:.1f} | {' | '.join(entries)} |")
    table = summarise(outcomes)
    entries = ["{eol_median:.1f}, {width_median:.0f} ({coverage:.0f})".format(**table[stage]) for stage in SHARES]
    print(f"| Median | | {' | '.join(entries)} |")


def main(model_file):
    model = parameters.from_bytes(model_file.read_bytes())
    if "calce" in model.families:
        sys.exit(__doc__)
    with (
        tempfile.TemporaryDirectory() as folder,
        open_lab(settings_for(f"sqlite:///{folder}/lab.db", cell_types=KINDS)) as lab,
        patch.object(general, "shipped", lambda: model),
    ):
        for file in sorted(file for name in ("calce", "nasa", "measured") for file in (DATA / name).glob("*.parquet")):
            if lab.settings.type_of(name := file.name.partition(".")[0]):
                status = load(lab, name, samples_of(file))
                print(name, status["state"], status["end_reason"] or "")
        scored = [outcomes_of(load_evaluation(lab, kind, 0)) for kind in KINDS]
    print("\nError and width of the 90 % interval, in % of life. A star marks an interval that missed.")
    for at, title in enumerate(("Alone", "With the others")):
        print_table(title, [one for kind in scored for one in kind[at]])


if __name__ == "__main__":
    main(Path(sys.argv[1]))

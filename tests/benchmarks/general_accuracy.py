"""Print the tables of docs/general-model.md: the general model's errors, with each family held out of its fit.

    general_accuracy.py FOLDER...

Each folder holds capacity tables, as for `fadecast evaluate --tables`.
"""

import sys
from pathlib import Path

import numpy as np

from fadecast.lab.models.data_sets import read_sets
from fadecast.model.general.forecast import no_peers
from fadecast.model.general.groups import chances
from fadecast.model.general.prognosis import forecast_curve
from fadecast.training.general import pairs
from fadecast.training.general.fitting import held_out_models
from fadecast.training.peer_pool import PeerPool
from fadecast.training.scoring import LEAST_FORECASTS, SHARES, overall, score_tables

LABS = (0, 1, 3, 10, "replicate")  # so many other finished cells of the data set, or one of the cell's own group


def score_lab(model, data, lab):
    groups = {str(at): cell.group for at, cell in enumerate(data.cells)}
    ended = {name: cell for name, cell in table_cells(data).items() if cell.life}
    pool, rng, peers = (
        PeerPool({name: cell.curve for name, cell in ended.items()}, groups),
        np.random.default_rng(0),
        {},
    )
    for name in ended:
        others = [other for other in rng.permutation(list(ended)).tolist() if other != name]
        if lab != "replicate":
            peers[name] = pool.peers(others[:lab], name)
        elif replicates := [other for other in others if groups[other] == groups[name]]:
            peers[name] = pool.peers(replicates[:1], name)
    return score_tables({name: ended[name] for name in peers}, peers.get, model)


def table_cells(data):
    return {str(at): health for at, health in enumerate(data.healths)}


def outlived(model, data):
    """For each forecast of a cell that never ended, tell whether its record is longer than the whole interval."""
    threshold = data.score_at_percent or 80
    return [
        found.end.high < cell.curve.age[-1]
        for cell in data.cells
        if cell.life is None
        for share in SHARES.values()
        if (found := forecast_curve(model, cell.curve.until(share * cell.curve.age[-1]), threshold))
    ]


def forecasts_in(figures):
    return sum(stage["cells"] for stage in figures.values())


def print_row(name, figures, count):
    words = "{eol_median:.1f}, {width_median:.0f} ({coverage:.0f})"
    print(f"| {name} | {' | '.join(words.format(**figures[s]) if s in figures else '' for s in SHARES)} | {count} |")


def print_calls(found, families):
    """Each data set's chances come from odds that were fitted to the other families."""
    print("\n| Share of the shorter life | Pairs forecast | Called | Right | Called, by set | Right, by set |")
    print("|---|---|---|---|---|---|")
    chance = {}
    for name, own in found.items():
        odds = pairs.fit_odds([other for key, other in found.items() if families[key] != families[name]])
        chance[name] = chances(odds, own.contrast)
    for stage in pairs.STAGES:
        sets = {name: p[(found[name].stage == stage) & np.isfinite(p)] for name, p in chance.items()}
        sets = {name: p for name, p in sets.items() if len(p)}
        every = sum((own.stage == stage).sum() for own in found.values())
        right, wrong, count = np.array([((p >= 0.9).sum(), (p <= 0.1).sum(), len(p)) for p in sets.values()]).T
        called = right + wrong
        shares = [called.sum() / count.sum(), right.sum() / max(called.sum(), 1), np.mean(called / count)]
        shares.append(np.mean(right[called > 0] / called[called > 0]))
        print(f"| {stage:.0%} | {count.sum()} of {every} | {' | '.join(f'{share:.1%}' for share in shares)} |")
        if stage == 0.5:
            each = ", ".join(f"{n} {r}/{c}/{all_}" for n, r, c, all_ in zip(sets, right, called, count, strict=True))
    print(f"\nRight/called/pairs at 50 %: {each}")
    held = [own.held.mean() for own in found.values() if len(own.held)]
    print(f"A group's interval held its median life {np.mean(held):.0%} of the time (mean of sets).")


def main(data_sets):
    by_lab, found, late, early = {lab: {} for lab in LABS}, {}, [], []
    for data, model in held_out_models(data_sets):
        late += outlived(model, data)
        if data.score_at_percent:
            for lab, sets in by_lab.items():
                sets[data.name] = score_lab(model, data, lab)
            early.append(score_tables(table_cells(data), lambda _: no_peers, model, {"10 %": 0.1}))
            found[data.name] = pairs.draw_pairs(model, data, most_groups=40)
    print("Median error, median width of the 90 % interval (how often it held), in %. Each family is held out.")
    for lab, sets in by_lab.items():
        print(f"\n| Peers: {lab} | {' | '.join(SHARES)} | Forecasts |")
        for name, figures in sets.items():
            print_row(name, figures, forecasts_in(figures))
        counted = [count for figures in sets.values() if (count := forecasts_in(figures)) >= LEAST_FORECASTS]
        print_row(f"{len(counted)} sets", overall(list(sets.values())), sum(counted))
    print("\nAt 10 % of life with no peers:", overall(early)["10 %"])
    print(f"Unfinished cells that outlived the interval: {sum(late)} of {len(late)} forecasts")
    print_calls(found, {data.name: data.family for data in data_sets})


if __name__ == "__main__":
    main([data for folder in sys.argv[1:] for data in read_sets(Path(folder))] or sys.exit(__doc__))

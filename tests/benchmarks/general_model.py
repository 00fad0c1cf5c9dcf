"""Fit or score the general model on a folder of capacity tables.

    general_model.py fit TABLES [--matr TRUTH] [--without FAMILY ...] [--output FILE]
    general_model.py score TABLES [--matr TRUTH]

TABLES holds `datasets.csv` (dataset, family, score_at_percent) and a Parquet table for each data set (cell, group,
capacity_ah, is_checkup, and cycle, day or throughput_ah). TRUTH holds a CSV of capacity by cycle for each of Severson
and Attia's cells.
"""

import argparse
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

from fadecast.model import general
from fadecast.model.general import parameters
from fadecast.model.general.curves import FadeCurve, first_capacity
from fadecast.model.general.groups import chances
from fadecast.model.general.matching import Peer, prepare_curve
from fadecast.model.general.prognosis import forecast_curve
from fadecast.training.general import pairs, scores
from fadecast.training.general.examples import Cell, DataSet
from fadecast.training.general.fitting import fit


def curve(age, capacity_ah, checkups):
    capacity_ah = capacity_ah.to_numpy(float)
    return FadeCurve(age.to_numpy(float), 100 * capacity_ah / first_capacity(capacity_ah, checkups), checkups)


def read_tables(folder):
    data_sets = []
    for row in pd.read_csv(folder / "datasets.csv").itertuples():
        table = pd.read_parquet(folder / f"{row.dataset}.parquet")
        axis = next(name for name in ("cycle", "day", "throughput_ah") if table[name].notna().all())
        cells = [
            Cell(str(rows["group"].iloc[0]), curve(rows[axis], rows["capacity_ah"], bool(rows["is_checkup"].all())))
            for _, rows in table.groupby("cell")
        ]
        threshold = None if pd.isna(row.score_at_percent) else float(row.score_at_percent)
        data_sets.append(DataSet(row.dataset, row.family, threshold, cells))
    return data_sets


def read_matr(folder):
    """These tables name no groups. Most tests stopped just above 80 % of nominal capacity, so they are scored at 85."""
    tables = {file.stem: pd.read_csv(file) for file in sorted(folder.glob("b*.csv"))}
    cells = [Cell(name, curve(rows["cycle"], rows["capacity_ah"], False)) for name, rows in tables.items()]
    return DataSet("matr", "a123_apr18650", 85.0, cells)


def print_scores(title, rows):
    print(f"\n| {title} | 25 % of life | 50 % | 75 % | 90 % | Forecasts |\n|---|---|---|---|---|---|")
    for name, score in rows.items():
        stages = zip(score.error, score.width, score.held, strict=True)
        cells = ["" if np.isnan(error) else f"{error:.1f}, {width:.0f} ({held:.0f})" for error, width, held in stages]
        print(f"| {name} | {' | '.join(cells)} | {score.forecasts} |")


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


def print_costs(model, data):
    whole = data.cells[0].curve
    past = whole.until(whole.age[-1] / 2)
    tracks = [prepare_curve(cell.curve) for cell in data.cells]
    for count in (0, 3, 30, 300):
        peers = [Peer("", tracks[place % len(tracks)]) for place in range(count)]
        seconds = min(timeit.repeat(lambda peers=peers: forecast_curve(model, past, 80, peers), number=1, repeat=50))
        print(f"One forecast from {len(past.age)} points with {count} peers: {1000 * seconds:.1f} ms")


def score_all(data_sets):
    by_lab, found, outlived, early = {lab: {} for lab in scores.LABS}, {}, {}, []
    for data, model in scores.held_out_models(data_sets):
        outlived[data.name] = scores.outlived(model, data)
        if data.score_at_percent:
            others = [other for other in data_sets if other.family != data.family]
            strangers = others[data_sets.index(data) % len(others)]
            for lab, rows in by_lab.items():
                rows[data.name] = scores.score(model, data, lab, strangers)
            early.append(scores.score(model, data, "none", stages=[0.1]))
            found[data.name] = pairs.draw_pairs(model, data, most_groups=40)
    print("Median error, median width of the 90 % interval (how often it held), in %. Each family is held out.")
    overall = {lab: scores.overall(list(rows.values())) for lab, rows in by_lab.items()}
    print_scores("Peers", overall)
    print(f"\nGiven a date: {min(score.dated.min() for score in overall.values()):.1f} % or more at every stage")
    first = scores.overall([score for score in early if score.forecasts])
    print(f"At 10 % of life with no peers: {first.error[0]:.0f}, {first.width[0]:.0f} ({first.held[0]:.0f})")
    for lab in ("none", "3", "10", "replicate"):
        print_scores(f"Peers: {lab}", by_lab[lab])
    print("\nUnfinished cells that outlived the interval: {} of {} forecasts".format(*np.sum([*outlived.values()], 0)))
    print(", ".join(f"{name} {count}/{total}" for name, (count, total) in outlived.items() if total))
    print_calls(found, {data.name: data.family for data in data_sets})
    print_costs(model, max(data_sets, key=lambda data: len(data.cells[0].curve.age)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["fit", "score"])
    parser.add_argument("tables", type=Path)
    parser.add_argument("--matr", type=Path)
    parser.add_argument("--without", nargs="*", default=[], metavar="FAMILY")
    parser.add_argument("--output", type=Path, default=Path(general.__file__).with_name(parameters.FILE_NAME))
    args = parser.parse_args()
    data_sets = read_tables(args.tables) + ([read_matr(args.matr)] if args.matr else [])
    if unknown := set(args.without) - (families := {data.family for data in data_sets}):
        parser.error(f"no family is called {', '.join(sorted(unknown))}. Choose from: {', '.join(sorted(families))}")
    data_sets = [data for data in data_sets if data.family not in args.without]
    if args.action == "fit":
        args.output.write_bytes(parameters.to_bytes(fit(data_sets)))
    else:
        score_all(data_sets)


if __name__ == "__main__":
    main()

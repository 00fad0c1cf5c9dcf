"""Count false ends, missed ends, false new cells and warnings over measured cells that are cut at several ages.

    health_survey.py FOLDER...

Each folder holds Parquet tables with `cell`, `cycle`, `day`, `capacity_ah` and `is_checkup`. The judge is a running
median over the whole record, which shares no code with the product and sees what came after each cut.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

CUTS = (0.25, 0.5, 0.75, 1.0)  # shares of a record's rows
THRESHOLD, MARGIN = 80, 2  # in percent of the first capacity; within the margin, either answer is fair


def hindsight(rows):
    """The health at each row, and whether the cell was plainly cycled with no check-ups."""
    marked = (rows.is_checkup == 1).to_numpy()
    by_checkups = marked.sum() >= 3
    measures = rows.capacity_ah.where(marked == by_checkups).dropna()
    smooth = measures.rolling(3 if by_checkups else 9, center=True, min_periods=1).median()
    if by_checkups:
        smooth.iloc[[0, -1]] = measures.iloc[[0, -1]]
    return (100 * smooth / smooth.iloc[0]).reindex(rows.index).ffill().bfill().to_numpy(), not marked.any()


def by_product(rows):
    """Whether the cell has ended, whether it is taken for a new one, and its warnings about health."""
    from fadecast.features.spec import CellSpec
    from fadecast.health import assess
    from fadecast.pipeline.cell_data import table_of
    from fadecast.pipeline.health_warnings import health_warnings

    names = ("cycle", "day", "is_checkup", "temperature_c", "discharge_c", "depth")
    columns = {name: rows[name].to_numpy(float) for name in names if name in rows and rows[name].notna().any()}
    table = table_of(columns | {"capacity": rows.capacity_ah.to_numpy(float)})
    health = assess(table, CellSpec(1.0, 2.5, 4.2, THRESHOLD / 100, of_first=True))
    return bool(health.end), bool(health.earlier_cycles), list(health_warnings("c", health, is_table=True))


def main(folders, judge=by_product):
    counts = Counter()
    for file in sorted(file for folder in folders for file in Path(folder).glob("*.parquet")):
        for cell, rows in pd.read_parquet(file).dropna(subset="capacity_ah").groupby("cell"):
            if len(rows) < 4:
                continue
            percent, is_plain = hindsight(rows)
            for size in sorted({max(round(share * len(rows)), 3) for share in CUTS}):
                has_ended, is_new, warnings = judge(rows[:size])
                found = {
                    "false end": has_ended and np.median(percent[size - 1 :][:10]) > THRESHOLD + MARGIN,
                    "missed end": not has_ended and percent[size - 1 :].max() < THRESHOLD - MARGIN,
                    "false new cell": is_new,
                    "warning": bool(warnings),
                }
                found["missed end with no warning"] = found["missed end"] and not warnings
                found["plain with a warning"] = is_plain and bool(warnings)
                counts.update(["cuts", *["plain"] * is_plain, *(name for name, holds in found.items() if holds)])
                for name in ("false end", "missed end", "false new cell"):
                    if found[name]:
                        print(name, file.stem, cell, size, f"{percent[size - 1]:.1f} %", *warnings, sep="\t")
    print(dict(counts))


if __name__ == "__main__":
    main(sys.argv[1:] or sys.exit(__doc__))

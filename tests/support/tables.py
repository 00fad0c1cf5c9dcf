"""The capacities of a few made-up cells, laid out in each of the ways that people keep them."""

from itertools import zip_longest

UNITS = [  # as written; as kept, with what 1 Ah then becomes; and what 1 Ah is written as
    *[(unit, ("Ah", 1), scale) for unit, scale in (("Ah", 1), ("mAh", 1e3), ("µAh", 1e6), ("mA.h", 1e3), ("C", 3600))],
    *[(unit, ("mAh/g", 70), 70) for unit in ("mAh/g", "mAh g-1", "Ah/kg")],
    ("mAh/cm²", ("mAh/cm2", 1.5), 1.5),
    ("%", ("%", 48), 48),
    ("fraction", ("%", 48), 0.48),
]


def made_up_cells(chance):
    """Each cell's capacity in Ah by its age. The cells differ in length."""
    step, kinds = chance.choice([1, 50]), chance.choice([("LFP", "NMC"), ("A", "B"), ("lot7", "lot8")])
    return {
        f"{kind}-{number}": {
            step * n: round(2.0137 - rate * n + chance.gauss(0, 0.001), 4) for n in range(1, chance.randrange(6, 15))
        }
        for kind in kinds
        for number, rate in ((1, chance.uniform(0.01, 0.02)), (2, chance.uniform(0.01, 0.02)))
    }


def table_text(rows, separator):
    def field(value):
        return str(value).replace(".", ",") if separator == ";" and isinstance(value, float) else str(value)

    width = max(map(len, rows))
    return "".join(separator.join(map(field, [*row, *[""] * (width - len(row))])) + "\n" for row in rows)


def _long(cells):
    return [[name, n, value] for name, own in cells.items() for n, value in own.items()]


def _wide(cells, repeats=1):
    ages = max(cells.values(), key=len)
    return [[n, *(own.get(n, "") for own in cells.values() for _ in range(repeats))] for n in ages]


def _pairs(cells):
    rows = zip_longest(*(own.items() for own in cells.values()), fillvalue=("", ""))
    return [[value for pair in row for value in pair] for row in rows]


def _spaced(names):
    return [text for name in names for text in (name, "")]


def _halves(cells):
    return [half for name, n, q in _long(cells) for half in ([name, n, "Charge", q * 1.1], [name, n, "Discharge", q])]


_ONE_SHEET = {  # each takes the cells, the heading of their age and that of their capacity
    "long": lambda cells, age, q: [["Cell", age, q], *_long(cells)],
    "long, by age": lambda cells, age, q: [["Cell", age, q], *sorted(_long(cells), key=lambda row: row[1])],
    "two names": lambda cells, age, q: [
        ["Type", "Sample number", age, q],
        *([*name.split("-"), n, value] for name, n, value in _long(cells)),
    ],
    "wide": lambda cells, age, q: [[age, *(f"{name} {q}" for name in cells)], *_wide(cells)],
    "names below": lambda cells, age, q: [[age, q, "", "", ""], ["", *cells], *_wide(cells)],
    "names above": lambda cells, age, q: [["", *_spaced(cells)], [age, *["CE (%)", q] * 4], *_wide(cells, 2)],
    "pairs": lambda cells, age, q: [_spaced(cells), [age, q] * 4, *_pairs(cells)],
    "named pairs": lambda cells, age, q: [[f"{name}_{one}" for name in cells for one in (age, q)], *_pairs(cells)],
    "one under another": lambda cells, age, q: [
        row for name, own in cells.items() for row in ([name], [age, q], *own.items(), [])
    ],
    "half cycles": lambda cells, age, q: [["Cell", age, "Step", q], *_halves(cells)],
    "signed half cycles": lambda cells, age, q: [
        ["Cell", age, q],
        *([name, n, value if kind == "Charge" else -value] for name, n, kind, value in _halves(cells)),
    ],
}
LAYOUTS = {name: lambda *given, rows=rows: {"Data": rows(*given)} for name, rows in _ONE_SHEET.items()}
LAYOUTS["a sheet for each"] = lambda cells, age, q: {name: [[age, q], *own.items()] for name, own in cells.items()}

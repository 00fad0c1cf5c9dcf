"""A lab that is taken through random steps, beside a plain record of the inputs that survive them.

The record knows nothing of blocks, marks, parts or digests. Each cell in it is a made-up test, with the chunks of that
test which each source has brought. `fresh_figures` gives a new lab those inputs once, whole.
"""

import json
import random
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import count

import numpy as np

from fadecast.errors import FadecastError
from fadecast.ingest.message import Message, pack_messages
from fadecast.lab.edits import attribute_edits, cell_edits, corrections
from fadecast.lab.edits.merge import merge
from fadecast.lab.imports.importer import Importer
from fadecast.lab.imports.undo import undo_import
from fadecast.lab.settings_check import follow_settings
from fadecast.pipeline.cell_config import adopt_settings
from fadecast.pipeline.refresh import changing, refresh, stale_by_peers
from fadecast.readers.tables.attributes import CellAttributes
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.runtime.worker import work
from fadecast.samples import DAY_S, DEFAULT_START_S, join_samples
from fadecast.workspace import open_lab
from fadecast_storage import annotations, cells, inbox, samples
from fadecast_storage.annotations import Correction
from fadecast_storage.tables import WINDOW_US
from support.cycles import Cycle, documents, draw
from support.labs import settings_for, view
from support.processes import wait_for

CHUNKS, CYCLES = 4, 7  # of a test, and of a chunk
LONG_AGO_S = 1_700_006_400.0  # so that every forecast of a dated cell is a backtest
LIVE = 0  # in place of an import's id
SETTINGS = [
    {"cell_types": {"t": {"min_voltage": 2.0, "max_voltage": 3.6} | figures}, "groups": rules}
    for figures in ({}, {"eol_fraction": 0.85}, {"nominal_capacity_ah": 1.08})
    for rules in ([], [{"pattern": "{group}-*"}])
]
VIEWS = {  # each with the columns that order its rows
    "cell_status": ["cell_id"],
    "cell_attributes": ["cell_id", "name"],
    "cycles": ["cell_id", "cycle", "day"],
    "window_features": ["cell_id", "day"],
    "forecast_curve": ["cell_id", "cycle", "day"],
    "group_status": ["group_name"],
    "track_record": ["cell_id", "cycle", "day"],
    "forecast_history": ["cell_id", "cycle", "day"],
}


@dataclass(frozen=True)
class MadeUpTest:
    """One cell's whole life, as samples or as a table. Its cycles count from 0 here."""

    seed: int
    is_table: bool
    is_dated: bool
    scale: float = 1.0  # a corrected table has another

    @property
    def start_s(self):
        return LONG_AGO_S + self.seed % 1000 * 400.0 if self.is_dated else DEFAULT_START_S

    @property
    def capacity(self):
        rng, age = np.random.default_rng(self.seed), np.linspace(0, 1, CHUNKS * CYCLES)
        fade = rng.uniform(0.2, 0.34) * age ** rng.uniform(1, 1.6)
        return (self.scale * 1.07 * (1 - fade) + rng.normal(0, 0.0005, len(age))).round(5)

    def table(self, name, chunks, **said):
        rows = np.array(cycles_of(chunks))
        blank = np.full(len(rows), np.nan)
        time_s = self.start_s + rows * DAY_S / 8 if self.is_dated else blank
        columns = rows + 1.0, (time_s - time_s[0]) / DAY_S, time_s, blank, self.capacity[rows], None
        return CapacityCurve(name, said.pop("group", None), *columns, attributes=said)

    def samples(self, chunks):
        return join_samples([_drawn(self)[row] for row in cycles_of(chunks)])

    def place(self, row):
        """Where a correction finds a cycle: at its number in a table, and otherwise anywhere in its samples."""
        return (row + 1.0,) * 2 if self.is_table else tuple(_drawn(self)[row].time_s[[0, -1]])


@cache
def _drawn(test):
    """The samples of each cycle. Eight cycles take a day."""
    return [draw([Cycle(ah, rest_s=600)], test.start_s + row * DAY_S / 8, 400) for row, ah in enumerate(test.capacity)]


def cycles_of(chunks):
    return [chunk * CYCLES + row for chunk in sorted(chunks) for row in range(CYCLES)]


@dataclass
class Known:
    """All that a lab has been told of one cell, and has not been told to forget."""

    test: MadeUpTest
    brought: dict[int, set[int]] = field(default_factory=dict)  # each import's chunks, and the live ones
    replacements: dict[int, float] = field(default_factory=dict)  # the imports that replaced, each with its scale
    said: dict[int, dict[str, str]] = field(default_factory=dict)  # each import's attributes
    group: str | None = None
    is_excluded: bool = False
    is_stopped: bool = False
    ignored: set[int] = field(default_factory=set)
    baseline: int | None = None
    same: list[tuple[int, int]] = field(default_factory=list)
    emptied_until_s: float = 0.0

    @property
    def chunks(self):
        since = max(self.replacements, default=LIVE)
        return set().union(*(own for source, own in self.brought.items() if source >= since))

    @property
    def present_test(self):
        return replace(self.test, scale=self.replacements[max(self.replacements)] if self.replacements else 1.0)

    @property
    def attributes(self):
        return {name: value for source in sorted(self.said) for name, value in self.said[source].items()}


class Route:
    """Each step does one thing to the lab and notes it, or returns False if no cell suits it."""

    def __init__(self, url, seed, has_daemon):
        self.url, self.rng, self.has_daemon = url, random.Random(seed), has_daemon
        self.known, self.taken, self._numbers = dict[str, Known](), [], count(1)
        self.settings, self._open = self.rng.choice(SETTINGS), ExitStack()

    def __enter__(self):
        self.lab = self._open.enter_context(open_lab(settings_for(self.url, **self.settings)))
        if self.has_daemon:
            adopt_settings(self.lab)
            stop = threading.Event()
            self._worker = threading.Thread(target=work, args=(self.lab, stop, lambda _: None, ()))
            self._worker.start()
            self._open.callback(self._worker.join)
            self._open.callback(stop.set)
        return self

    def __exit__(self, *_):
        self._open.close()

    def take_step(self):
        """Kinds of step that have been taken least come first, so that a short route meets most of them."""
        done = Counter(name for name, _ in self.taken)
        # A small lab is quick to make afresh.
        wanted = {"import_new": 9 if len(self.known) < 3 else 0.5, "delete": max(len(self.known) - 3, 1)}
        wanted |= {"import_more": 2, "undo": 2, "live": 1.5, "correct": 2}
        for name in sorted(STEPS, key=lambda name: (done[name] + 1.5 * self.rng.random()) / wanted.get(name, 1)):
            if (what := getattr(self, name)()) is not False:
                self.taken.append((name, what))
                break
        wait_for(self._is_settled, self.taken, max_pause_s=0.1)

    def _is_settled(self):
        with self.lab.db.read() as connection:
            daemon = self.lab.daemon
            waiting = inbox.waiting_count(connection, daemon) + cells.pending_count(connection, daemon)
            return not self.has_daemon or not (waiting or stale_by_peers(connection, daemon))

    def _pick(self, suits=lambda cell: True):
        names = [name for name, cell in self.known.items() if suits(cell)]
        return (name := self.rng.choice(names), self.known[name]) if names else (None, None)

    def _new_name(self):
        return f"{self.rng.choice('ab')}-{next(self._numbers)}"

    def _some_chunks(self, cell=None):
        """A run of chunks. It is clear of what retention has emptied, since samples from there are refused."""
        least = max(cell.chunks) if cell and cell.emptied_until_s else 0
        first = self.rng.choice([least, self.rng.randrange(least, CHUNKS)])
        return set(range(first, self.rng.choice([CHUNKS, self.rng.randint(first + 1, CHUNKS)])))

    def _some_attributes(self):
        choices = {"group": "xy", "mass_g": "25", "cycles_per_day": "48", "lot": "pq"}
        return {name: self.rng.choice(choices[name]) for name in self.rng.sample(list(choices), self.rng.randrange(3))}

    def _import(self, wanted, is_corrected=False):
        """One import, of some chunks of each of these cells. A table comes whole, or as a file for each chunk."""
        importer = Importer(self.lab, [], replace=is_corrected)
        for name, (cell, chunks) in wanted.items():
            said, test = {}, cell.present_test
            if is_corrected:
                test = replace(test, scale=round(test.scale - 0.01, 2))
            if test.is_table:
                said, files = self._some_attributes(), self.rng.choice([[chunks], [{one} for one in chunks]])
                curves = [test.table(name, one, **said) for one in self.rng.sample(files, len(files))]
                [outcome] = importer.add_tables(curves).values()
                assert outcome == CYCLES * len(chunks if is_corrected else chunks - cell.chunks)
            else:
                importer.add_samples(name, [test.samples(chunks)], test.is_dated)
            # An import that has nothing new for a cell is not recorded for it.
            if is_corrected or chunks - cell.chunks:
                cell.brought[importer.import_id], cell.said[importer.import_id] = chunks, said
            else:
                self._note_said(cell, importer.import_id, said)
            if is_corrected:
                cell.replacements[importer.import_id] = test.scale
            self.known[name] = cell
        if not self.has_daemon or self.rng.random() < 0.5:  # else the command was killed, and the daemon goes on
            refresh(self.lab)
        return importer.import_id, {name: chunks for name, (_, chunks) in wanted.items()}

    def _note_said(self, cell, import_id, said):
        imported = replace(cell, said={source: own for source, own in cell.said.items() if source < annotations.USER})
        if said.items() - imported.attributes.items():
            cell.said[import_id] = said

    def import_new(self):
        tests = [MadeUpTest(self.rng.getrandbits(32), self.rng.random() < 0.5, self.rng.random() < 0.7) for _ in "12"]
        return self._import({self._new_name(): (Known(test), self._some_chunks()) for test in tests})

    def import_more(self):
        chosen = dict(self._pick() for _ in "12") if self.known else {}
        return bool(chosen) and self._import({name: (cell, self._some_chunks(cell)) for name, cell in chosen.items()})

    def import_under_another_name(self):
        _, cell = self._pick(lambda cell: not cell.replacements)
        return bool(cell) and self._import({self._new_name(): (Known(cell.test), self._some_chunks())})

    def replace_table(self):
        name, cell = self._pick(lambda cell: cell.test.is_table)
        return bool(cell) and self._import({name: (cell, self._some_chunks())}, is_corrected=True)

    def import_sheet(self):
        name, cell = self._pick()
        if not cell:
            return False
        importer, said = Importer(self.lab, []), self._some_attributes()
        others = {key: value for key, value in said.items() if key != "group"}
        importer.add_attributes([CellAttributes(name, others, said.get("group"))])
        refresh(self.lab)
        self._note_said(cell, importer.import_id, said)
        return importer.import_id, name, said

    def undo(self):
        numbers = {source for cell in self.known.values() for source in cell.said} - {annotations.USER}
        if not numbers:
            return False
        number = self.rng.choice(sorted(numbers))
        try:
            undo_import(self.lab, number, len)
        except FadecastError as error:
            assert any(self._cannot_do_without(cell, number) for cell in self.known.values()), error
            return number, "refused"
        for name, cell in list(self.known.items()):
            for by_import in (cell.brought, cell.replacements, cell.said):
                by_import.pop(number, None)
            if not cell.chunks:
                del self.known[name]
        return number

    def _cannot_do_without(self, cell, number):
        """Retention has taken the import's samples, or later tables go with its corrected one."""
        if number in cell.replacements:
            return max(cell.brought) > number
        return bool(own := cell.brought.get(number)) and cell.test.place(min(own) * CYCLES)[0] < cell.emptied_until_s

    def live(self):
        name, cell = self._pick(lambda cell: not cell.test.is_table and cell.test.is_dated)
        if not cell or self.rng.random() < 0.3:
            name, cell = self._new_name(), Known(MadeUpTest(self.rng.getrandbits(32), False, True))
        chunks = self._some_chunks(cell)
        for chunk in self.rng.sample(sorted(chunks), len(chunks)):
            payload = json.dumps(documents(cell.test.samples({chunk}))).encode()
            # With no daemon there now, it arrived too long ago for the cell to count as live.
            message = Message(f"fadecast/cells/{name}/samples", payload, time.time() - 600 * (not self.has_daemon))
            with self.lab.db.write() as connection:
                inbox.add(connection, self.lab.daemon, 1, pack_messages([message]))
        if not self.has_daemon:  # one that is stopped as soon as it has started
            (stop := threading.Event()).set()
            work(self.lab, stop, lambda _: None, ())
        self.known[name], cell.brought[LIVE] = cell, cell.brought.get(LIVE, set()) | chunks
        return name, chunks

    def retention(self):
        if not any(len(cell.chunks) > 1 and not cell.test.is_table for cell in self.known.values()):
            return False
        with self.lab.db.write() as connection:
            samples.prune(connection, self.rng.randint(2, 4), time.time())
            for name, cell in self.known.items():
                cell.emptied_until_s = cells.get(connection, name).pruned_until * WINDOW_US / 1e6
        return None

    def merge(self):
        plain = {name: cell for name, cell in self.known.items() if not cell.replacements}
        pairs = [(a, b) for a in plain for b in plain if a != b and plain[a].test == plain[b].test]
        if not pairs:
            return False
        names = self.rng.choice(pairs)
        source, target = map(plain.get, names)
        try:
            merge(self.lab, *names, len)
        except FadecastError as error:
            assert source.emptied_until_s or target.emptied_until_s, error
            return names, "refused"
        for number, chunks in self.known.pop(names[0]).brought.items():
            target.brought[number] = target.brought.get(number, set()) | chunks
        taken = target.attributes
        for number, said in source.said.items():
            target.said[number] = {key: said[key] for key in said.keys() - taken} | target.said.get(number, {})
        for detail in ("group", "baseline"):
            if getattr(target, detail) is None:
                setattr(target, detail, getattr(source, detail))
        target.is_excluded |= source.is_excluded
        target.ignored |= source.ignored
        target.same += source.same
        return names

    def split(self):
        name, cell = self._pick(lambda cell: not cell.test.is_table and len(cell.chunks) > 1)
        if not cell:
            return False
        old_name, at = self._new_name(), self.rng.choice(sorted(cell.chunks)[1:])
        try:
            cell_edits.split(self.lab, name, old_name, cell.test.place(row := at * CYCLES)[0] - 60)
        except FadecastError as error:
            assert cell.emptied_until_s, error
            return name, "refused"
        old = self.known[old_name] = Known(cell.test, said={number: dict(own) for number, own in cell.said.items()})
        for number, chunks in cell.brought.items():
            old.brought[number], cell.brought[number] = {k for k in chunks if k < at}, {k for k in chunks if k >= at}
        old.ignored, cell.ignored = {k for k in cell.ignored if k < row}, {k for k in cell.ignored if k >= row}
        if cell.baseline is not None and cell.baseline < row:
            old.baseline, cell.baseline = cell.baseline, None
        old.same, cell.same = [one for one in cell.same if one[0] < row], [one for one in cell.same if one[1] >= row]
        return name, old_name, at

    def change_settings(self):
        self.__exit__()
        self.settings = self.rng.choice([one for one in SETTINGS if one != self.settings])
        self.__enter__()
        if not self.has_daemon:
            follow_settings(self.lab)  # as any command that reads does
        return self.settings

    def _edit(self, edit):
        name, cell = self._pick()
        return bool(cell) and (name, edit(name, cell))

    def rename(self):
        def edit(name, cell):
            cell_edits.rename(self.lab, name, new_name := self._new_name())
            self.known[new_name] = self.known.pop(name)
            return new_name

        return self._edit(edit)

    def delete(self):
        def edit(name, cell):
            cell_edits.delete(self.lab, name, len)
            del self.known[name]

        return len(self.known) > 3 and self._edit(edit)

    def group(self):
        def edit(name, cell):
            cell.group = self.rng.choice(["", "a", "x"])
            cell_edits.set_group(self.lab, [name], cell.group or None)
            return cell.group

        return self._edit(edit)

    def exclude(self):
        def edit(name, cell):
            cell.is_excluded ^= True
            cell_edits.set_excluded(self.lab, name, cell.is_excluded)

        return self._edit(edit)

    def stop(self):
        def edit(name, cell):
            cell.is_stopped ^= True
            cell_edits.set_stopped(self.lab, name, cell.is_stopped)

        return self._edit(edit)

    def set_attribute(self):
        def edit(name, cell):
            said = {self.rng.choice(["mass_g", "cycles_per_day", "channel"]): self.rng.choice(["", "3", "6"])}
            attribute_edits.set_attributes(self.lab, name, said)
            own = cell.said.pop(annotations.USER, {}) | said
            # A removal is remembered only if there is an import's value to hide.
            cell.said[annotations.USER] = {
                key: own[key] for key in own if own[key] or key not in said or key in cell.attributes
            }
            return said

        return self._edit(edit)

    def correct(self):
        def edit(name, cell):
            rows = cycles_of(cell.chunks)
            labels = [row + 1 for row in rows] if cell.test.is_table else range(1, len(rows) + 1)
            first = self.rng.randrange(len(rows) // CYCLES) * CYCLES + self.rng.randrange(CYCLES - 2)
            kind = self.rng.choice(["ignore", "ignore", "unignore", "baseline", "same"])
            if kind == "baseline":
                cell.baseline = rows[first] if cell.baseline is None else None
                corrections.set_baseline(self.lab, name, None if cell.baseline is None else labels[first])
            elif kind == "same":
                cell.same = [] if cell.same else [(rows[0], rows[-1])]
                corrections.set_same(self.lab, name, bool(cell.same))
            else:
                if kind == "unignore":
                    first = next((at for at, row in enumerate(rows[:-1]) if row in cell.ignored), first)
                last = first + (rows[first + 1] == rows[first] + 1)
                getattr(corrections, kind)(self.lab, name, [f"{labels[first]}-{labels[last]}"])
                (cell.ignored.update if kind == "ignore" else cell.ignored.difference_update)(rows[first : last + 1])
            return kind, labels[first]

        return self._edit(edit)

    def fresh_figures(self, url):
        """What a new lab shows when it is given each surviving input once."""
        with open_lab(settings_for(url, **self.settings)) as lab:
            importer = Importer(lab, [])
            for name, cell in sorted(self.known.items()):
                if (test := cell.present_test).is_table:
                    importer.add_tables([test.table(name, cell.chunks)])
                else:
                    importer.add_samples(name, [test.samples(cell.chunks)], test.is_dated)
            with changing(lab) as connection:
                for name, cell in self.known.items():
                    _describe(connection, cells.get(connection, name).id, cell)
            return figures(lab)


STEPS = (
    *("import_new", "import_more", "import_under_another_name", "replace_table", "import_sheet", "undo", "live"),
    *("retention", "merge", "split", "change_settings", "rename", "delete", "group", "exclude", "stop"),
    *("set_attribute", "correct"),
)


def _describe(connection, key, cell):
    cells.change(connection, key, {"given_group": cell.group, "excluded": cell.is_excluded, "stopped": cell.is_stopped})
    annotations.set_attributes(connection, key, annotations.USER, cell.attributes)
    spans = [("ignore", row, row) for row in cell.ignored] + [("baseline", cell.baseline, cell.baseline)]
    spans += [("same", *span) for span in cell.same]
    place = cell.test.place
    given = [Correction(kind, place(first)[0], place(last)[1], 0.0) for kind, first, last in spans if first is not None]
    annotations.set_corrections(connection, key, given)


def figures(lab):
    """The rows of each view. What was issued at the time is left out, since it stays whatever happens afterwards."""
    with lab.db.read() as connection:
        # An undated table's forecasts are issued as its rows come, and take the places of backtests.
        undated = {cell.cell_id for cell in cells.all_cells(connection) if cell.first_s is None}
    found = {}
    for name, order in VIEWS.items():
        rows = view(lab, name, order[0])
        rows = [
            row for row in rows if name not in ("track_record", "forecast_history") or row["cell_id"] not in undated
        ]
        found[name] = sorted(rows, key=lambda row, order=order: [row[column] or 0 for column in order])
    return found


def differences(got, wanted):
    """Describe the first row of each view that differs by more than rounding."""

    def is_same(ours, theirs):
        with suppress(TypeError):
            return ours == theirs or abs(ours - theirs) <= 1e-6 * max(abs(theirs), 1e-3)
        return False

    found = [
        f"{name}: {len(got[name])} rows, not {len(wanted[name])}"
        for name in VIEWS
        if len(got[name]) != len(wanted[name])
    ]
    for name in VIEWS:
        for ours, theirs in zip(got[name], wanted[name], strict=False):
            if apart := {key: (ours[key], theirs[key]) for key in theirs if not is_same(ours[key], theirs[key])}:
                found.append(f"{name} {[theirs[column] for column in VIEWS[name]]}: {apart}")
                break
    return found

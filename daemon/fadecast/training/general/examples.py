"""The general model's training examples: moments of whole lives, each with a threshold, peers and the true outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from fadecast.health import Health, HealthCurve
from fadecast.health.curve import FIRST_CYCLES
from fadecast.model.general.curves import crossings, usable, without_glitches
from fadecast.model.general.matching import Matches, PreparedCurve, match, prepare_curve
from fadecast.model.general.shape import LOSS, RECENT, STEADY, present_shape
from fadecast.samples import Floats

SIMULATED = ""  # the family of a simulated curve
_Prepare = Callable[["CellCurve", int | None], PreparedCurve | None]
_Lab = list[tuple[PreparedCurve | None, bool]]  # peers, and whether each is a replicate
_LADDER = 1.25  # running peers are cut at powers of this, so that few cuts have to be prepared


@dataclass(frozen=True, eq=False)
class CellCurve:
    """One cell of a data set, with its group and its whole capacity curve."""

    group: str
    curve: HealthCurve
    life: float | None = None


@dataclass(frozen=True, eq=False)
class DataSet:
    """The cells of one study."""

    name: str
    family: str  # data sets of one cell model or one lab, which are held out together
    score_at_percent: float | None  # with no threshold, the set is learnt from but not scored
    cells: Sequence[CellCurve]
    healths: Sequence[Health] = ()  # the same cells with their cycle tables, for scoring


@dataclass(frozen=True, eq=False)
class Example:
    """One moment of a life: what the model may see then, and what it should forecast."""

    families: tuple[str, str]  # of the cell, and of the strangers among its peers
    shape: Floats
    final_loss: float
    log_left: tuple[float, float]  # the true one lies between these, which are far apart if the test stopped early
    matches: Matches | None


def draw_examples(data_sets: Sequence[DataSet], seed: int, count: int = 2000) -> list[Example]:
    """Draw up to `count` from each data set, fewer if it is small or shares its family, and as many again simulated."""
    rng = np.random.default_rng(seed)

    @cache
    def prepared(cell: CellCurve, step: int | None) -> PreparedCurve | None:
        return prepare_curve(cell.curve if step is None else cell.curve.until(_LADDER**step))

    examples = []
    for data in data_sets:
        cells = [cell for cell in data.cells if len(usable(cell.curve).age) > 3]
        size = min(len(cells), 50) / 50 / sum(other.family == data.family for other in data_sets)
        for _ in range(round(count * size**0.5)):
            other = data_sets[int(rng.integers(len(data_sets)))]
            # Slow cells fail more of these tries, as their tests cover less of their lives.
            tries = (_draw(cells[rng.integers(len(cells))], data, other, prepared, rng) for _ in range(5))
            if example := next(filter(None, tries), None):
                examples.append(example)
    for _ in range(len(examples) // 3):
        alone = DataSet(SIMULATED, SIMULATED, None, [cell := CellCurve("", _simulated(rng))])
        examples += filter(None, (_draw(cell, alone, alone, prepared, rng) for _ in range(3)))
    return examples


def _simulated(rng: np.random.Generator) -> HealthCurve:
    """A random mix of a quick early loss, fade that slows, steady fade and a knee, with noise and rests."""
    checkups = rng.random() < 0.4
    count = int(rng.uniform(10, 50) if checkups else np.exp(rng.uniform(5, 7)))
    age = np.linspace(0, 1.3, count)
    early = -np.expm1(-age / np.exp(rng.uniform(-4, -1.5)))
    parts = np.array([early, age ** rng.uniform(0.3, 0.8), age, age ** rng.uniform(3, 10)])
    shares, noise = rng.dirichlet([0.8, 1.2, 0.5, 1.1]) * [0.6, 1, 1, 1], np.exp(rng.uniform(-3.5, -1.2))
    health = 100 - 25 * shares @ parts / shares.sum() + rng.normal(0, noise, count)
    for rest in rng.uniform(0, 1.3, 0 if checkups else rng.integers(12)):
        health += (age > rest) * rng.exponential(3 * noise) * np.exp(-np.abs(age - rest) / rng.uniform(0.005, 0.04))
    health = np.maximum(health, 1)
    return HealthCurve.against(age, 100 * health / np.median(health[: 1 if checkups else FIRST_CYCLES]), checkups)


@lru_cache(maxsize=1024)
def _whole(cell: CellCurve) -> tuple[HealthCurve, tuple[Floats, Floats], Floats]:
    curve = usable(cell.curve)
    return curve, without_glitches(curve), present_shape(curve)


def _draw(
    cell: CellCurve, data: DataSet, other: DataSet, prepared: _Prepare, rng: np.random.Generator
) -> Example | None:
    curve, line, last = _whole(cell)
    final_loss = rng.uniform(8, 24) if rng.random() < 0.75 else rng.uniform(1.5, 50)
    start, stop = curve.age[0], curve.age[-1]
    soonest = latest = life = float(crossings(*line, np.array([100 - final_loss]))[0])
    if not np.isfinite(life):
        # The test stopped first. Its last slope brackets the end, tightly if there was little left to lose.
        rate = max(last[RECENT], last[STEADY] / 2, 0.01) / (stop - start)
        left = max(final_loss - last[LOSS], 0.05) / rate
        soonest, life, latest = stop + min(left / 3, stop - start), stop + left, stop + 3 * left
    now = start + rng.random() * (life - start)
    thinned = not curve.checkups and len(curve.age) > 60 and rng.random() < 0.4
    if thinned:
        # As if the cell had had check-ups: the families that did are too few to learn from alone.
        ages = curve.age[:: int(len(curve.age) / rng.uniform(8, 40)) + 1]
        curve = HealthCurve.against(ages, np.interp(ages, *line), checkups=True)
    past = curve.until(now)
    if now >= stop or len(past.age) < 3 or soonest - past.age[-1] < 0.002 * (soonest - start):
        return None
    shape, elapsed = present_shape(past), past.age[-1] - start
    low, high = np.log((np.array([soonest, latest]) - past.age[-1]) / elapsed)
    lab = [] if thinned or rng.random() < 0.1 else _lab(cell, data, past.age[-1], prepared, rng)
    strangers = (
        _strangers(other, life, prepared, rng) if not thinned and other is not data and rng.random() < 0.2 else []
    )
    peers = [(peer, same) for peer, same in (lab if rng.random() < 0.5 or not strangers else []) + strangers if peer]
    tracks, same_group = [peer for peer, _ in peers], np.array([float(same) for _, same in peers])
    return Example(
        (data.family, other.family if strangers else data.family),
        shape,
        final_loss,
        (low - 0.02, high + 0.02),
        match(shape, elapsed, 100 - final_loss, tracks, same_group) if peers else None,
    )


def _lab(cell: CellCurve, data: DataSet, age: float, prepared: _Prepare, rng: np.random.Generator) -> _Lab:
    others = [data.cells[place] for place in rng.permutation(len(data.cells)) if data.cells[place] is not cell]
    if rng.random() < 0.15:
        others.sort(key=lambda peer: peer.group != cell.group)
    others = others[: rng.choice([1, 1, 2, 3, 3, 5, 10, 10, 20, 60])]
    step, kind = int(np.log(age) / np.log(_LADDER)), rng.random()
    steps: list[int | None] = [None] * len(others)
    if kind < 0.12:  # all started together, so only the short-lived have finished
        steps = [step] * min(len(others), 10)
    elif kind < 0.3:  # some started earlier
        steps = [step + int(lead) for lead in rng.integers(0, 7, min(len(others), 10))]
    grouped = rng.random() < 0.85  # not every lab names its groups
    return [
        (prepared(peer, cut), grouped and peer.group == cell.group) for peer, cut in zip(others, steps, strict=False)
    ]


def _strangers(data: DataSet, life: float, prepared: _Prepare, rng: np.random.Generator) -> _Lab:
    """Cells of another kind, with their ages brought into about the same range."""
    chosen = rng.permutation(len(data.cells))[: rng.choice([1, 3, 10])]
    found = [peer for place in chosen if (peer := prepared(data.cells[place], None))]
    unit = life * np.exp(rng.normal(0.2, 0.9)) / found[0].elapsed[-1] if found else 1
    return [(PreparedCurve(peer.elapsed * unit, peer.shapes, peer.looks, peer.reached * unit), False) for peer in found]

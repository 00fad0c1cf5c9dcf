"""A fitted model, and its file: versioned data that is checked on loading, never a pickle."""

import zlib
from importlib.resources import files
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from fadecast.errors import FadecastError
from fadecast.features.regions import PERCENTILES, VARIABLES
from fadecast.features.spec import CellSpec
from fadecast.model.history import History
from fadecast.model.piecewise.cell_state import FIGURE_COUNT, CellStates, describe
from fadecast.model.piecewise.fit import FEATURE_NAMES, Piecewise
from fadecast.model.piecewise.intervals import Calibration
from fadecast.model.piecewise.options import Options
from fadecast.model.piecewise.similar_cells import TRACK_STEPS, TrainingLives
from fadecast.model.piecewise.trained_range import CONDITION_COUNT, TrainedRange
from fadecast.samples import Floats

_MAGIC = b"fadecast model\n"
_VERSION = 1
MAX_BYTES = 64 * 2**20  # packed or unpacked
GENERAL_SHARE = "general_share"
_DTYPES = ("<f8", "<f4", "<f2", "<i8", "<i4", "<i2")


class SeenCell(msgspec.Struct, frozen=True, array_like=True):
    """How much of a cell's test a model was fitted to."""

    fingerprint: int
    day: float
    finished: bool


class Model(msgspec.Struct, frozen=True, eq=False):
    """A fitted piecewise model, with all that its live forecast needs."""

    spec: CellSpec
    options: Options
    percentiles: Floats  # the paper's Table 1: a row for each of regions.VARIABLES
    bounds: Floats  # the same, moved clear of plateaus
    piecewise: Piecewise
    scatter: Floats  # some training rows: the first feature, and ΔQ
    training_cells: list[str]
    scores: dict[str, float]
    seen: list[SeenCell]  # one for each training cell
    first_soh_percent: float  # of a typical training cell
    # A field's `name` is its key in the file.
    lives: TrainingLives = msgspec.field(name="library")
    life_cells: list[int] = msgspec.field(name="library_cells")  # their places among the training cells
    calibration: Calibration
    trained_range: TrainedRange = msgspec.field(name="domain")

    @property
    def threshold(self) -> float:
        """The health at which the training cells' lives ended."""
        return self.spec.eol_percent

    @property
    def general_share(self) -> float:
        """The general forecast's weight in the blend, from 0 to 1. It is kept among the scores."""
        return self.scores.get(GENERAL_SHARE, 0.0)

    def states_of(self, history: History, shares: Floats) -> CellStates:
        """Describe a cell at each of its windows, in the figures that this model reads."""
        return describe(history, shares, self.piecewise, self.first_soh_percent, self.threshold)


def to_bytes(model: Model) -> bytes:
    """Write a model's file."""
    return _MAGIC + bytes([_VERSION]) + zlib.compress(msgspec.msgpack.encode(model, enc_hook=_pack_array))


def from_bytes(data: bytes) -> Model:
    """Read a model's file, and refuse one that is damaged, too large or from a newer release."""
    if not data.startswith(_MAGIC) or len(data) == len(_MAGIC):
        raise FadecastError("This is not a fadecast model. Use a file from `fadecast models export`.")
    if data[len(_MAGIC)] > _VERSION:
        raise FadecastError("This model is from a newer fadecast. Upgrade fadecast to load it.")
    try:
        unpacker = zlib.decompressobj()
        body = unpacker.decompress(data[len(_MAGIC) + 1 :], MAX_BYTES)
        if len(data) > MAX_BYTES or len(body) == MAX_BYTES:
            raise FadecastError(f"This model is over the limit of {MAX_BYTES >> 20} MB. Train on fewer cells.")
        if not unpacker.eof or unpacker.unused_data:
            raise ValueError("it has the wrong length")
        model = msgspec.msgpack.decode(body, type=Model, dec_hook=_unpack_array)
        if not _is_whole(model):
            raise ValueError("its parts do not fit together")
    except (zlib.error, msgspec.DecodeError, ValueError, TypeError, IndexError, RecursionError) as error:
        raise FadecastError(f"This model file is damaged ({error}). Export or copy it again.") from error
    return model


def _is_whole(model: Model) -> bool:
    """A file that decodes could still stop every forecast, or make them all NaN."""
    fit, lives, forest, kernel = model.piecewise, model.lives, model.lives.forest, model.lives.kernel
    inputs, cells, rows = len(fit.features), len(lives.tracks), len(lives.row_cell)
    trees, nodes = forest.column.shape
    shapes: list[tuple[NDArray[Any], tuple[int, ...]]] = [
        (fit.coefficients, (len(fit.breaks) + 1, inputs + 1)),
        (fit.means, (inputs,)),
        (lives.scale, (FIGURE_COUNT,)),
        (lives.centre, (FIGURE_COUNT,)),
        (lives.life_days, (cells,)),
        (lives.tracks, (len(model.life_cells), TRACK_STEPS, inputs + 1)),
        (lives.row_age_days, (rows,)),
        (lives.row_inputs, (rows, inputs)),
        (forest.right, (trees, nodes)),
        (forest.leaves, (trees, rows)),
        (kernel.centres, (len(kernel.centres), FIGURE_COUNT)),
        (kernel.weights, (len(kernel.centres) + FIGURE_COUNT + 1,)),
    ]
    positions = [
        (lives.row_cell, cells),
        (forest.column, FIGURE_COUNT),
        (forest.right + np.arange(nodes), nodes),
        (np.array(model.life_cells), min(len(model.seen), len(model.training_cells))),
    ]
    return (
        all(array.shape == shape and np.isfinite(array).all() for array, shape in shapes)
        and all(0 <= array.min() <= array.max() < count for array, count in positions)
        and model.bounds.shape == (len(VARIABLES), len(PERCENTILES))
        and model.trained_range.low.shape == model.trained_range.high.shape == (CONDITION_COUNT,)
        and 0 <= model.general_share <= 1
        and set(fit.features) <= set(FEATURE_NAMES)
        and forest.depth <= nodes == forest.threshold.shape[1]
    )


def pretrained_bytes(name: str = "matr") -> bytes:
    """Return the file of a model that ships inside the package."""
    shipped = {file.name.removesuffix(".model"): file for file in (files(__package__) / "pretrained").iterdir()}
    if name not in shipped:
        raise FadecastError(f"No pretrained model is called {name!r}. Choose from: {', '.join(sorted(shipped))}.")
    return shipped[name].read_bytes()


def _pack_array(array: Any) -> tuple[str, tuple[int, ...], bytes]:
    little = array.astype(array.dtype.newbyteorder("<"))
    return little.dtype.str, little.shape, little.tobytes()


def _unpack_array(_: type, packed: Any) -> Any:
    dtype, shape, data = packed
    if dtype not in _DTYPES:
        raise ValueError("an array has an unknown type")
    return np.frombuffer(data, dtype).reshape(shape)

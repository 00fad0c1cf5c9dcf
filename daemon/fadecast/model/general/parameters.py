"""The general model's fitted parameters, and their file: versioned JSON that is checked on loading."""

from functools import cache
from importlib.resources import files

import msgspec
import numpy as np

from fadecast.errors import FadecastError
from fadecast.model.general import peer_weights
from fadecast.model.general.network import Network, mean_output
from fadecast.model.general.own_curve import OWN_OUTPUTS
from fadecast.model.general.shape import SHAPE_NAMES, network_inputs
from fadecast.samples import Floats

FILE_NAME = "general.json"
MAX_BYTES = 5 * 2**20
_VERSION = 1


class GeneralModel(msgspec.Struct, frozen=True, eq=False):
    """Everything that fitting the general model produces."""

    families: list[str]  # that it was fitted to
    own: list[Network]  # read a cell's own curve
    peer_weights: list[Network] = msgspec.field(name="judges")  # weigh its peers; "judges" is the key in the file
    bounds: list[Network]  # give the interval
    whitening: Floats  # takes the standard inputs of own[0] to a length of under one for a familiar curve
    odds: Floats  # for groups.chances
    version: int = _VERSION


class _Header(msgspec.Struct):
    version: int


def to_bytes(model: GeneralModel) -> bytes:
    """Write a model as JSON, with five significant digits so that the file stays small."""
    short = np.vectorize(lambda value: float(f"{value:.5g}"))
    return msgspec.json.encode(model, enc_hook=lambda array: short(array).tolist()) + b"\n"


def from_bytes(data: bytes) -> GeneralModel:
    """Read a model's file, and refuse one that is damaged or of another version."""
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"it is over {MAX_BYTES >> 20} MB")
        if msgspec.json.decode(data, type=_Header).version != _VERSION:
            raise FadecastError("This general model is from another version of fadecast. Rebuild it with `make model`.")
        model = msgspec.json.decode(data, type=GeneralModel, dec_hook=lambda _, values: np.array(values, np.float64))
        _check(model)
    except (msgspec.DecodeError, ValueError, TypeError, IndexError, RecursionError) as error:
        raise FadecastError(f"The general model's file is damaged ({error}). Install fadecast again.") from error
    return model


def _check(model: GeneralModel) -> None:
    """A file that decodes could still stop every forecast, or make them all NaN. So try each network."""
    inputs, _ = network_inputs(np.ones((1, len(SHAPE_NAMES))))
    own = np.ones((1, 2))
    features = peer_weights.peer_features(own, own[None], own[None], np.arange(1.0, 8).reshape(1, 1, 7))
    summary = peer_weights.summary(own, features, features.seen, features.seen, np.ones(1))
    parts = [
        (model.own, inputs, OWN_OUTPUTS),
        (model.peer_weights, features.inputs[0], 1 + peer_weights.ANSWERS),
        (model.bounds, peer_weights.with_shape(summary, inputs), 3),
    ]
    for networks, given, outputs in parts:
        if not networks or not all(
            network.outputs == outputs
            and network.centre.shape == network.spread.shape == given.shape[1:]
            and network.spread.min() > 0
            and np.isfinite(mean_output([network], given)).all()
            for network in networks
        ):
            raise ValueError("its parts do not fit together")
    arrays = [(model.whitening, (inputs.size, inputs.size)), (model.odds, (5,))]
    if not all(array.shape == shape and np.isfinite(array).all() for array, shape in arrays):
        raise ValueError("its parts do not fit together")


@cache
def shipped() -> GeneralModel:
    """Return the general model that is inside the package."""
    return from_bytes((files(__package__) / FILE_NAME).read_bytes())

"""The general model's fitted parameters, and their file: versioned JSON that is checked on loading."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import msgspec
import numpy as np

from fadecast.errors import FadecastError
from fadecast.model.general import peer_weights
from fadecast.model.general import shape as figures
from fadecast.model.general.network import Network
from fadecast.samples import Floats

FILE_NAME = "general.json"
MAX_BYTES = 5 * 2**20
_VERSION = 1


@dataclass(frozen=True, eq=False)
class GeneralModel:
    families: list[str]  # that it was fitted to
    own: list[Network]  # read a cell's own curve
    judges: list[Network]  # weigh its peers
    bounds: list[Network]  # give the interval
    whitening: Floats  # takes the standard inputs of own[0] to a length of under one for a familiar curve
    odds: Floats  # for groups.chances
    version: int = _VERSION


class _Header(msgspec.Struct):
    version: int


def to_bytes(model: GeneralModel) -> bytes:
    def short(array: Any) -> Any:
        return np.vectorize(lambda value: float(f"{value:.5g}"))(array).tolist()

    return msgspec.json.encode(model, enc_hook=short) + b"\n"


def from_bytes(data: bytes) -> GeneralModel:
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
    inputs, _ = figures.inputs(np.ones((1, len(figures.NAMES))))
    own = np.ones((1, 2))
    features = peer_weights.peer_features(own, own[None], own[None], np.arange(1.0, 8).reshape(1, 1, 7))
    summary = peer_weights.summary(own, features, features.seen, features.seen, np.ones(1))
    parts = [
        (model.own, inputs, peer_weights.OWN_OUTPUTS),
        (model.judges, features.inputs[0], 1 + peer_weights.ANSWERS),
        (model.bounds, peer_weights.with_shape(summary, inputs), 3),
    ]
    for networks, given, outputs in parts:
        if not networks or not all(
            network.outputs == outputs
            and network.centre.shape == network.spread.shape == given.shape[1:]
            and network.spread.min() > 0
            and np.isfinite(network(given)).all()
            for network in networks
        ):
            raise ValueError("its parts do not fit together")
    arrays = [(model.whitening, (inputs.size, inputs.size)), (model.odds, (5,))]
    if not all(array.shape == shape and np.isfinite(array).all() for array, shape in arrays):
        raise ValueError("its parts do not fit together")


@cache
def shipped() -> GeneralModel:
    return from_bytes((files(__package__) / FILE_NAME).read_bytes())

"""A small neural network. Unlike a forest it is smooth, so a date does not jump between one point and the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fadecast.samples import Floats

_HIDDEN = 20  # units in each hidden layer
_FARTHEST = 5.0  # standard deviations: an input beyond this counts as this
_BATCH, _RATE = 128, 0.01  # the cases in a step of Adam, and its largest step


def _layout(inputs: int, outputs: int) -> list[tuple[int, int]]:
    """Two hidden layers and the output, each with its bias, then a direct path from the inputs."""
    layers = [(inputs, _HIDDEN), (_HIDDEN, _HIDDEN), (_HIDDEN, outputs)]
    return [part for rows, columns in layers for part in ((rows, columns), (1, columns))] + [(inputs, outputs)]


@dataclass(frozen=True, eq=False)
class Network:
    """A fitted network, with the centre and spread of each of its inputs in training."""

    centre: Floats
    spread: Floats
    weights: Floats
    outputs: int

    @cached_property
    def layers(self) -> list[Floats]:
        """The weights as one matrix for each part of `_layout`."""
        layout = _layout(len(self.centre), self.outputs)
        parts = np.split(self.weights, np.cumsum([rows * columns for rows, columns in layout])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, layout, strict=True)]

    def standardise(self, inputs: Floats) -> Floats:
        """Express inputs in standard deviations from their centres."""
        return np.minimum(np.maximum((inputs - self.centre) / self.spread, -_FARTHEST), _FARTHEST)


@lru_cache(8)
def _stacked(networks: tuple[Network, ...]) -> tuple[Network, list[Floats]]:
    """Several networks side by side, which cost hardly more to run than one."""
    centre, spread = (np.array([[getattr(one, name)] for one in networks]) for name in ("centre", "spread"))
    layers = [np.array(parts) for parts in zip(*(one.layers for one in networks), strict=True)]
    return replace(networks[0], centre=centre, spread=spread), layers


def mean_output(networks: Sequence[Network], inputs: Floats) -> Floats:
    """Average the outputs of several networks, each of which was fitted with its own random draws."""
    together, layers = _stacked(tuple(networks))
    outputs = forward(layers, together.standardise(inputs.reshape(-1, inputs.shape[-1])))[2]
    return np.asarray(outputs.sum(axis=0) / len(networks)).reshape(*inputs.shape[:-1], together.outputs)


def forward(layers: list[Floats], inputs: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the values of the two hidden layers and of the outputs, for standardised inputs."""
    first = np.tanh(inputs @ layers[0] + layers[1])
    second = np.tanh(first @ layers[2] + layers[3])
    return first, second, second @ layers[4] + layers[5] + inputs @ layers[6]


def backward(layers: list[Floats], inputs: Floats, first: Floats, second: Floats, top: Floats) -> Floats:
    """Carry `top`, the gradient of a loss by the outputs, back through the hidden layers to all the weights."""
    middle = top @ layers[4].T * (1 - second**2)
    bottom = middle @ layers[2].T * (1 - first**2)
    parts = [inputs.T @ bottom, bottom.sum(0), first.T @ middle, middle.sum(0), second.T @ top, top.sum(0)]
    return np.concatenate([part.ravel() for part in (*parts, inputs.T @ top)])


def train(
    inputs: Floats,
    outputs: int,
    loss_gradient: Callable[[Floats, slice], Floats],
    rng: np.random.Generator,
    *,
    decay: float,
    steps: int,
    noise: float = 0.1,
) -> Network:
    """Fit a network by Adam. `loss_gradient` gives the loss's derivative by the outputs, for a slice of the cases."""
    count = inputs.shape[-1]  # a case is a row of inputs, or a table of rows in which those of NaN are padding
    rows, layout = inputs.reshape(-1, count), _layout(count, outputs)
    start = [rng.normal(0, 0.7 * (place in (0, 2)) / shape[0] ** 0.5, shape) for place, shape in enumerate(layout)]
    weights = np.concatenate([part.ravel() for part in start]).astype(np.float32)
    decays = np.concatenate([np.full(part.size, decay * (len(part) > 1), np.float32) for part in start])
    network = Network(np.nanmean(rows, axis=0), np.nanstd(rows, axis=0) + 1e-3, weights, outputs)  # type: ignore[arg-type]
    cases: NDArray[Any] = np.nan_to_num(network.standardise(inputs)).astype(np.float32)
    cases += noise * rng.standard_normal(cases.shape, np.float32)
    layers, mean, square = network.layers, np.zeros_like(weights), np.zeros_like(weights)
    for step in range(1, steps + 1):
        first_case = int(rng.integers(max(len(cases) - _BATCH, 1)))
        batch = slice(first_case, first_case + _BATCH)
        given = cases[batch].reshape(-1, count)
        first, second, result = forward(layers, given)
        top = loss_gradient(result.reshape(*cases[batch].shape[:-1], outputs), batch).reshape(-1, outputs)
        gradient = backward(layers, given, first, second, top.astype(np.float32) / _BATCH) + decays * weights
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        weights -= _RATE * min(step / 30, 1 - step / steps) * mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-6)
    return Network(network.centre, network.spread, weights.astype(np.float64), outputs)

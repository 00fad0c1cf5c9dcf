"""The networks that forecast from a cell's own curve. Each step takes many cases at once, so fitting shares it.

Their answer is `log_left`: the logarithm of the time left to a level of health, as a multiple of the time run.
"""

from collections.abc import Sequence

import numpy as np

from fadecast.model.general.network import Network, mean_output
from fadecast.model.general.shape import LEAST_HEADROOM, LOSS, network_inputs
from fadecast.samples import Floats

_KNOTS = np.array([-2.5, -1.2, 0, 1.2, 2.5])  # of `log_left` by a straight line; a network sets the slopes between
_LEAST_SLOPE = 0.15  # it is positive, so that a lower threshold is always reached later
OWN_OUTPUTS = 2 * (len(_KNOTS) + 2)  # an offset and a term for each segment, for `log_left` and for its error


def from_own_curve(networks: Sequence[Network], shapes: Floats, final_loss: Floats) -> Floats:
    """Forecast from each shape alone. The two columns are `log_left` and the logarithm of its scale of error."""
    inputs, rate = network_inputs(shapes)
    return apply_slopes(mean_output(networks, inputs), line_segments(shapes, rate, final_loss))[0]


def line_segments(shapes: Floats, rate: Floats, final_loss: Floats) -> Floats:
    """Work out `log_left` as if fade went on in a straight line, and cut it at the knots into parts that add up."""
    straight = np.log(np.maximum(final_loss - shapes[:, LOSS], LEAST_HEADROOM) / rate)
    past = np.logaddexp(0, 3 * (straight[:, None] - _KNOTS)) / 3
    segments = -np.diff(past, prepend=straight[:, None], append=0, axis=1)
    segments[:, :2] -= _KNOTS[0], _KNOTS[1] - _KNOTS[0]  # they are measured from the second knot
    return np.asarray(segments)


def apply_slopes(outputs: Floats, segments: Floats) -> tuple[Floats, Floats]:
    """Turn a network's outputs into the two columns of `from_own_curve`, and the fitted part of each slope."""
    offset, scale_offset, log_slopes, scale_terms = np.split(outputs, [1, 2, 2 + segments.shape[1]], axis=1)
    slopes = _LEAST_SLOPE + 0.6 * np.exp(np.minimum(log_slopes, 2))
    log_left = offset[:, 0] + _KNOTS[1] + (slopes * segments).sum(axis=1)
    log_scale = scale_offset[:, 0] - 1 + (scale_terms * np.tanh(segments)).sum(axis=1)
    return np.stack([log_left, log_scale], axis=1), slopes - _LEAST_SLOPE

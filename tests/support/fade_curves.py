"""Made-up capacity curves whose end at 80 % is known."""

import numpy as np

from fadecast.health import HealthCurve


def fading(life, knee=0.5, points=None, noise=0.05, seed=0, checkups=False):
    """Fade that slows at first, with a `knee` share of the loss in a late drop. It runs a tenth past its end."""
    age = np.linspace(0, 1.1 * life, points or int(1.1 * life) + 1)
    loss = 20 * ((1 - knee) * (age / life) ** 0.7 + knee * (age / life) ** 6)
    return HealthCurve.against(age, 100 - loss + np.random.default_rng(seed).normal(0, noise, len(age)), checkups)

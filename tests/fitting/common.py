"""One small fit that most tests share, so that they share its programs too."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 4, 40)
TRUTH = np.array([5.0, 1.3, 1.0])
NOISE = np.random.default_rng(0).normal(size=40)
START = np.ones(3)


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


Y = decay(TRUTH, T, np) + 0.1 * NOISE
SPOILT = np.where(np.arange(40) % 8 == 3, Y + 3, Y)


def residuals(p, t, y):
    return decay(p, t) - y


def jacobian(p, t=T):
    return np.c_[np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), np.ones_like(t)]


def by_scipy(y=Y, start=START, **options):
    return scipy.optimize.least_squares(
        lambda p: decay(p, T, np) - y, start, jacobian, ftol=1e-15, xtol=1e-15, gtol=None, **options
    )

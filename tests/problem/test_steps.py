"""Each prox and each mirror step against its defining minimisation, on seeded random inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import rel_entr

from gmm_jax import geometry, prox
from gmm_jax._jax.control import own_rules
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.setup import Setup

SHAPE = (4, 3)
WEIGHTS = np.linspace(0.1, 1, 4)


def on_simplex(total, axis=None):
    return lambda y: np.all(y >= 0) and np.allclose(y.sum(axis), total, rtol=1e-12)


def anywhere(y):
    return True


def zero(y):
    return 0.0


# Each term with its value and its domain, written out again in NumPy.
TERMS = {
    "none": (None, zero, anywhere),
    "l1": (prox.l1(WEIGHTS[:3]), lambda y: np.sum(WEIGHTS[:3] * np.abs(y)), anywhere),
    "bounded l1": (
        prox.l1(0.3, lower=0.2, upper=1.5),
        lambda y: 0.3 * np.abs(y).sum(),
        lambda y: np.all((y >= 0.2) & (y <= 1.5)),
    ),
    "elastic net": (
        prox.elastic_net(0.3, 0.8, lower=-0.5),
        lambda y: np.sum(0.3 * np.abs(y) + 0.4 * y**2),
        lambda y: np.all(y >= -0.5),
    ),
    "nonnegative": (prox.nonnegative(), zero, lambda y: np.all(y >= 0)),
    "simplex": (prox.simplex(2.0), zero, on_simplex(2)),
    "row simplices": (prox.simplex(WEIGHTS, axis=1), zero, on_simplex(WEIGHTS, 1)),
    "l1 ball": (prox.l1_ball(2.0), zero, lambda y: np.abs(y).sum() <= 2 + 1e-12),
    "l2 ball": (prox.l2_ball(1.5), zero, lambda y: np.linalg.norm(y) <= 1.5 + 1e-12),
    "groups": (prox.group_l1(WEIGHTS), lambda y: WEIGHTS @ np.linalg.norm(y, axis=1), anywhere),
    "nuclear norm": (prox.nuclear_norm(0.7), lambda y: 0.7 * np.linalg.norm(y, "nuc"), anywhere),
    "custom": (
        prox.custom(
            lambda v, t, a: v / (1 + t * a), lambda x, a: a * jnp.sum(x**2) / 2, args=(3.0,)
        ),
        lambda y: 1.5 * np.sum(y**2),
        anywhere,
    ),
    "projection": (prox.from_projection(optax.projections.projection_simplex), zero, on_simplex(1)),
}


def quartic_distance(x, y):
    def d(x):
        return np.sum(x**2) ** 2 / 4 + np.sum(x**2) / 2

    return d(y) - d(x) - (1 + np.sum(x**2)) * np.sum(x * (y - x))


POSITIVE = ["none", "l1", "bounded l1", "nonnegative", "simplex", "row simplices"]
GEOMETRIES = {
    "euclidean": (None, lambda x, y: np.sum((y - x) ** 2) / 2, list(TERMS)),
    "diagonal": (
        geometry.euclidean(WEIGHTS[:, None]),
        lambda x, y: np.sum(WEIGHTS[:, None] * (y - x) ** 2) / 2,
        [*POSITIVE, "elastic net", "l1 ball"],
    ),
    "entropy": (geometry.entropy(), lambda x, y: np.sum(rel_entr(y, x) - y + x), POSITIVE),
    "burg": (geometry.burg(), lambda x, y: np.sum(y / x - np.log(y / x) - 1), POSITIVE),
    "quartic": (geometry.quartic(), quartic_distance, ["none", "l1"]),
    "custom": (
        geometry.custom(lambda x: jnp.sum(jnp.cosh(x)), jnp.arcsinh),
        lambda x, y: np.sum(np.cosh(y) - np.cosh(x) - np.sinh(x) * (y - x)),
        ["none"],
    ),
}


@pytest.mark.parametrize(
    ("space", "name"), [(space, name) for space, entry in GEOMETRIES.items() for name in entry[2]]
)
def test_the_step_minimises_its_model(space, name):
    (term, psi, contains), (chosen, beta, _) = TERMS[name], GEOMETRIES[space]

    @jax.jit
    @own_rules()
    def step(x, g, t):
        problem = Setup(x, term, chosen).problem()
        start = problem.enter(Vector([x]))
        (y,) = problem.geometry.step(problem.psi, start, Vector([g]), t)
        return start[0], y, problem.psi.value(Vector([y]))

    rng, cases = np.random.default_rng(0), []
    for _ in range(20):
        g, t = rng.normal(size=SHAPE), rng.uniform(0.1, 2)
        g = np.abs(g) - 0.2 if space == "burg" else g  # where Burg's step exists
        x, y, value = map(np.asarray, step(rng.uniform(0.05, 2, SHAPE), g, t))
        assert contains(x) and contains(y)
        assert value == pytest.approx(psi(y))
        cases.append((x, g, t, y))
    for x, g, t, y in cases:
        # The model is convex, so the minimiser is where no move towards a feasible point helps.
        others = [point for case in cases for point in (case[0], case[3])]
        moved = [y + length * (z - y) for z in others for length in (0, 1e-4, 1)]
        model = [np.sum(g * z) + psi(z) + beta(x, z) / t for z in moved]
        assert model[0] <= min(model) + 1e-12

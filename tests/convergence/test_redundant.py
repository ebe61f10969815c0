"""Parameters that f cannot tell apart. Along their difference, all that shows is rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import gmm_jax
from tests.convergence.test_raw_columns import squares


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_redundant_column_leaves_x_near(noise, dtype):
    """An intercept beside a column for every group."""
    sizes = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        groups = np.eye(3)[rng.integers(0, 3, 200)]
        design = np.c_[np.ones(200), groups, rng.normal(size=(200, 2))]
        targets = design @ rng.normal(size=6) + noise * rng.normal(size=200)
        data = (design.astype(dtype), targets.astype(dtype))
        sol = gmm_jax.solve(squares, np.zeros(6, dtype), args=data)
        x = np.asarray(sol.x)
        best = np.linalg.lstsq(design, targets)[0]
        assert sol.success
        np.testing.assert_allclose(design @ x, design @ best, atol=1e-3)
        sizes.append(np.abs(x).max())
    assert np.sum(np.array(sizes) > 100) <= 2


@pytest.mark.parametrize("link", [jnp.exp, jax.nn.softplus], ids=["Poisson", "logistic"])
def test_a_redundant_column_in_a_likelihood(link, dtype):
    def loss(x, design, counts):
        return jnp.mean(link(design @ x) - counts * (design @ x))

    successes = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        groups = np.eye(3)[rng.integers(0, 3, 300)]
        counts = rng.random(300) < groups @ [0.3, 0.5, 0.6]
        design = np.c_[np.ones(300), groups, rng.normal(size=(300, 3))]
        data = (design.astype(dtype), counts.astype(dtype))
        sol = gmm_jax.solve(loss, np.zeros(7, dtype), args=data)
        family = sm.families.Poisson() if link is jnp.exp else sm.families.Binomial()
        best = sm.GLM(counts.astype(float), design[:, 1:], family).fit().params
        np.testing.assert_allclose(design @ np.asarray(sol.x), design[:, 1:] @ best, atol=0.02)
        successes += bool(sol.success)
    assert successes >= 27


def test_an_exact_fit_of_differences_succeeds(dtype):
    for seed in range(10):
        x0 = np.random.default_rng(seed).uniform(1, 3, 6).astype(dtype)
        sol = gmm_jax.solve(lambda x: jnp.sum(jnp.diff(x) ** 2), x0)
        assert sol.success and np.ptp(sol.x) < 1e-5

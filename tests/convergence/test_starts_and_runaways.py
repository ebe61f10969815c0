"""The status depends on where x ends, and not on where it came from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.scipy.special import gammaln

import gmm_jax
from gmm_jax import Status


def decay(p, times, xp=jnp):
    return p[0] * xp.exp(-p[1] * times) + p[2]


def peak(p, times, xp=jnp):
    return p[0] * xp.exp(-(((times - p[1]) / p[2]) ** 2)) + (p[3] if len(p) > 3 else 0)


def fit(model, start, times, seen):
    return gmm_jax.solve(
        lambda p, times, seen: jnp.sum((model(p, times) - seen) ** 2), start, args=(times, seen)
    )


def reference(model, good, times, seen):
    """SciPy's fit from a good point, in the units of that point, and its sum of squares."""
    unit = np.abs(seen).max()
    found = scipy.optimize.least_squares(
        lambda u: (model(u * good, times, np) - seen) / unit, np.ones(len(good)), gtol=1e-14
    )
    return found.x * good, 2 * found.cost * unit**2


def test_a_decay_of_nanoamperes_from_a_start_of_ones():
    times = np.linspace(0, 4, 40)
    truth = np.array([5e-9, 1.3, 1e-9])
    seen = decay(truth, times, np) + 1e-10 * np.random.default_rng(0).normal(size=40)
    sol = fit(decay, np.ones(3), times, seen)
    assert sol.success and sol.value < 1.001 * reference(decay, truth, times, seen)[1]


def test_a_peak_that_can_run_away_is_no_false_success():
    times = np.linspace(0, 10, 100)
    truth = np.array([1, 5, 2.2])
    seen = peak(truth, times, np) + 0.1 * np.random.default_rng(0).random(100)
    sol = fit(peak, np.array([1.0, 0, 1]), times, seen)
    assert not sol.success or sol.value < 1.01 * reference(peak, truth, times, seen)[1]


def test_a_spectral_line_stays_in_its_window(dtype):
    rng = np.random.default_rng(0)
    waves = np.linspace(6543, 6583, 200)
    truth = np.array([10, 6563, 18**0.5, 5])
    seen = peak(truth, waves, np) + 0.5 * rng.normal(size=200)
    centre = reference(peak, truth, waves, seen)[0][1]
    for start in truth + rng.uniform(-1, 1, (20, 4)) * [3, 3, 2.5, 1.5]:
        sol = fit(peak, start.astype(dtype), waves.astype(dtype), seen.astype(dtype))
        assert sol.success and abs(sol.x[1] - centre) < 0.01


def test_an_unbounded_quadratic(dtype):
    def f(x, matrix, pull):
        return x @ (matrix.T @ matrix) @ x / 2 - pull @ x

    statuses = []
    for rng in map(np.random.default_rng, range(10)):
        data = (rng.normal(size=(4, 5)).astype(dtype), rng.normal(size=5).astype(dtype))
        statuses.append(gmm_jax.solve(f, np.zeros(5, dtype), args=data).status)
    assert Status.CONVERGED not in statuses and statuses.count(Status.UNBOUNDED) >= 8


@pytest.mark.parametrize("link", [jnp.exp, jnp.abs])
def test_a_negative_binomial_fit_stops_near_its_poisson_limit(link):
    def loss(p, counts):
        mean = jnp.exp(p[0])
        size = link(p[1])
        ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
        chances = size * jnp.log(size / (size + mean)) + counts * jnp.log(mean / (size + mean))
        return -jnp.sum(ways + chances)

    for rng in map(np.random.default_rng, range(8)):
        counts = rng.binomial(30, 0.2, 200).astype(float)
        least = -scipy.stats.poisson.logpmf(counts, counts.mean()).sum()
        sol = gmm_jax.solve(loss, np.array([0.0, 1]), args=(counts,))
        assert sol.value > 0.99 * least


def test_noise_in_the_gradient_is_a_limit_of_precision():
    def f(x, level):
        noise = jnp.sin(jax.lax.stop_gradient(1e9 * x + 1e8 * jnp.sum(x)))
        return jnp.sum(jnp.arange(1.0, 4) * (x - 1) ** 2 + 1e-3 * noise * x) + level

    for level in (0.0, 1.0):
        sol = gmm_jax.solve(f, np.zeros(3), args=(level,))
        assert sol.status in (Status.PRECISION_LIMIT, Status.CONVERGED)
        np.testing.assert_allclose(sol.x, 1, atol=0.05)


def test_a_warm_start_from_an_unbounded_run():
    with jax.enable_x64(False):
        centre = jnp.array([3.0, 4.0, -1.0])
        state = gmm_jax.solve(jnp.sum, jnp.zeros(3)).state
        sol = gmm_jax.solve(lambda x: jnp.sum((x - centre) ** 2), jnp.zeros(3), state=state)
    assert not sol.success or np.allclose(sol.x, centre, atol=1e-3)


def test_a_steep_place_on_the_way_does_not_loosen_the_constraints():
    """A root above two cubics, which cross at (1/3, 8/27)."""

    def cubics(x):
        return jnp.stack([(2 * x[0]) ** 3 - x[1], (1 - x[0]) ** 3 - x[1]])

    @jax.jit
    def run(start, lower):
        options = {"prox": gmm_jax.prox.box(lower, None)}
        rows = gmm_jax.constraint(cubics, upper=0)
        return gmm_jax.solve(lambda x: jnp.sqrt(x[1]), start, constraints=rows, **options)

    with jax.enable_x64(False):
        found = [
            run(np.float32([a, b]), np.float32([-np.inf, floor]))
            for floor in (0, 1e-6)
            for a in (-2, -1, -0.5)
            for b in (1, 2, 4, 6)
        ]
    successes = np.array([sol.x for sol in found if sol.success])
    assert len(successes) >= 12
    assert np.abs(successes - [1 / 3, 8 / 27]).max() < 1e-2

"""Curved and badly scaled valleys, where short steps are easily taken for convergence."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmm_jax
from benchmarks.problems.regressions import regressions

NIST = {case.name: case for case in regressions()}

# Meyer's thermistor data and their least sum of squares: MGH10 of NIST's reference data sets.
TEMPERATURES = np.arange(50, 130, 5.0)
RESISTANCES = np.r_[
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307,
    2872.0,
]  # fmt: skip
LEAST_SQUARES = 87.945855171


def test_entries_of_very_different_sizes():
    def f(x):
        return jnp.sum((x[0] * jnp.exp(x[1] / (TEMPERATURES + x[2])) - RESISTANCES) ** 2)

    starts = np.array([2, 4e5, 2.5e4]) * (1 + 1e-3 * np.random.default_rng(0).normal(size=(8, 3)))
    found = [sol.value for start in starts if (sol := gmm_jax.solve(f, start)).success]
    assert len(found) >= 2
    np.testing.assert_allclose(found, LEAST_SQUARES, rtol=1e-6)


def fits_in_float32(f, case, count):
    """From starts within a few per cent of NIST's."""
    noise = np.random.default_rng(0).normal(size=(count, case.start.size))
    data = (case.x.astype("float32"), case.y.astype("float32"))
    for start in case.start * (1 + 0.01 * noise):
        with jax.enable_x64(False):
            sol = jax.device_get(gmm_jax.solve(f, start.astype("float32"), args=data))
        yield sol


def test_the_wall_of_a_bending_valley_is_no_minimum():
    """Bennett5's valley is so narrow that float32 shows no fall along any straight line."""

    def f(b, x, y):
        return jnp.sum((b[0] * jnp.exp(-jnp.log(b[1] + x) / b[2]) - y) ** 2)

    case = NIST["Bennett5, start 2"]
    runs = [(sol.success, sol.value / case.sum_of_squares) for sol in fits_in_float32(f, case, 32)]
    assert sum(ratio < 1.02 for _, ratio in runs) >= 8
    # Rounding can make a probe up the wall look like a parabola.
    assert sum(success and ratio > 1.02 for success, ratio in runs) <= 2


def test_the_bend_of_a_valley_is_no_corner():
    """A power might have a cusp, so here the test for nonsmooth points is on offer too."""

    def f(b, x, y):
        return jnp.sum((b[0] * (b[1] + x) ** (-1 / b[2]) - y) ** 2)

    case = NIST["Bennett5, start 2"]
    values = [sol.value for sol in fits_in_float32(f, case, 32) if sol.success]
    assert sum(value > 1.02 * case.sum_of_squares for value in values) <= 2


def test_no_run_succeeds_on_a_plateau_after_it_has_seen_a_lower_point():
    case = NIST["MGH17, start 1"]
    seen = []

    def f(b, x, y):
        value = jnp.sum((case.model(b, x) - y) ** 2)
        jax.debug.callback(seen.append, value)
        return value

    for sol in fits_in_float32(f, case, 8):
        assert not sol.success or sol.value < 1.0005 * np.nanmin(seen)
        seen.clear()


@pytest.mark.parametrize("term", [None, gmm_jax.prox.box(-10, 10)])
def test_an_entry_that_the_metric_has_frozen(term):
    def f(x):
        return 1 + jnp.sum(jnp.cosh(x - 2))

    state = gmm_jax.init(f, np.array([2.01, 1.0, 0.5]), prox=term)
    diagonal = state.metric["diagonal"][0].at[0].set(1e-60)
    state = state._replace(metric=state.metric | {"diagonal": (diagonal,)})
    sol = gmm_jax.solve(f, state.x, prox=term, state=state)
    assert sol.success
    np.testing.assert_allclose(sol.x, 2, atol=1e-7)


def test_cuts_do_not_wall_off_a_curved_valley():
    def f(x):
        return jnp.sum((20 * x[:-1] / (1 + x[:-1] ** 2) - 10 * x[1:]) ** 2 + (x[:-1] - 1) ** 2)

    with_cuts, without = (
        gmm_jax.solve(f, np.full(30, -0.8), method=gmm_jax.Method(cuts=cuts)) for cuts in (None, 1)
    )
    assert with_cuts.success and int(with_cuts.num_evals) <= 1.2 * int(without.num_evals)
    np.testing.assert_allclose(with_cuts.x, 1, atol=1e-7)


def test_a_bound_that_is_never_met_costs_no_accuracy(dtype):
    """Fit three parameters to the derivatives of a rational model, as in CUTEst's PFIT."""

    def derivatives(a, r, h):
        first, second, decay = a * r * h, a * (a + 1) * r * h**2, (1 + h) ** -a
        return jnp.stack([
            first - second / 2 - r * (1 - decay),
            first * (1 - decay / (1 + h)) - second,
            -second * (1 - decay / (1 + h) ** 2),
        ])  # fmt: skip

    def f(x, solution):
        return jnp.sum((derivatives(*x) - derivatives(*solution)) ** 2)

    above = gmm_jax.prox.box(np.array([-np.inf, -np.inf, -0.5]), np.inf)
    solutions = np.array(list(itertools.product((2, 3), (2, 3, 4), (2, 3))), dtype)
    solutions = np.concatenate([solutions * (1 + k / 1000) for k in range(5)])
    x0 = np.array([1, 0, 1], dtype)
    fit = jax.jit(lambda s: gmm_jax.solve(f, x0, args=(s,), prox=above).x)
    errors = np.abs(np.array([fit(s) for s in solutions]) / solutions - 1).max(1)
    # The condition number is near 1e9, so some runs in float32 end early by chance.
    assert np.quantile(errors, 0.75) < (1e-2 if dtype == np.float32 else 1e-7)

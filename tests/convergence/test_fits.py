"""Ordinary fits on which a solver easily ends at a wrong point, or doubts the right one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import gmm_jax

rng = np.random.default_rng


def solve(f, x0, *args, bounds=None, dtype=np.float64):
    with jax.enable_x64(dtype == np.float64):
        prox = bounds and gmm_jax.prox.box(*np.asarray(bounds, dtype))
        args = tuple(np.asarray(a, dtype) for a in args)
        sol = jax.device_get(gmm_jax.solve(f, np.asarray(x0, dtype), args=args, prox=prox))
    return sol


def logit(w, X, y):
    return jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w))


def gp(p, t, y, jitter, learn_noise):
    K = jnp.exp(p[0] - (t[:, None] - t[None]) ** 2 / 2 * jnp.exp(-2 * p[1]))
    L = jnp.linalg.cholesky(K + (jitter + learn_noise * jnp.exp(p[2])) * jnp.eye(len(t)))
    a = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return a @ a / 2 + jnp.sum(jnp.log(jnp.diag(L)))


def peak(p, t, y):
    return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - y) ** 2)


# Success at a wrong point


def test_leap_to_a_plateau():
    """One lucky pair suggests a step onto a plateau at F = -1.87."""
    r = rng(0)
    t = r.uniform(0, 5, 30)
    sol = solve(gp, np.zeros(3), t, np.sin(2 * t) + 0.1 * r.normal(size=30), 1e-6, 1)
    assert sol.success and sol.value < -41


def test_a_rate_is_not_thrown_onto_its_plateau():
    """NIST's BoxBOD, from its near start. F is flat in the rate beyond about 20."""

    def misfit(b, t, y):
        return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * t)) - y) ** 2)

    sol = solve(misfit, [100, 0.75], [1, 2, 3, 5, 7, 10], [109, 149, 149, 191, 213, 224])
    assert sol.success and sol.value < 1168.01


def test_peak_in_si_units():
    """Entries of sizes 1e3 and 1e-9."""
    u = np.linspace(-5, 5, 60)
    y = 1e3 * (np.exp(-u * u / 2) + 0.05 * rng(0).normal(size=60))
    sol = solve(peak, [700, 5.007e-7, 1.5e-9], 5e-7 + 1e-9 * u, y)
    assert sol.success and np.allclose(sol.x, [1e3, 5e-7, 1e-9], rtol=0.1, atol=0)


def test_timestamp_column_float32():
    """One column is 1e9 times the others."""
    r = rng(0)
    u = r.normal(size=(200, 2))
    y = r.random(200) < 1 / (1 + np.exp(-u.sum(1) - 0.3))
    X = np.c_[np.ones(200), u[:, 0], 1.7e9 + 1e7 * u[:, 1]]
    exact = solve(logit, np.zeros(3), X, y)
    sol = solve(logit, np.zeros(3), X, y, dtype=np.float32)
    assert sol.success and sol.value < exact.value + 0.01


def test_maximum_on_a_bound():
    """The projected step lands on 0, a local maximum with a zero gradient."""

    def deviance(s, between, within):
        v = 1 + 5 * s[0] ** 2
        return 50 * jnp.log(within + between / v) + 10 * jnp.log(v)

    sol = solve(deviance, [1.0], 14.0, 40.0, bounds=([0], [np.inf]))
    assert np.allclose(sol.x, np.sqrt(0.8 * 14 / 40 - 0.2))


def test_separable_logit():
    """There is no minimiser."""
    X = np.c_[np.ones(200), rng(0).normal(size=(2, 200)).T]
    for dtype in (np.float32, np.float64):
        for x0 in (np.zeros(3), [1, -2, 3]):
            assert solve(logit, x0, X, X[:, 1] > 0, dtype=dtype).status == gmm_jax.Status.DIVERGED


def test_a_shift_of_the_origin_changes_nothing():
    """A step or a probe that grew with |x| would leave the well."""

    def wells(x, shift):
        d = x - shift
        return -jnp.exp(-d @ d) - 0.2 * jnp.exp(-jnp.sum((d + 50) ** 2) / 400)

    for shift in (0.0, 100.0):
        sol = solve(wells, shift + np.array([1.3, 1.2]), shift, dtype=np.float32)
        assert sol.success and np.allclose(sol.x, shift, atol=1e-2)


# Failure at the right point, or on a plain slope


def test_peak_far_from_origin():
    """The peak's width is a millionth of its position."""
    u = np.linspace(-5, 5, 60)
    y = np.exp(-u * u / 2) + 0.05 * rng(0).normal(size=60)
    sol = solve(peak, [0.7, 2459000.7, 1.5], 2459000 + u, y)
    assert np.allclose(sol.x, [1, 2459000, 1], rtol=0, atol=0.1)
    assert sol.success


def test_rounding_noise_from_cholesky():
    """Rounding inside f is far above that of its value."""
    t = rng(0).uniform(0, 5, 30)
    sol = solve(gp, np.zeros(3), t, np.sin(2 * t), 1e-10, 0)
    assert sol.status in (gmm_jax.Status.CONVERGED, gmm_jax.Status.PRECISION_LIMIT)
    assert sol.success or "noise" in sol.message


def test_cancellation_in_a_poisson_likelihood():
    """Terms of 1e7 cancel."""

    def nll(p, s, b, n):
        rate = p[0] * s + b * (1 + 0.1 * p[1])
        return p[1] ** 2 / 2 - jnp.sum(n * jnp.log(rate) - rate - gammaln(n + 1))

    b, s = 1e6 * np.linspace(2, 0.5, 8), 3e3 * np.exp(-((np.arange(8) - 4.0) ** 2) / 2)
    box = ([0, -5], [10, 5])
    sols = [solve(nll, [1, 0], s, b, rng(k).poisson(s + b), bounds=box) for k in range(10)]
    assert all(sol.success for sol in sols)


def test_an_ill_conditioned_quadratic_converges():
    """A condition number of 1e6 is well within the reach of float64."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    hessian, right = (basis * np.logspace(0, 6, 60)) @ basis.T, rng.normal(size=60)
    expected = np.linalg.solve(hessian, right)
    sol = solve(lambda x: x @ hessian @ x / 2 - right @ x, np.zeros(60))
    assert sol.success, sol
    np.testing.assert_allclose(sol.x, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


def test_start_in_a_flat_tail():
    """The first gradient is 1e-58 of those near the answer."""

    def improvement(x):
        z = -40 * jnp.sum((x - 0.3) ** 2)
        return -0.1 * (z * jax.scipy.stats.norm.cdf(z) + jax.scipy.stats.norm.pdf(z))

    sol = solve(improvement, [0.8, 0.7], bounds=([0, 0], [1, 1]))
    assert sol.success and np.allclose(sol.x, 0.3, atol=1e-4)

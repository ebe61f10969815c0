"""Standard errors, against their formulas in NumPy and against simulation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmm_jax
from gmm_jax import least_squares, prox
from tests.fitting.common import SPOILT, START, TRUTH, T, Y, by_scipy, decay, jacobian, residuals


def expected(p, columns=None, absolute=False):
    """For the parameters in the span of these columns."""
    columns = np.eye(3) if columns is None else columns
    J = jacobian(np.asarray(p)) @ columns
    variance = np.sum((decay(np.asarray(p), T, np) - Y) ** 2) / (len(T) - J.shape[1])
    return columns @ np.linalg.inv(J.T @ J) @ columns.T * (1 if absolute else variance)


@pytest.mark.parametrize("absolute", [False, True])
def test_the_covariance(absolute, close):
    sol = least_squares(residuals, START, args=(T, Y), absolute_sigma=absolute)
    close(sol.covariance, expected(by_scipy().x, absolute=absolute))
    close(sol.standard_errors**2, np.diagonal(sol.covariance))


def test_the_sandwich():
    sol = least_squares(residuals, TRUTH, args=(T, SPOILT), loss="cauchy", loss_scale=0.2)
    J = jacobian(np.asarray(sol.x))
    r = decay(np.asarray(sol.x), T, np) - SPOILT
    z = (r / 0.2) ** 2
    bread = np.linalg.inv(J.T * (1 - z) / (1 + z) ** 2 @ J)
    meat = J.T * (r / (1 + z)) ** 2 @ J
    assert_allclose(sol.covariance, bread @ meat @ bread * 40 / 37, rtol=1e-9)


def test_a_fixed_parameter_has_none_and_a_bound_shrinks_none():
    term = prox.box(None, [np.inf, 1.0, np.inf])
    sol = least_squares(residuals, START, args=(T, Y), prox=term, fixed=np.arange(3) == 2)
    assert sol.success and sol.x[1] == 1 and sol.x[2] == 1
    assert_allclose(sol.covariance, expected(sol.x, np.eye(3)[:, :2]), rtol=1e-9)


def test_parameters_that_are_not_determined_leave_the_others_theirs(dtype, close):
    sol = least_squares(lambda p, t, y: p[0] * p[1] * t + p[2] - y, START, args=(T, Y))
    assert sol.success and np.isposinf(sol.standard_errors[:2]).all()
    close(sol.standard_errors[2] ** 2, np.polyfit(T, Y, 1, cov=True)[1][1, 1])


def test_errors_whose_squares_underflow(dtype, close):
    units = np.array([1e-22, 1, 1e15], dtype)
    sol = least_squares(lambda p, t, y: residuals(p / units, t, y), units, args=(T, Y))
    close(sol.standard_errors / units, np.sqrt(np.diagonal(expected(by_scipy().x))))


def test_with_no_freedom_left_they_are_infinite():
    sol = least_squares(lambda p: p - TRUTH, START)
    assert sol.success and np.isposinf(sol.standard_errors).all()


@pytest.mark.parametrize(
    "option",
    [
        {"constraints": gmm_jax.constraint(np.ones(3), lower=7, upper=7)},
        {"prox": prox.simplex(7.0)},
    ],
    ids=["constraint", "simplex"],
)
def test_errors_along_an_equation(option):
    sol = least_squares(residuals, START, args=(T, Y), **option)
    along = np.array([[1, 0], [0, 1], [-1, -1.0]])
    assert sol.success and abs(sol.x.sum() - 7) < 1e-8
    assert_allclose(along.T @ sol.grad, 0, atol=1e-6)
    assert_allclose(sol.covariance, expected(sol.x, along), rtol=1e-5)


def test_many_parameters_pay_for_errors_only_when_they_are_read(caplog):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(400, 200))
    targets = rng.normal(size=400)
    with jax.log_compiles():
        sol = least_squares(lambda x: design @ x - targets, np.zeros(200))
    assert sol.success and "_columns" not in caplog.text
    variance = np.linalg.lstsq(design, targets)[1] / 200
    errors = np.sqrt(variance * np.diagonal(np.linalg.inv(design.T @ design)))
    assert_allclose(sol.standard_errors, errors, rtol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(sol)).standard_errors, errors, rtol=1e-9)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_intervals_cover_the_truth(loss):
    rng = np.random.default_rng(0)
    t = np.linspace(0, 4, 200)
    noise = 0.1 * rng.normal(size=(2000, 200))
    noise *= np.where(rng.random(noise.shape) < 0.1 * (loss != "linear"), 10, 1)

    def fit(y):
        sol = least_squares(residuals, START, args=(t, y), loss=loss, loss_scale=0.1)
        return sol.x, sol.standard_errors

    x, errors = jax.jit(jax.vmap(fit))(decay(TRUTH, t, np) + noise)
    covered = np.mean(np.abs(np.asarray(x) - TRUTH) <= 1.96 * np.asarray(errors), axis=0)
    assert np.all((covered > 0.93) & (covered < 0.97)), covered


def test_they_are_printed_by_name():
    def named(p):
        return p["line"][0] * T + p["line"][1] + p["offset"] - Y

    sol = least_squares(named, {"line": jnp.zeros(2), "offset": 0.5}, fixed={"offset": True})
    (slope, _), covariance = np.polyfit(T, Y, 1, cov=True)
    rows = [line.split() for line in str(sol).splitlines()[-3:]]
    assert rows[0] == ["line[0]", f"{slope:.3f}", "+-", f"{covariance[0, 0] ** 0.5:.3f}"]
    assert rows[2] == ["offset", "0.5000000", "+-", "0.0"]


def test_the_plot_of_a_line_has_its_textbook_band():
    def line(p, t):
        return p[0] * t + p[1]

    sol = least_squares(lambda p: line(p, T) - Y, np.zeros(2))
    above, below = gmm_jax.plot.fit(line, T, Y, sol)
    coefficients, covariance = np.polyfit(T, Y, 1, cov=True)
    assert_allclose(below.lines[0].get_ydata(), Y - np.polyval(coefficients, T), atol=1e-7)
    corners = above.collections[-1].get_paths()[0].vertices
    width = np.ptp(corners[corners[:, 0] == 0, 1])
    assert_allclose(width, 2 * 1.959964 * covariance[1, 1] ** 0.5, rtol=1e-6)

"""`paper_method` against a transcription of the paper, and against its theorems."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import rel_entr

import gmm_jax
from benchmarks.problems.standard import log_sum_exp
from gmm_jax import geometry, prox
from gmm_jax._core import frank_wolfe
from gmm_jax._stored import conversion
from tests.paper import reference


def states(f, x0, count, **options):
    state = gmm_jax.init(f, x0, tol=0, **options)
    yield state
    for _ in range(count):
        state = gmm_jax.step(f, state, tol=0, **options)
        yield state


@pytest.mark.parametrize(
    ("memory", "replacement", "backtrack", "setting"),
    [
        (1, "cyclic", True, "plain"),
        (4, "cyclic", True, "plain"),
        pytest.param(4, "max_norm", True, "plain", marks=pytest.mark.quick),
        (4, "cyclic", False, "plain"),
        (4, "max_norm", True, "dense"),
        (4, "cyclic", True, "entropy"),
    ],
)
def test_follows_the_transcription(memory, replacement, backtrack, setting):
    problem, size = log_sum_exp(10, 0.2), 10
    x0, options, B = problem.x0, {}, np.eye(size)
    if setting == "dense":
        B = B + np.cov(np.random.default_rng(0).normal(size=(size, 20)))
        options = {"geometry": geometry.euclidean(B)}
    steps = reference.euclidean(B)
    if setting == "entropy":
        x0, steps = np.full(size, 1 / size), reference.entropy_on_simplex()
        options = {"geometry": geometry.entropy(), "prox": prox.simplex()}
    settings = {"memory": memory, "replacement": replacement, "backtrack": backtrack}
    settings |= {"delta": 1e-4, "L0": 1.0 if backtrack else 8.0}
    oracle = jax.jit(jax.value_and_grad(problem.f))
    expected = reference.run(
        lambda x: tuple(map(np.asarray, oracle(x, *problem.args))),
        x0,
        steps,
        lambda g: g @ np.linalg.solve(B, g),
        steps=15,
        **settings,
    )
    method = gmm_jax.paper_method(**settings)
    actual = states(problem.f, x0, 15, args=problem.args, method=method, **options)
    for state, (x, calls, dual_steps) in zip(list(actual)[1:], expected, strict=True):
        np.testing.assert_allclose(state.x, x, rtol=0, atol=1e-10)
        assert state.num_evals == calls
        assert state.num_dual_steps == (dual_steps if memory > 1 else 0)


class Known(NamedTuple):
    """A problem with its constants (3), its minimiser and some points of its domain."""

    f: object
    psi: object
    options: dict
    beta: object
    L: float
    mu: float
    minimiser: np.ndarray
    points: np.ndarray


def known_problem(name):
    rng = np.random.default_rng(1)
    size, weight = 8, 0.3
    rates, centre = np.geomspace(0.5, 10, size), rng.uniform(0.5, 2, size)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    f, beta, minimiser = {
        "euclidean": (
            lambda x: rates @ (rotation @ (x - centre)) ** 2 / 2,
            lambda x, y: np.sum((x - y) ** 2) / 2,
            centre,
        ),
        "entropy": (
            lambda x: rates @ (x * jnp.log(x / centre) - x),
            lambda x, y: np.sum(rel_entr(y, x) - y + x),
            centre * np.exp(-weight / rates),
        ),
        "burg": (
            lambda x: rates @ (x / centre - jnp.log(x)),
            lambda x, y: np.sum(y / x - np.log(y / x) - 1),
            1 / (1 / centre + weight / rates),
        ),
    }[name]
    options = {"prox": prox.l1(weight), "geometry": getattr(geometry, name)()}
    if name == "euclidean":
        options, weight = {}, 0
    points = rng.uniform(0.2, 3, (5, size))
    return Known(f, lambda x: weight * np.sum(x), options, beta, 10, 0.5, minimiser, points)


DELTA = 1e-4


@pytest.fixture(scope="module", params=["euclidean", "entropy", "burg"])
def fixed_run(request):
    """A known problem, F, and the states of (21) at `L = L_f`."""
    known = known_problem(request.param)
    method = gmm_jax.paper_method(5, "cyclic", DELTA, known.L, backtrack=False)
    run = list(states(known.f, known.points[0], 25, method=method, **known.options))
    assert run[-1].num_steps == 25
    return known, lambda x: float(known.f(x)) + known.psi(x), run


def test_lemma_1(fixed_run):
    known, _, run = fixed_run
    oracle = jax.jit(jax.value_and_grad(known.f))
    for k in range(1, len(run)):
        cuts = np.full(5, np.nan)
        for i in range(max(k - 5, 0), k):
            value, gradient = oracle(run[i].x)
            cuts[i % 5] = value + gradient @ (run[k].x - run[i].x)
        mixed = conversion.to_iterate(run[k]).proposal
        at_centre = run[k - 1].f - mixed.error
        mix = at_centre + mixed.aggregate[0] @ (run[k].x - run[k - 1].x)
        assert mix >= np.nanmax(cuts) - DELTA - 1e-12


def test_theorem_1(fixed_run):
    known, F, run = fixed_run
    for old, new in itertools.pairwise(np.asarray(state.x) for state in run):
        for y in [known.minimiser, *known.points]:
            bound = known.beta(old, y) + (F(y) - F(new) + DELTA) / known.L
            assert known.beta(new, y) <= bound + 1e-12


def test_theorem_2(fixed_run):
    known, F, run = fixed_run
    counts = np.arange(1, len(run))
    means = np.cumsum([F(np.asarray(state.x)) for state in run[1:]]) / counts
    for y in [known.minimiser, *known.points]:
        assert np.all(means <= F(y) + known.L / counts * known.beta(known.points[0], y) + DELTA)


def test_theorem_3(fixed_run):
    known, F, run = fixed_run
    gaps = np.array([F(np.asarray(state.x)) for state in run[1:]]) - F(known.minimiser)
    rate = (1 - known.mu / known.L) ** np.arange(1, len(run))
    bounds = DELTA + rate * known.mu / (1 - rate) * known.beta(known.points[0], known.minimiser)
    assert np.all(np.minimum.accumulate(gaps) <= bounds)


@pytest.mark.parametrize("name", ["euclidean", "burg"])
def test_L_stays_below_twice_the_constant_of_f(name):
    known = known_problem(name)
    sol = gmm_jax.solve(
        known.f,
        known.points[0],
        method=gmm_jax.paper_method(delta=1e-6, L0=0.01),
        target=known.f(known.minimiser) + known.psi(known.minimiser) + 1e-5,
        history=True,
        **known.options,
    )
    assert sol.status == gmm_jax.Status.TARGET_REACHED
    assert np.nanmax(sol.history.L) <= 2 * known.L
    assert int(sol.num_evals) <= 2 * int(sol.num_steps) + np.log2(2 * known.L / 0.01) + 1


def test_frank_wolfe_meets_its_bound():
    """(33), in the form (34)."""
    rng = np.random.default_rng(2)
    gradients, errors, L = rng.normal(size=(12, 6)), rng.random(12), 2.0
    hessian = jnp.asarray(gradients @ gradients.T / L)
    uniform = jnp.full(12, 1 / 12)
    start = frank_wolfe.Dual(uniform, errors + hessian @ uniform, jnp.int32(0))
    for delta in (1e-1, 1e-2, 1e-3):
        dual = frank_wolfe.classic(
            start, lambda _, weights, *__: errors + hessian @ weights, lambda _, d=delta: d, 10**7
        )
        slopes = errors + hessian @ dual.weights
        assert dual.weights @ slopes - slopes.min() <= delta
        assert int(dual.steps) <= 18 / (L * delta) * np.max(np.sum(gradients**2, axis=1))


def test_a_bundle_of_8_takes_a_quarter_of_the_plain_iterations():
    problems = [log_sum_exp(100, 0.05, seed) for seed in range(5)]

    def iterations(problem, memory):
        sol = gmm_jax.solve(
            problems[0].f,
            problem.x0,
            args=problem.args,
            method=gmm_jax.paper_method(memory, "max_norm", delta=5e-5),
            target=problem.f(np.zeros(100), *problem.args) + 1e-4,
            tol=0,
            max_evals=50_000,
        )
        assert sol.success
        return int(sol.num_steps)

    assert np.median([iterations(p, 8) / iterations(p, 1) for p in problems]) <= 0.25


def test_a_fixed_L_that_is_too_small_is_no_success():
    method = gmm_jax.paper_method(1, L0=0.1, backtrack=False)
    sol = gmm_jax.solve(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(3), method=method)
    assert sol.status == gmm_jax.Status.STALLED
    assert sol.value == 3


def test_converges_with_default_options(dtype, close):
    known = known_problem("entropy")
    x0 = known.points[0].astype(dtype)
    sol = gmm_jax.solve(known.f, x0, method=gmm_jax.paper_method(), **known.options)
    assert sol.success
    close(sol.x, known.minimiser)

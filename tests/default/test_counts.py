"""Ceilings on oracle calls, set by L-BFGS-B, on the state's size, and on kernels."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gmm_jax
from benchmarks import goals
from benchmarks.experiments.counting import loop_tests
from benchmarks.problems.networks import NETWORKS
from benchmarks.problems.nonsmooth import NONSMOOTH
from benchmarks.problems.standard import COMPOSITE, SMOOTH
from gmm_jax._drivers import dialogue


def test_a_start_on_a_corner_does_not_shrink_the_metric():
    """At zero all classes tie. L-BFGS-B is the yardstick, with a quarter of our calls."""
    problem = NONSMOOTH["multiclass hinge, digits"]()
    oracle = jax.jit(
        jax.value_and_grad(lambda x: problem.f(x.reshape(problem.x0.shape), *problem.args))
    )
    peer = scipy.optimize.minimize(
        oracle, problem.x0.ravel(), jac=True, method="L-BFGS-B", options={"maxfun": 25}
    )
    assert goals.solve(problem, max_evals=100).value < peer.fun


@pytest.mark.parametrize(
    ("name", "ceiling"),
    [
        ("logistic, cancer, raw", 0.25),
        ("softmax, wine, raw", 0.25),
        ("log-sum-exp, n=100, mu=0.05", 1.0),
        ("rotated quadratic", 1.0),
        ("SVM dual, cancer", 0.5),
    ],
)
def test_fewer_calls_than_lbfgsb(name, ceiling):
    problem, values = (SMOOTH | COMPOSITE)[name](), []
    oracle = jax.jit(jax.value_and_grad(problem.f))

    def evaluate(x):
        value, gradient = oracle(x.reshape(problem.x0.shape), *problem.args)
        values.append(float(value))
        return values[-1], np.ravel(gradient)

    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    options = {"ftol": 0, "gtol": 0, "maxfun": 3000}
    scipy.optimize.minimize(
        evaluate, problem.x0.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    target = min(values) + 1e-6 * (values[0] - min(values))
    sol = gmm_jax.solve(problem.f, problem.x0, args=problem.args, prox=problem.prox, target=target)
    assert sol.status == gmm_jax.Status.TARGET_REACHED
    assert int(sol.num_evals) <= ceiling * (1 + np.argmax(np.array(values) <= target))


@pytest.mark.parametrize("prox", [None, gmm_jax.prox.l1(1.0)])
def test_the_state_of_a_large_problem_is_at_most_30_copies_of_x(prox):
    x = jax.ShapeDtypeStruct((10**6,), "float32")
    states = (
        jax.eval_shape(lambda x: gmm_jax.init(lambda x: x @ x, x, prox=prox), x),
        jax.eval_shape(gmm_jax.gmm(prox).init, x),
    )
    for state in states:
        assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= 30 * x.size


@pytest.mark.parametrize(
    ("name", "ceiling"), [("logistic, cancer, raw", 3), ("L1 logistic, cancer", 6)]
)
def test_loop_tests_for_each_call(name, ceiling, default_modes):
    problem = (SMOOTH | COMPOSITE)[name]()
    calls, tests = loop_tests(
        lambda x: gmm_jax.solve(problem.f, x, args=problem.args, prox=problem.prox).num_evals,
        problem.x0,
    )
    assert calls < tests <= ceiling * calls


@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="each XLA fuses in its own way")
def test_the_size_of_the_compiled_program():
    def loss(x, features, signs):
        return jnp.mean(jax.nn.softplus(-signs * (features @ x))) + 1e-3 / 2 * x @ x

    run = jax.jit(lambda x, *data: gmm_jax.solve(loss, x, args=data).x)
    lowered = run.lower(np.zeros(30), np.zeros((200, 30)), np.zeros(200))
    assert lowered.as_text().count("stablehlo.log_plus_one") == 1  # f is compiled once
    # With the fusions and passes that users get, which the other tests turn off.
    options = {"xla_cpu_use_fusion_emitters": True, "xla_disable_hlo_passes": ""}
    text = lowered.compile(options).as_text()
    assert len(re.findall(r" while\(", text)) <= 4 and len(re.findall(r" fusion\(", text)) <= 215


def test_a_smooth_fit_never_compiles_the_dual(monkeypatch):
    monkeypatch.delattr(dialogue, "_dual")
    problem = SMOOTH["logistic, cancer"]()
    sol = jax.device_get(gmm_jax.solve(problem.f, problem.x0, args=problem.args))
    assert sol.success and sol.num_dual_steps == 0


def test_a_network_gains_from_its_long_memory(default_modes):
    (problem,) = (build() for build in NETWORKS.values())
    long, short = (
        gmm_jax.solve(problem.f, problem.x0, args=problem.args, method=method, max_evals=1500).value
        for method in (None, gmm_jax.Method(pairs=20))
    )
    assert long < short / 10


@pytest.mark.parametrize("share", [0.05, 0.3, 0.9])
def test_entries_that_have_decayed_in_a_warm_start_are_not_frozen(share, default_modes):
    problem, rng = SMOOTH["rotated quadratic"](), np.random.default_rng(0)
    start, decayed = rng.normal(size=200), rng.random(200) < share
    tiny, zero = (
        gmm_jax.solve(problem.f, np.where(decayed, rest, start), args=problem.args)
        for rest in (10 ** rng.uniform(-12, -3, 200), 0)
    )
    assert tiny.success and tiny.num_evals <= 1.3 * zero.num_evals


def test_many_entries_with_units_of_their_own_keep_them(default_modes):
    problem = SMOOTH["logistic, cancer"]()
    plain, scaled = (
        gmm_jax.solve(lambda x, u: problem.f(x / u, *problem.args), units, args=(units,))
        for units in (np.ones(31), np.geomspace(1e-9, 1e9, 31))
    )
    assert scaled.success and scaled.num_evals <= 1.2 * plain.num_evals


def test_a_small_instance_stays_small():
    state = jax.eval_shape(lambda x: gmm_jax.init(jnp.sum, x), np.zeros(10))
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)) <= 12_000

"""Ceilings on oracle calls, set by L-BFGS-B on the same problem, and on the state's size."""

import jax
import numpy as np
import pytest
import scipy.optimize

import gmm_jax
from benchmarks.problems import COMPOSITE, SMOOTH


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
    assert sol.num_evals <= ceiling * (1 + np.argmax(np.array(values) <= target))


@pytest.mark.parametrize("prox", [None, gmm_jax.prox.l1(1.0)])
def test_the_state_of_a_large_problem_is_at_most_30_copies_of_x(prox):
    x = jax.ShapeDtypeStruct((10**6,), "float32")
    states = (
        jax.eval_shape(lambda x: gmm_jax.init(lambda x: x @ x, x, prox=prox), x),
        jax.eval_shape(gmm_jax.gmm(prox).init, x),
    )
    for state in states:
        assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= 30 * x.size

"""The interface of `solve`, `init` and `step`, on smooth problems."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import gmm_jax
from benchmarks.problems.standard import logistic_loss, squared_loss, table
from gmm_jax import Method, Status, geometry, prox

RNG = np.random.default_rng(0)
FEATURES, TARGETS = RNG.normal(size=(40, 12)) * np.geomspace(0.3, 3, 12), RNG.normal(size=40)
DATA, START = (FEATURES, TARGETS), np.zeros(12)
FIT = np.linalg.lstsq(FEATURES, TARGETS)[0]


def fit(**options):
    return gmm_jax.solve(squared_loss, START, args=DATA, **options)


@pytest.mark.quick
def test_least_squares(dtype, close):
    sol = fit()
    assert sol.success and sol.status == Status.CONVERGED and sol.num_evals < 80
    assert sol.x.dtype == dtype and sol.aux is None and sol.history is None
    close(sol.x, FIT)
    close(sol.value, squared_loss(FIT, *DATA))


def test_agrees_with_scikit_learn(dtype, close):
    features, labels = table("breast_cancer", True)

    def f(x):
        return len(labels) * logistic_loss(x, features, 2 * labels - 1) + x @ x / 2

    peer = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    close(gmm_jax.solve(f, np.zeros(31)).x, peer.fit(features, labels).coef_[0], 3)


@pytest.mark.parametrize(
    "method",
    [Method(cuts=1), Method(pairs=0), Method(cuts=4, pairs=2, replacement="max_norm")],
    ids=str,
)
def test_other_methods(method):
    sol = fit(method=method)
    assert sol.success
    np.testing.assert_allclose(sol.x, FIT, atol=1e-7)
    assert method.pairs != 0 or sol.num_dual_steps > 0


@pytest.mark.parametrize("form", ["diagonal", "dense", "function"])
def test_an_exact_B_solves_a_quadratic_in_one_step(form):
    hessian = np.diag(np.geomspace(1, 1e4, 12)) if form == "diagonal" else FEATURES.T @ FEATURES
    B = {"diagonal": np.diag(hessian), "dense": hessian}.get(
        form, lambda g: jnp.linalg.solve(hessian, g)
    )
    options = {"geometry": geometry.euclidean(B)}

    def f(x):
        return (x - FIT) @ hessian @ (x - FIT) / 2

    method = gmm_jax.paper_method(1, backtrack=False)
    np.testing.assert_allclose(
        gmm_jax.solve(f, START, method=method, max_evals=2, **options).x, FIT
    )
    assert gmm_jax.solve(f, START, target=1e-12 * f(START), **options).num_evals <= 12


def test_pytrees_aux_and_a_given_gradient():
    def f(x, features, targets):
        residuals = features @ jnp.append(x["w"], x["b"]) - targets
        return jnp.mean(residuals**2), {"residuals": residuals, "rows": len(targets), "name": "fit"}

    x0, options = {"w": np.zeros(11), "b": 0.0}, {"args": DATA, "has_aux": True}
    sol = gmm_jax.solve(f, x0, **options)
    np.testing.assert_allclose(jnp.append(sol.x["w"], sol.x["b"]), FIT, atol=1e-8)
    np.testing.assert_allclose(sol.aux["residuals"], f(sol.x, *DATA)[1]["residuals"], atol=1e-14)
    assert (sol.aux["rows"], sol.aux["name"]) == (40, "fit")

    def with_gradient(x, *data):
        return f(x, *data), jax.grad(lambda x: f(x, *data)[0])(x)

    given = gmm_jax.solve(with_gradient, x0, value_and_grad=True, **options)
    chex.assert_trees_all_close(given.x, sol.x, atol=1e-8)


def test_a_tree_of_many_leaves():
    centres = {f"leaf {i}": np.full((i % 3 + 1, 2), float(i)) for i in range(50)}

    def f(x):
        return sum((i + 1) * jnp.sum((x[k] - c) ** 2) for i, (k, c) in enumerate(centres.items()))

    sol = gmm_jax.solve(f, jax.tree.map(np.zeros_like, centres))
    chex.assert_trees_all_close(sol.x, centres, atol=1e-7)


def test_target_tol_and_budget():
    lowest = float(squared_loss(FIT, *DATA))
    reached = fit(target=lowest + 1e-3)
    assert reached.status == Status.TARGET_REACHED and lowest < reached.value <= lowest + 1e-3
    loose, tight, endless = fit(tol=1e-3), fit(tol=1e-12), fit(tol=0, max_evals=300)
    assert loose.success and tight.success and loose.num_evals < tight.num_evals
    assert np.abs(loose.x - FIT).max() <= 1e-2 and np.abs(tight.x - FIT).max() <= 1e-11
    assert endless.status == Status.MAX_EVALS and endless.num_evals == 300 and not endless.success
    np.testing.assert_allclose(endless.x, FIT, atol=1e-11)


def test_a_rejected_trial_does_not_raise_the_residual():
    def f(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    runs = [gmm_jax.solve(f, np.full(4, -1.2), max_evals=k) for k in range(2, 60)]
    stayed = [(a, b) for a, b in itertools.pairwise(runs) if a.num_steps == b.num_steps]
    assert stayed and all(b.residual <= a.residual for a, b in stayed)


def test_history_and_counts():
    calls = []

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        return squared_loss(x, *DATA)

    sol = gmm_jax.solve(f, START, history=True, max_evals=200)
    jax.effects_barrier()
    assert len(calls) == sol.num_evals
    values, _, L, evals = (np.asarray(a)[: sol.num_steps + 1] for a in sol.history)
    assert values[0] == pytest.approx(squared_loss(START, *DATA)) and values[-1] == sol.value
    assert np.all(np.diff(values) <= 1e-15) and np.all(np.diff(evals) > 0) and np.all(L > 0)
    assert np.isnan(sol.history.value[sol.num_steps + 1 :]).all()


def test_resuming_goes_on_exactly():
    first, whole = fit(max_evals=7), fit()
    rest = fit(state=first.state)
    assert first.status == Status.MAX_EVALS and rest.success
    np.testing.assert_array_equal(rest.x, whole.x)
    assert first.num_evals + rest.num_evals == whole.num_evals + 1


def test_resuming_on_new_data_solves_the_new_problem():
    for old in (fit(max_evals=7), fit()):
        sol = gmm_jax.solve(squared_loss, START, args=(FEATURES, -TARGETS), state=old.state)
        assert sol.success
        np.testing.assert_allclose(sol.x, -FIT, atol=1e-8)


def test_init_and_step_are_the_same_iteration():
    state, sol = gmm_jax.init(squared_loss, START, args=DATA), fit()
    assert state.value == pytest.approx(squared_loss(START, *DATA))
    for _ in range(int(sol.num_steps) + 3):
        state = gmm_jax.step(squared_loss, state, args=DATA)
    assert state.status == Status.CONVERGED and state.num_evals == sol.num_evals
    np.testing.assert_allclose(state.x, sol.x, atol=1e-13)


@pytest.mark.quick
def test_new_data_weights_and_options_compile_nothing(compilations):
    def f(x, centre, power):
        return power * jnp.sum((x - centre) ** 2) / 2

    for i, weight in enumerate([1, *np.linspace(0.1, 2, 14)]):
        centre, term = np.full(3, 1.0 + i), prox.l1(weight, upper=50 + i)
        sol = gmm_jax.solve(f, np.zeros(3), args=(centre, i + 1), prox=term, max_evals=99 + i)
        np.testing.assert_allclose(sol.x, centre - weight / (i + 1), atol=1e-8)
        assert bool(compilations) == (i == 0)
        compilations.clear()


def test_a_rebound_variable_is_not_stale():
    def f(x):
        return (x - centre) ** 2

    for centre in (1.0, 2.0):
        assert gmm_jax.solve(f, 0.0).x == pytest.approx(centre)


def test_message_and_summary():
    sol = fit(max_evals=3)
    assert "max_evals" in sol.message
    assert str(sol).startswith("MAX_EVALS") and "3 evaluations" in str(sol)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"f": lambda x: x}, TypeError, "real scalar"),
        ({"f": lambda x: (x.sum(), 1)}, TypeError, "has_aux"),
        ({"has_aux": True}, TypeError, "has_aux"),
        ({"value_and_grad": True}, TypeError, "value_and_grad"),
        ({"f": lambda x: (x.sum(), x[:2]), "value_and_grad": True}, ValueError, "gradient"),
        ({"x0": {"a": None}}, ValueError, "x0"),
        ({"args": np.ones(3)}, TypeError, "args"),
        ({"tol": -1}, ValueError, "tol"),
        ({"target": np.nan}, ValueError, "target"),
        ({"max_evals": 0}, ValueError, "max_evals"),
        ({"max_evals": 10**8, "history": True}, ValueError, "max_evals.*history"),
        ({"method": "fast"}, TypeError, "method"),
        ({"geometry": "entropy"}, TypeError, "geometry"),
        ({"prox": 0.1}, TypeError, "prox"),
        ({"prox": prox.l1(np.ones(4))}, ValueError, "prox.l1 on x0"),
        ({"prox": prox.l2_ball(1), "geometry": geometry.burg()}, ValueError, "These pairs work"),
        ({"state": "none"}, TypeError, "state"),
    ],
)
def test_mistakes_raise_at_once(options, error, words):
    with pytest.raises(error, match=words):
        gmm_jax.solve(**({"f": jnp.sum, "x0": np.ones(3)} | options))


def test_a_state_of_another_method_is_refused():
    with pytest.raises(ValueError, match="`state` does not fit"):
        fit(state=fit().state, method=Method(cuts=2))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Method(cuts=0), "cuts"),
        (lambda: Method(cuts=10**6), "cuts"),
        (lambda: Method(pairs=10**6), "pairs"),
        (lambda: Method(replacement="oldest"), "replacement"),
        (lambda: gmm_jax.paper_method(memory=0), "memory"),
        (lambda: gmm_jax.paper_method(delta=-1), "delta"),
        (lambda: gmm_jax.paper_method(L0=0), "L0"),
        (lambda: prox.l1(-1), "weight"),
        (lambda: prox.elastic_net(1, np.nan), "l2"),
        (lambda: prox.box(1, [2, 0]), "lower"),
        (lambda: prox.simplex(0), "total"),
        (lambda: prox.l2_ball(-1), "radius"),
        (lambda: geometry.euclidean([1, -1]), "B"),
        (lambda: gmm_jax.stochastic_gmm(-1), "learning_rate"),
    ],
)
def test_bad_settings_name_the_option(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jitted"])
def test_resuming_one_call_at_a_time(wrap):
    def f(x):
        return jnp.sum((x - 1) ** 2)

    resume = wrap(lambda state: gmm_jax.solve(f, jnp.zeros(3), max_evals=1, state=state))
    sol = gmm_jax.solve(f, jnp.zeros(3), max_evals=1)
    for _ in range(50):
        sol = sol if sol.success else resume(sol.state)
    assert sol.success and np.allclose(sol.x, 1)


@pytest.mark.usefixtures("default_modes")
def test_module_with_dropout_keeps_its_counter():
    nnx = pytest.importorskip("flax.nnx")

    class Net(nnx.Module):
        def __init__(self, rngs):
            self.drop, self.lin = nnx.Dropout(0.2, rngs=rngs), nnx.Linear(4, 1, rngs=rngs)

        def __call__(self, x):
            return self.lin(self.drop(x))[:, 0]

    with jax.enable_x64(False):
        X = jnp.array(np.random.default_rng(0).normal(size=(200, 4)), "f4")
        y = X @ jnp.array([1.0, -2, 0.5, 0]) + 1
        model = Net(nnx.Rngs(0))
        for _ in range(5):
            model(X)
        masked = np.c_[nnx.clone(model).drop(X), np.ones(200)]
        sol = gmm_jax.solve(lambda m: jnp.mean((m(X) - y) ** 2), model)
        best, count = np.linalg.lstsq(masked, np.asarray(y))[0], sol.x.drop.rngs.count[...]
        assert sol.success and abs(sol.x.lin.kernel[...].ravel() - best[:4]).max() < 1e-3
        assert count.dtype == np.uint32 and count == 5


def test_a_raw_key_in_x0_stays_a_key():
    key = jax.random.PRNGKey(0)
    sol = gmm_jax.solve(
        lambda x: jnp.sum((x["w"] - jax.random.normal(x["key"], (2,))) ** 2),
        {"w": [0, 0], "key": key},
    )
    assert sol.x["key"].dtype == np.uint32
    assert np.allclose(sol.x["w"], jax.random.normal(key, (2,)))

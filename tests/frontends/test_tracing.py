"""What f reads is noticed, compiled for once, and let go of."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import gmm_jax
from gmm_jax import prox, solve
from tests.frontends.common import CENTRE, distance, least_squares


@dataclasses.dataclass
class Settings:
    centre: float


class Model:
    def __init__(self, centre):
        self.centre = centre

    def loss(self, x):
        return distance(x, self.centre)


def distance_to_attribute(x, holder):
    return distance(x, holder.centre)


def changing_objective(kind):
    """f, its args, and a function that moves its minimiser from 1 to 5."""
    settings, model, table, array = Settings(1.0), Model(1.0), {"centre": 1.0}, np.ones(2)
    return {
        "dataclass": (distance_to_attribute, (settings,), lambda: setattr(settings, "centre", 5.0)),
        "object": (distance_to_attribute, (model,), lambda: setattr(model, "centre", 5.0)),
        "method": (model.loss, (), lambda: setattr(model, "centre", 5.0)),
        "dict": (lambda x: distance(x, table["centre"]), (), lambda: table.update(centre=5.0)),
        "partial": (functools.partial(distance, centre=array), (), lambda: array.fill(5.0)),
        "array": (lambda x: distance(x, array), (), lambda: array.fill(5.0)),
    }[kind]


@pytest.mark.parametrize("kind", ["dataclass", "object", "method", "dict", "partial", "array"])
def test_solve_sees_a_changed_objective(kind):
    """A second solve minimises f as it is now."""
    f, args, change = changing_objective(kind)
    first = solve(f, jnp.zeros(2), args=args)
    assert_allclose(first.x, 1.0)
    change()
    assert_allclose(solve(f, jnp.zeros(2), args=args).x, 5.0)


@pytest.mark.parametrize("kind", ["method", "dict"])
def test_an_eager_update_sees_a_changed_value_fn(kind):
    """Outside `jit`, `gmm().update` searches on `value_fn` as it is now."""
    f, _, change = changing_objective(kind)
    opt = gmm_jax.gmm()

    def fit():
        params = jnp.zeros(2)
        state = opt.init(params)
        for _ in range(15):
            value, grad = jax.value_and_grad(f)(params)
            updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=f)
            params = optax.apply_updates(params, updates)
        return params

    assert_allclose(fit(), 1.0)
    change()
    assert_allclose(fit(), 5.0)


def test_solve_lets_go_of_f_and_its_data():
    """Once the caller drops f, f and the data that it captured are freed, as with `jax.jit`."""

    def fit():
        data = jnp.arange(1000.0)

        def f(x):
            return distance(x, data)

        jax.block_until_ready(solve(f, 0.0).x)
        return weakref.ref(f), weakref.ref(data)

    references = fit()
    gc.collect()
    assert [reference() is None for reference in references] == [True, True]


def test_a_python_int_in_args_can_be_a_shape():
    def f(x, size):
        return distance(x, jnp.arange(size, dtype=float))

    sol = solve(f, jnp.zeros(3), args=(3,))
    assert_allclose(sol.x, [0.0, 1.0, 2.0], atol=1e-8)


@pytest.mark.quick
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_fresh_closure_compiles_nothing(compilations, wrap):
    def fit(centre, weight):
        f = wrap(
            lambda x: distance(x, centre) + weight * jnp.sum(jax.nn.softplus(0 * x) + x**2) / 2
        )
        return jax.device_get(solve(f, np.zeros(2)).x)

    fit(CENTRE, 1.0)
    compilations.clear()
    for shift, weight in ((0, 1.0), (1, 0.3), (2, 4.0)):
        assert_allclose(fit(CENTRE + shift, weight), (CENTRE + shift) / (1 + weight), atol=1e-8)
    assert not compilations


def test_a_changed_rule_for_the_gradient_is_noticed():
    sign = [-1.0]

    @jax.custom_vjp
    def f(x):
        return distance(x, CENTRE)

    f.defvjp(lambda x: (f(x), x), lambda x, g: (sign[0] * g * (x - CENTRE),))
    assert not solve(f, jnp.zeros(2)).success
    sign[0] = 1.0
    assert_allclose(solve(f, jnp.zeros(2)).x, CENTRE)


def test_a_changed_projection_or_operator_is_noticed():
    limits = np.zeros(2)
    term = prox.from_projection(lambda v: jnp.minimum(v, limits))
    for limit in (0.0, 0.5):
        limits.fill(limit)
        assert_allclose(solve(distance, np.zeros(2), args=(CENTRE,), prox=term).x, [limit, -3])


@pytest.mark.parametrize("name", ["smooth", "l1", "kinked"])
def test_jit_agrees_with_the_eager_call_and_traces_f_once(name):
    traces = []

    def f(x):
        traces.append(1)
        errors = jnp.cumsum(x) - jnp.arange(5.0) ** 2
        return jnp.sum(jnp.abs(errors) if name == "kinked" else jnp.sqrt(1 + errors**2))

    def fit(x0):
        return solve(f, x0, prox=prox.l1(0.5) if name == "l1" else None)

    eager, compiled = fit(jnp.zeros(5)), jax.jit(fit)(jnp.zeros(5))
    assert len(traces) == 2 and eager.success and compiled.success
    assert_allclose(compiled.x, eager.x, atol=1e-7)
    assert abs(compiled.num_evals - eager.num_evals) <= eager.num_evals // 10


def test_an_f_in_numpy_is_refused_with_advice():
    for f in (lambda x: np.linalg.norm(np.asarray(x)), lambda x: x[0] if x[0] > 0 else x[1]):
        with pytest.raises(TypeError, match=r"gmm_jax\.minimize"):
            solve(f, np.ones(2))


def test_variables_of_flax_are_not_taken_for_tables():
    nnx = pytest.importorskip("flax.nnx")
    sol = solve(lambda x: distance(x["w"][...], CENTRE), {"w": nnx.Param(jnp.zeros(2))})
    assert isinstance(sol.x["w"], nnx.Param)


def test_pandas():
    pandas = pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    table = pandas.DataFrame(rng.normal(size=(9, 3)), columns=list("abc"))
    data, start = (table[["a", "b"]], table["c"]), pandas.Series([0, 0], index=["a", "b"])
    expected = np.linalg.lstsq(*data)[0]
    assert_allclose(solve(least_squares, start, args=data).x, expected)

    def by_name(x, table):
        return least_squares(x, table[["a", "b"]].to_numpy(), table["c"].to_numpy())

    assert_allclose(solve(by_name, start, args=(table,)).x, expected)


def test_an_f_with_forward_derivatives_only():
    def f(x, centre):
        halved = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] / 2), (0, x["a"]))
        return distance(halved[1], centre) + (x["b"] - 1) ** 2

    def answer(centre):
        return solve(f, {"a": np.zeros(2), "b": 0.0}, args=(centre,)).x["a"]

    x, slope = jax.jvp(answer, (CENTRE,), (np.ones(2),))
    assert_allclose(x, 4 * CENTRE)
    assert_allclose(slope, 4.0)


def test_group_weights_that_do_not_fit_a_leaf():
    with pytest.raises(ValueError, match="a term of its own"):
        solve(lambda x: x[0].sum(), (np.ones(2), np.ones(3)), prox=prox.group_l1([1.0, 2.0]))

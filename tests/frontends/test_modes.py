"""JAX's strict and debugging modes, and its other transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import gmm_jax
from gmm_jax import prox, solve
from tests.frontends.common import CENTRE, distance

MODES = {
    "rank promotion": lambda: jax.numpy_rank_promotion("raise"),
    "dtype promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "debug_nans": lambda: jax.debug_nans(True),
    "transfer guard": lambda: jax.transfer_guard("disallow"),
}


@pytest.mark.parametrize("mode", ["rank promotion", "dtype promotion", "transfer guard"])
def test_solve_under_a_strict_mode(mode):
    """If f and its gradient pass under a mode, so does `solve`."""
    start, centre = jnp.zeros(2), jnp.asarray(CENTRE)
    with MODES[mode]():
        jax.jit(jax.value_and_grad(distance))(start, centre)
        sol = solve(distance, start, args=(centre,))
    assert_allclose(sol.x, CENTRE)


@pytest.mark.parametrize(
    ("build", "mode"),
    [(gmm_jax.gmm, mode) for mode in MODES]
    + [(gmm_jax.stochastic_gmm, mode) for mode in MODES if mode != "debug_nans"],
)
def test_an_update_under_a_strict_mode(build, mode):
    """If f and its gradient pass under a mode, so do `init` and `update`, which lowers f."""
    opt, params, centre = build(), jnp.zeros(2), jnp.asarray(CENTRE)
    with MODES[mode]():
        value, grad = jax.jit(jax.value_and_grad(distance))(params, centre)
        updates, _ = opt.update(grad, jax.jit(opt.init)(params), params, value=value)
    assert distance(params + updates, centre) < value


def test_hunting_a_nan_without_jit_finds_none_in_the_solver():
    """With `debug_nans` and `disable_jit` together, a healthy f raises nothing."""
    with jax.debug_nans(True), jax.disable_jit():
        sol = solve(distance, jnp.zeros(2), args=(CENTRE,), max_evals=3)
    assert sol.value < distance(0, CENTRE)


def test_a_batch_exported_for_cuda_runs_in_lockstep():
    """The module for an accelerator evaluates f on the whole batch, whichever host exports it."""

    def fit(centre):
        return solve(lambda x: jnp.sum(jnp.exp(x) - centre * x), jnp.zeros(5)).x

    exported = jax.export.export(jax.jit(jax.vmap(fit)), platforms=["cuda"])(jnp.ones((7, 5)))
    shapes = re.findall(r"stablehlo\.exponential .*tensor<(\w+)xf64>", exported.mlir_module())
    assert {"7x5", "5x7"} & set(shapes)


def test_a_batch_on_an_explicit_mesh_of_one_device():
    """Code for an Explicit mesh of several devices also runs on a mesh of one."""
    mesh = jax.make_mesh((1,), ("i",), (AxisType.Explicit,), devices=jax.devices()[:1])
    centres = np.arange(8.0).reshape(4, 2)
    fit = jax.jit(jax.vmap(lambda centre: solve(distance, jnp.zeros(2), args=(centre,)).x))
    with jax.set_mesh(mesh):
        x = fit(jax.device_put(centres, NamedSharding(mesh, jax.P("i"))))
    assert_allclose(x, centres, atol=1e-8)


def test_checkify_reaches_a_check_in_f():
    """`checkify` works through `solve`, as it does through `lax.while_loop`."""

    def f(x, centre):
        checkify.check(jnp.all(centre < 10), "the centre is too large")
        return distance(x, centre)

    fit = checkify.checkify(lambda centre: solve(f, jnp.zeros(2), args=(centre,)).x)
    error, x = fit(CENTRE)
    assert error.get() is None
    assert_allclose(x, CENTRE)
    assert "too large" in fit(CENTRE + 20)[0].get()


def test_a_collective_over_a_vmap_axis_in_f():
    """f may use `lax.pmean` over a named `vmap` axis."""

    def f(x, centre):
        return distance(x, jax.lax.pmean(centre, "batch"))

    fit = jax.vmap(lambda centre: solve(f, 0.0, args=(centre,)).x, axis_name="batch")
    assert_allclose(fit(jnp.array([1.0, 2.0, 6.0])), 3.0)


def test_a_batch_shows_one_progress_bar(capsys):
    """A batch of 20 leaves one bar on the screen."""
    pytest.importorskip("tqdm")
    fit = jax.vmap(lambda centre: solve(distance, 0.0, args=(centre,), progress=True).x)
    jax.block_until_ready(fit(jnp.arange(1.0, 21.0)))
    jax.effects_barrier()
    bars = capsys.readouterr().err.count("\n")
    assert bars == 1


def test_none_in_a_list_of_bounds():
    """An entry of a bound may be None, as SciPy's users write it."""
    sol = solve(distance, np.zeros(2), args=(2.0,), prox=prox.box([0, None], [1, None]))
    assert_allclose(sol.x, [1.0, 2.0])

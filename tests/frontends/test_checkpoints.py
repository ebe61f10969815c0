"""Saved states open again, and a run goes on from them as if it had never stopped.

The files in `states/` were written by released versions. Never rewrite one: a new layout needs a
new `FORMAT_VERSION`, a migration and files of its own, from
`python -m tests.frontends.test_checkpoints`.
"""

import dataclasses
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import serialization

import gmm_jax
from gmm_jax._core.quasi_newton import apply_inverse
from gmm_jax._core.states import FORMAT_VERSION
from gmm_jax._linalg.vector import Vector
from gmm_jax._stored.conversion import WORK, as_fields, to_iterate

FOLDER = Path(__file__).parent.parent / "states"
START = {"w": np.zeros(4), "b": np.zeros(())}
PROX = {"w": gmm_jax.prox.l1(1.0), "b": None}


def f(x):
    return jnp.arange(1.0, 5) ** 2 @ (x["w"] - 2) ** 2 / 2 + jnp.cosh(x["b"] - 1)


def residuals(x):
    return jnp.append(jnp.arange(1.0, 5) * (x["w"] - 2), jnp.expm1(x["b"] - 3))


def solver(solve=gmm_jax.solve, fun=f, **options):
    """`advance(None, k)` starts a run, and `advance(saved, k)` goes on with it."""

    def advance(saved, count):
        state = None if saved is None else saved["state"]
        sol = solve(fun, START, state=state, max_evals=count + (saved is not None), **options)
        return {"params": sol.x, "state": sol.state}

    return advance


def optimiser(opt):
    @jax.jit
    def update(params, state):
        value, grad = jax.value_and_grad(f)(params)
        updates, state = opt.update(grad, state, params, value=value)
        return {"params": jax.tree.map(jnp.add, params, updates), "state": state}

    def advance(saved, count):
        saved = saved or {"params": START, "state": opt.init(START)}
        for _ in range(count):
            saved = update(**saved)
        return saved

    return advance


SMOOTH, SHRUNK = np.full(4, 2.0), 2 - 1 / np.arange(1, 5) ** 2
RUNS = {
    "solve": (solver(), SMOOTH),
    "solve_l1": (solver(prox=PROX), SHRUNK),
    "solve_paper": (solver(method=gmm_jax.paper_method()), SMOOTH),
    "gmm": (optimiser(gmm_jax.gmm(prox=PROX)), SHRUNK),
    "stochastic_gmm": (optimiser(gmm_jax.stochastic_gmm(lower_bound=1.0)), SMOOTH),
}
# These have parts of the state that format 3 added.
BELOW_ONE = gmm_jax.constraint(lambda x: x["w"], upper=1.0)
RUNS_OF_FORMAT_3 = RUNS | {
    "solve_constrained": (solver(constraints=BELOW_ONE), np.ones(4)),
    "solve_accelerated": (solver(method=gmm_jax.accelerated_method()), SMOOTH),
    "solve_entropy": (solver(geometry=gmm_jax.geometry.entropy()), SMOOTH),
}
RUNS_OF_FORMAT_4 = RUNS_OF_FORMAT_3 | {
    "solve_multipliers": (solver(constraints=BELOW_ONE, method=gmm_jax.Method()), np.ones(4)),
    "least_squares": (solver(gmm_jax.least_squares, residuals), SMOOTH),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_restored_run_goes_on_exactly(name):
    advance, _ = RUNS[name]
    restored = serialization.from_bytes(advance(None, 1), serialization.to_bytes(advance(None, 5)))
    chex.assert_trees_all_equal(advance(restored, 6)["params"], advance(None, 11)["params"])


def test_orbax(tmp_path):
    advance, _ = RUNS["gmm"]
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", advance(None, 5))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", advance(None, 1))
    chex.assert_trees_all_equal(advance(restored, 6)["params"], advance(None, 11)["params"])


def stored_by(how, name, folder, version=1):
    if how == "msgpack":
        return serialization.msgpack_restore((FOLDER / f"{name}.v{version}.msgpack").read_bytes())
    stored = pickle.loads((FOLDER / f"{name}.v{version}.pickle").read_bytes())
    if how == "pickle":
        return stored
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "run", jax.tree.map(jnp.asarray, stored))
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "run")


def solver_state(run):
    return getattr(run["state"], "solver", run["state"])


@pytest.mark.parametrize(
    "name, version",
    [*((name, v) for name in RUNS for v in (1, 2)), *((name, 3) for name in RUNS_OF_FORMAT_3)],
)
def test_a_released_state_opens_whole(name, version, tmp_path):
    advance, minimiser = RUNS_OF_FORMAT_3[name]
    old = stored_by("pickle", name, tmp_path, version)
    like = advance(None, 1)
    restored, *others = (
        gmm_jax.migrate(stored_by(how, name, tmp_path, version), like)
        for how in ("pickle", "msgpack", "orbax")
    )
    chex.assert_trees_all_close(restored, *others, rtol=1e-9, atol=1e-12)
    chex.assert_trees_all_equal_dtypes(restored, like)
    chex.assert_trees_all_equal(restored["params"], old["params"])
    if name == "stochastic_gmm" and version == 1:
        chex.assert_trees_all_equal_shapes(restored, like)
    elif name == "stochastic_gmm":
        chex.assert_trees_all_equal(restored, old)
    else:
        assert_keeps_all(solver_state(restored), solver_state(old), version)
    np.testing.assert_allclose(advance(restored, 500)["params"]["w"], minimiser, atol=1e-3)


def assert_keeps_all(new, old, version):
    for field in ("x", "f", "psi", "gradient", "status", "residual", "num_steps", "num_evals"):
        chex.assert_trees_all_equal(getattr(new, field), getattr(old, field))
    for field in ("gradients", "errors", "weights", "centre", "newest"):
        chex.assert_trees_all_equal(new.cuts[field], getattr(old.bundle, field))
    if version == 3:
        chex.assert_trees_all_equal(new.metric, as_fields(old.metric))
    if version == 3 and old.rounds is not None:
        chex.assert_trees_all_equal(new.multipliers["rows"], old.rounds.multipliers)


@pytest.mark.parametrize("name", RUNS_OF_FORMAT_4)
def test_a_state_of_release_0_4_opens_unchanged(name, tmp_path):
    advance, minimiser = RUNS_OF_FORMAT_4[name]
    like = advance(None, 1)
    old = stored_by("pickle", name, tmp_path, 4)
    chex.assert_trees_all_equal_shapes_and_dtypes(old, jax.device_get(like))
    read = serialization.from_bytes(like, (FOLDER / f"{name}.v4.msgpack").read_bytes())
    chex.assert_trees_all_equal(read, old)
    for how in ("pickle", "msgpack", "orbax"):
        chex.assert_trees_all_equal(gmm_jax.migrate(stored_by(how, name, tmp_path, 4), like), old)
    np.testing.assert_allclose(advance(old, 500)["params"]["w"], minimiser, atol=1e-3)


@pytest.mark.parametrize("name", [name for name in RUNS_OF_FORMAT_3 if "solve" in name])
def test_working_fields_of_another_release_are_built_anew(name):
    advance, minimiser = RUNS_OF_FORMAT_3[name]
    saved = advance(None, 5)
    other = saved | {"state": saved["state"]._replace(work={"v0": {"t": np.ones(())}})}
    restored = gmm_jax.migrate(other, advance(None, 1))
    assert list(restored["state"].work) == [WORK]
    for field in ("x", "f", "num_evals", "metric", "multipliers"):
        chex.assert_trees_all_equal(*(getattr(run["state"], field) for run in (restored, saved)))
    np.testing.assert_allclose(advance(other, 500)["params"]["w"], minimiser, atol=1e-3)


def test_format_1_keeps_its_operator():
    old = stored_by("pickle", "solve", None)["state"]
    new = to_iterate(gmm_jax.migrate(old, RUNS["solve"][0](None, 1)["state"]))
    # The secant equation of the newest pair.
    s, y = (Vector(block[old.metric.newest] for block in rows) for rows in old.metric[:2])
    chex.assert_trees_all_close(apply_inverse(None, new.metric, y), s, rtol=1e-9)


def test_format_2_keeps_its_operator():
    old = stored_by("pickle", "solve", None, 2)["state"]
    new = to_iterate(gmm_jax.migrate(old, RUNS["solve"][0](None, 1)["state"]))
    T, Y = (np.column_stack(rows) for rows in old.metric.pairs[:2])
    V = np.eye(5) - T.T @ Y
    H = V * old.metric.level * np.hstack(old.metric.diagonal) @ V.T + T.T * old.metric.pairs[2] @ T
    image = apply_inverse(None, new.metric, Vector(old.gradient))
    np.testing.assert_allclose(np.hstack(image), H @ np.hstack(old.gradient), rtol=1e-10)


def test_a_released_metric_moves_into_the_roots_of_a_positive_x():
    old = stored_by("pickle", "solve", None, 2)["state"]
    positive = solver(geometry=gmm_jax.geometry.entropy())
    in_x, in_roots = (
        to_iterate(gmm_jax.migrate(old, advance(None, 1)["state"])).metric
        for advance in (RUNS["solve"][0], positive)
    )
    rates = [2 * np.sqrt(leaf) for leaf in jax.tree.leaves(old.x)]
    step = apply_inverse(None, in_roots, Vector(map(np.multiply, rates, old.gradient)))
    expected = apply_inverse(None, in_x, Vector(old.gradient))
    np.testing.assert_allclose(np.hstack(rates) * np.hstack(step), np.hstack(expected), rtol=1e-9)
    np.testing.assert_allclose(positive({"state": old}, 200)["params"]["w"], SMOOTH, rtol=1e-6)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", [name for name in RUNS if name != "stochastic_gmm"])
def test_a_released_pickle_needs_no_migration(name, version):
    advance, minimiser = RUNS[name]
    found = advance(stored_by("pickle", name, None, version), 500)["params"]["w"]
    np.testing.assert_allclose(found, minimiser, atol=1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_the_gap_of_a_released_solution(version):
    old = stored_by("pickle", "solve_l1", None, version)["state"]
    sol = gmm_jax.solve(f, START, prox=PROX)
    released = dataclasses.replace(sol, x=old.x, value=old.f + old.psi, state=old)
    with pytest.raises(ValueError, match="migrate"):
        gmm_jax.optimality_gap(released, prox=PROX)
    gap = gmm_jax.optimality_gap(gmm_jax.migrate(released, sol), prox=PROX, lower_bound=0.0)
    assert released.value - sol.value <= gap <= released.value + 1e-12


@pytest.mark.parametrize("version", [1, 2, 3, FORMAT_VERSION])
def test_a_like_of_the_wrong_size_is_refused(version):
    is_current = version == FORMAT_VERSION
    stored = (
        RUNS["solve"][0](None, 5) if is_current else stored_by("pickle", "solve", None, version)
    )
    like = gmm_jax.init(lambda x: jnp.sum(x["w"] ** 2), START | {"w": np.zeros(3)})
    with pytest.raises(ValueError, match="does not fit `like`"):
        gmm_jax.migrate(stored["state"], like)


def test_states_inside_a_larger_tree():
    old, opt = stored_by("pickle", "gmm", None), optax.chain(optax.clip(1e3), gmm_jax.gmm(PROX))
    stored = {"epoch": 7, "runs": [(optax.EmptyState(), old["state"])], "params": old["params"]}
    like = {"epoch": 0, "runs": [opt.init(START)], "params": START}
    for form in (stored, serialization.msgpack_restore(serialization.to_bytes(stored))):
        restored = gmm_jax.migrate(form, like)
        assert restored["epoch"] == 7 and jax.tree.structure(restored) == jax.tree.structure(like)
        chex.assert_trees_all_equal(gmm_jax.best_params(restored), old["state"].solver.x)
    with pytest.raises(ValueError, match="nothing at /step"):
        gmm_jax.migrate(stored, like | {"step": 0})


@pytest.mark.parametrize("name", RUNS)
def test_a_current_state_passes_through(name):
    advance, _ = RUNS[name]
    saved = advance(None, 5)
    restored = serialization.msgpack_restore(serialization.to_bytes(saved))
    chex.assert_trees_all_equal(gmm_jax.migrate(restored, advance(None, 1)), saved)


def test_a_stored_state_keeps_its_own_sizes():
    first = gmm_jax.solve(f, START, method=gmm_jax.Method(cuts=3, pairs=2), max_evals=4)
    sol = gmm_jax.solve(f, START, state=first.state)
    assert sol.success
    chex.assert_trees_all_equal_shapes(sol.state, first.state)


def test_migrate_says_that_a_stochastic_state_does_not_fit():
    opt = gmm_jax.stochastic_gmm()
    stored = serialization.msgpack_restore(serialization.to_bytes(opt.init({"w": jnp.ones(3)})))
    with pytest.raises(ValueError, match="like"):
        gmm_jax.migrate(stored, opt.init({"w": jnp.ones(4)}))


def test_migrate_opens_an_nnx_optimizer_of_release_0_1():
    from flax import nnx  # here, since it may not import on the newest JAX

    def saved(*shape, dtype=np.float32):
        return {"value": np.ones(shape, dtype)}

    # As orbax restores, without a template, the `nnx.state(optimizer)` that release 0.1 saved.
    blocks = {"0": saved(1), "1": saved(2, 1)}
    old = {"count": saved(dtype=np.int32), "intercept": saved(), "losses": saved(2)}
    stored = {"opt_state": old | {"slope": blocks, "squares": blocks}, "step": saved(dtype="u4")}
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    like = nnx.state(nnx.Optimizer(model, gmm_jax.stochastic_gmm(), wrt=nnx.Param))
    assert jax.tree.structure(gmm_jax.migrate(stored, like)) == jax.tree.structure(like)


def test_an_nnx_optimizer_opens_whole():
    from flax import nnx  # here, since it may not import on the newest JAX

    def state(count):
        model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
        optimizer = nnx.Optimizer(model, optax.chain(gmm_jax.gmm()), wrt=nnx.Param)
        for _ in range(count):
            value, grad = nnx.value_and_grad(lambda m: jnp.sum((m(jnp.eye(2)) - 1) ** 2))(model)
            optimizer.update(model, grad, value=value)
        return nnx.state(optimizer)

    with jax.numpy_dtype_promotion("standard"):
        saved = state(3)
        chex.assert_trees_all_equal(gmm_jax.migrate(saved, state(0)), saved)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, (advance, _) in RUNS_OF_FORMAT_4.items():
        saved = jax.device_get(advance(None, 5))
        for how, write in (("msgpack", serialization.to_bytes), ("pickle", pickle.dumps)):
            with (FOLDER / f"{name}.v{FORMAT_VERSION}.{how}").open("xb") as file:
                file.write(write(saved))

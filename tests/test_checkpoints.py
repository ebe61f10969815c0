"""Saved states open again, and a run goes on from them as if it had never stopped.

The files in `states/` were written by released versions. Never rewrite one: a new layout needs a
new `FORMAT_VERSION`, a migration and files of its own, from `python -m tests.test_checkpoints`.
"""

from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint
import pytest
from flax import serialization

import gmm_jax
from gmm_jax._state import FORMAT_VERSION

FOLDER = Path(__file__).with_name("states")
START = {"w": np.zeros(4), "b": np.zeros(())}
PROX = {"w": gmm_jax.prox.l1(1.0), "b": None}


def f(x):
    return jnp.arange(1, 5) ** 2 @ (x["w"] - 2) ** 2 / 2 + jnp.cosh(x["b"] - 1)


def solver(**options):
    """`advance(None, k)` starts a run, and `advance(saved, k)` goes on with it."""

    def advance(saved, count):
        state = None if saved is None else saved["state"]
        sol = gmm_jax.solve(f, START, state=state, max_evals=count + (saved is not None), **options)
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


@pytest.mark.parametrize("name", RUNS)
def test_a_state_of_format_1_opens_whole(name):
    (advance, minimiser), stored = RUNS[name], (FOLDER / f"{name}.v1.msgpack").read_bytes()
    template = advance(None, 1)
    restored = serialization.from_bytes(template, stored)
    chex.assert_trees_all_equal_shapes_and_dtypes(restored, template)
    assert len(jax.tree.leaves(restored)) == len(
        jax.tree.leaves(serialization.msgpack_restore(stored))
    )
    np.testing.assert_allclose(advance(restored, 500)["params"]["w"], minimiser, atol=1e-3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, (advance, _) in RUNS.items():
        with (FOLDER / f"{name}.v{FORMAT_VERSION}.msgpack").open("xb") as file:
            file.write(serialization.to_bytes(advance(None, 5)))

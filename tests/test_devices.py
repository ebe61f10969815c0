"""Sharding over several host devices and two processes, and lowering for accelerators."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import gmm_jax
from gmm_jax import geometry, prox

SIZE = 404  # no other dimension of the iteration has this length
RATES, CENTRE = np.geomspace(1, 10, SIZE), np.linspace(-2, 2, SIZE)
LASSO = np.sign(CENTRE) * np.maximum(np.abs(CENTRE) - 1 / RATES, 0)
axis_types = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def quadratic(x, rates, centre):
    return jnp.sum(rates * (x - centre) ** 2) / 2


def shard(mesh, *arrays):
    return [jax.device_put(array, NamedSharding(mesh, P("i"))) for array in arrays]


@axis_types
@pytest.mark.parametrize("term", [None, pytest.param(prox.l1(1.0), marks=pytest.mark.quick)])
def test_sharded_parameters(kind, term):
    mesh = jax.make_mesh((4,), ("i",), (kind,))
    with jax.set_mesh(mesh):
        inputs = shard(mesh, np.zeros(SIZE), RATES, CENTRE)
        run = jax.jit(lambda x0, *args: gmm_jax.solve(quadratic, x0, args=args, prox=term))
        compiled = run.lower(*inputs).compile()
        sol = compiled(*inputs)
    np.testing.assert_allclose(sol.x, CENTRE if term is None else LASSO, atol=1e-8)
    for leaf in jax.tree.leaves(sol):
        if SIZE in leaf.shape:
            assert leaf.addressable_shards[0].data.shape[-1] == SIZE // 4
    assert not re.search(rf"[\[,]{SIZE}[\],]", compiled.as_text().split("\n", 1)[1])


@axis_types
def test_sharded_data(kind):
    rng, mesh = np.random.default_rng(0), jax.make_mesh((4,), ("i",), (kind,))
    features, targets = rng.normal(size=(40, 3)), rng.normal(size=40)

    def f(x, features, targets):
        return jnp.mean((jnp.sum(features * x, axis=1) - targets) ** 2)

    with jax.set_mesh(mesh):
        sol = gmm_jax.solve(f, jnp.zeros(3), args=tuple(shard(mesh, features, targets)))
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(features, targets)[0], atol=1e-8)


@pytest.mark.parametrize("how", ["shard_map", "Auto", "Explicit"])
def test_a_sharded_batch(how):
    mesh = jax.make_mesh((4,), ("i",), (getattr(AxisType, how, AxisType.Explicit),))
    centres = np.random.default_rng(1).normal(size=(8, 3))
    method = gmm_jax.Method(cuts=3, pairs=2)

    @jax.vmap
    def run(centre):
        options = {"prox": prox.l1(1.0), "method": method}
        return gmm_jax.solve(lambda x: quadratic(x, 2.0, centre), jnp.zeros(3), **options).x

    with jax.set_mesh(mesh):
        run = jax.shard_map(run, in_specs=P("i"), out_specs=P("i")) if how == "shard_map" else run
        x = jax.jit(run)(*shard(mesh, centres))
    np.testing.assert_allclose(x, np.sign(centres) * np.maximum(abs(centres) - 0.5, 0), atol=1e-8)


@axis_types
@pytest.mark.parametrize("build", [gmm_jax.gmm, gmm_jax.stochastic_gmm])
def test_sharded_optimiser_states(kind, build):
    opt, mesh = build(), jax.make_mesh((4,), ("i",), (kind,))

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(quadratic)(params, RATES, CENTRE)
        updates, state = opt.update(grad, state, params, value=value)
        return params + updates, state

    with jax.set_mesh(mesh):
        (params,) = shard(mesh, np.zeros(SIZE))
        first = opt.init(params)
        params, state = step(params, first)
    assert quadratic(np.asarray(params), RATES, CENTRE) < quadratic(0, RATES, CENTRE)
    for leaf in jax.tree.leaves((params, first, state)):
        if SIZE in leaf.shape:
            assert leaf.addressable_shards[0].data.shape[-1] == SIZE // 4


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy must not be asked about the loopback address.
    env = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    env["XLA_FLAGS"] = env["XLA_FLAGS"].replace("device_count=4", "device_count=1")
    command = [sys.executable, str(Path(__file__).with_name("two_processes.py")), address]
    processes = [
        subprocess.Popen([*command, rank], env=env, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all("solved" in output for output in outputs)


def _solver(**options):
    return lambda x: gmm_jax.solve(quadratic, x, args=(2.0, 1.0), **options).x


def _update(opt, **extras):
    return lambda x: opt.update(x, opt.init(x), x, value=x[0], **extras)[0]


PROGRAMS = {
    "solve": _solver(),
    "l1": _solver(prox=prox.l1(0.1)),
    "burg": _solver(prox=prox.simplex(), geometry=geometry.burg()),
    "paper": _solver(method=gmm_jax.paper_method()),
    "derivative": jax.jacrev(lambda x: gmm_jax.solve(quadratic, x, args=(2.0, x)).x),
    "gmm": _update(gmm_jax.gmm()),
    "gmm with value_fn": _update(gmm_jax.gmm(), value_fn=lambda x: quadratic(x, 2.0, 1.0)),
    "stochastic_gmm": _update(gmm_jax.stochastic_gmm()),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_exports_for_accelerators(name):
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda", "tpu"])
        text = export(jnp.ones(5)).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text

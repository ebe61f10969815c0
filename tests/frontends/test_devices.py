"""Several devices, two processes, and programs for accelerators."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import gmm_jax
from gmm_jax import geometry, prox


def quadratic(x, rates, centre):
    return jnp.sum(rates * (x - centre) ** 2) / 2


def test_four_devices():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    path = Path(__file__).with_name("on_four_devices.py")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", path],
        env=os.environ | {"XLA_FLAGS": flags},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy must not be asked about the loopback address.
    env = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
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


def test_a_batch_with_a_prox_uses_the_batched_lu_of_cuda():
    def fit(centre):
        def f(x):
            return jnp.sum(jnp.cosh(x - centre))

        return gmm_jax.solve(f, jnp.zeros(5, "float32"), prox=gmm_jax.prox.l1(0.1)).x

    export = jax.export.export(jax.jit(jax.vmap(fit)), platforms=["cuda"])
    text = export(jax.ShapeDtypeStruct((1000, 5), "float32")).mlir_module()
    shapes = re.findall(r"getrf_ffi\(.*?: \(tensor<1000x(\d+)x(\d+)x", text)
    assert shapes and all(rows == columns for rows, columns in shapes), shapes

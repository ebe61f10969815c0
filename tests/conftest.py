import gc
import importlib
import os
from importlib.metadata import version

# Compilation is most of the time that these small problems take, so XLA is told to do less of it.
_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,cpu-parallel-task-assigner",
]
if version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
# The convergence check decides at the level of rounding, so CI also runs it as users compile it.
if os.environ.get("GMM_JAX_TEST_DEFAULT_XLA"):
    _FLAGS = []
# The workers of pytest keep every core busy already.
_FLAGS.append("--xla_cpu_parallel_codegen_split_count=1")
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *_FLAGS])
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["MPLBACKEND"] = "Agg"
# Beside other test processes, the threads of BLAS only wait for each other.
os.environ["OMP_NUM_THREADS"] = "1"

import jax
import numpy as np
import pytest

from gmm_jax._drivers import python

# Fusing a run's trials with its f takes as long as this many of them do from Python.
if not os.environ.get("GMM_JAX_TEST_DEFAULT_XLA"):
    python.CALLS_FROM_PYTHON = 3000
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
if not hasattr(jax, "enable_x64"):  # its home before JAX 0.8
    jax.enable_x64 = importlib.import_module("jax.experimental").enable_x64


@pytest.fixture
def default_modes():
    """For code that is not ours to hold to the strict modes, such as a client library's."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    _COMPILED.clear()
    return _COMPILED


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _COMPILED.append(1) if "backend_compile" in event else None
)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test twice: with x64 off, as JAX starts, and with it on."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def close(dtype):
    """Asserts agreement to the accuracy that `dtype` allows, relative to the largest entry."""

    def check(actual, expected, slack=1.0):
        accuracy = slack * (2e-4 if dtype == np.float32 else 1e-7)
        scale = np.max(np.abs(expected)) or 1
        np.testing.assert_allclose(actual, expected, rtol=0, atol=accuracy * scale)

    return check


def _in_float32(item):
    return hasattr(item, "callspec") and item.callspec.params.get("dtype") == "float32"


def pytest_collection_modifyitems(items):
    # A switch of dtype clears JAX's caches, so the suite switches once.
    items.sort(key=_in_float32)


def pytest_collection_finish():
    # Tracing makes many small objects, and each full collection would walk every imported module.
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


def pytest_runtest_teardown(item, nextitem):
    # JAX remembers the dtype that it gave a NumPy constant, even after x64 is switched.
    if nextitem and _in_float32(item) != _in_float32(nextitem):
        jax.clear_caches()

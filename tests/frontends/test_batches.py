"""`vmap` over everything that can vary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmm_jax
from gmm_jax import Status, geometry, prox


@pytest.fixture(autouse=True, params=["in lockstep", "in turns"])
def _batching(request):
    """On a mesh a batch runs in lockstep, as on an accelerator."""
    if request.param == "in turns":
        yield
        return
    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))
    with (getattr(jax, "set_mesh", None) or jax.sharding.use_mesh)(mesh):
        yield


def quadratic(x, rates, centre):
    return rates @ (x - centre) ** 2 / 2


@pytest.mark.quick
def test_each_instance_ends_as_it_would_alone(dtype, close, capfd):
    rates = np.stack([np.ones(4), np.full(4, np.nan), np.ones(4), np.geomspace(1, 1e8, 4)])
    starts = np.array([0.0, 0, 1, 0])[:, None] * np.ones(4)

    def run(x0, rates):
        return gmm_jax.solve(quadratic, x0, args=(rates, 1.0))

    batch = jax.vmap(run)(starts, rates)
    assert batch.status.tolist() == [Status.CONVERGED, Status.NONFINITE, *[Status.CONVERGED] * 2]
    for i in range(4):
        alone = run(starts[i], rates[i])
        close(batch.x[i], alone.x)
        assert abs(batch.num_evals[i] - alone.num_evals) <= alone.num_evals // 4
    close(batch.x[3], np.ones(4))
    assert "1 of 4" in batch.message and capfd.readouterr() == ("", "")


def test_nested_over_closed_over_data_and_prox_parameters():
    centres, weights = np.array([[1.0, -2, 3], [0.5, 0, -1]]), np.array([0.2, 0.7, 1.5])

    def run(centre, weight):
        return gmm_jax.solve(
            lambda x: quadratic(x, jnp.ones(3), centre),
            jnp.zeros(3),
            prox=prox.l1(weight),
            history=True,
            max_evals=50,
        )

    sol = jax.vmap(jax.vmap(run, (None, 0)), (0, None))(centres, weights)
    shrunk = np.maximum(np.abs(centres[:, None]) - weights[:, None], 0)
    assert sol.success.all() and sol.history.value.shape == (2, 3, 50)
    np.testing.assert_allclose(sol.x, np.sign(centres[:, None]) * shrunk, atol=1e-9)


def test_over_the_totals_of_a_simplex_in_a_geometry():
    def run(total):
        options = {"prox": prox.simplex(total), "geometry": geometry.entropy()}
        return gmm_jax.solve(quadratic, jnp.ones(2), args=(jnp.array([1.0, 3]), 0.0), **options).x

    np.testing.assert_allclose(jax.vmap(run)(jnp.array([1.0, 4])), [[0.75, 0.25], [3, 1]])

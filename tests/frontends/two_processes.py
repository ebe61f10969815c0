"""One of two `jax.distributed` processes, which share the parameters and the data of a lasso."""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import gmm_jax

if __name__ == "__main__":
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
    )
    mesh = jax.make_mesh((jax.device_count(),), ("i",), (jax.sharding.AxisType.Auto,))
    values = np.linspace(-2, 2, 16, dtype="float32")
    centre = jax.make_array_from_callback(
        values.shape, NamedSharding(mesh, PartitionSpec("i")), lambda index: values[index]
    )
    sol = gmm_jax.solve(
        lambda x, c: ((x - c) ** 2).sum() / 2, 0 * centre, args=(centre,), prox=gmm_jax.prox.l1(1.0)
    )
    assert sol.success and not sol.x.is_fully_addressable
    expected = np.sign(values) * np.maximum(np.abs(values) - 1, 0)
    for shard in sol.x.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-5)
    print("solved")

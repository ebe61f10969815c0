"""The choice of a driver. Both run the same core, in the same order."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmm_jax._core.states import Iterate
from gmm_jax._drivers import python, traced
from gmm_jax._drivers.job import NO_LIMIT, Job, Run
from gmm_jax._problem import setup
from gmm_jax._problem.inputs import Filtered


def _without_tangents(values: Any) -> Any:
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, values
    )


def _is_eager(job: Job, *others: Any) -> bool:
    """Whether Python can drive. It cannot keep several processes in step."""
    is_traced = setup.has_tracers((Filtered(job), others)) or job.setup.reads_tracers
    is_traced |= setup.is_tracing()
    return not (is_traced or job.objective.hunts_nans) and jax.process_count() == 1


def run(
    job: Job,
    old: Iterate | None,
    *,
    restarts: bool,
    max_evals: Any,
    max_steps: int = NO_LIMIT,
    after_step: Callable[[Iterate], Any] | None = None,
) -> Run:
    """Run to the end or to a limit. If it `restarts`, one call of f checks `old` first."""
    budget, stored = setup.on_device((max_evals, Filtered(old)))
    if after_step is None:  # under an eager `grad`, this leaves plain arrays
        frozen = _without_tangents((Filtered(job), stored))
        job = frozen[0].tree
        stored = frozen[1]
    if _is_eager(job, budget, stored):
        max_evals = int(jax.device_get(budget))
        return python.run(job, stored.tree, restarts, max_steps, max_evals, after_step)
    if after_step is not None:
        raise TypeError(
            "`callback` runs in Python between steps, so it cannot be used under jit, vmap, grad "
            "or jax.debug_nans. Call solve outside them, or loop over gmm_jax.step."
        )
    limits = jnp.stack([jax.device_put(np.int32(max_steps)), budget.astype(jnp.int32)])
    return traced.whole_run(Filtered(job), stored, limits, restarts)

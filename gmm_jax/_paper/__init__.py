"""The method as the paper prints it. `accelerated` is the accelerated one, beside it."""

from gmm_jax._paper.iteration import after_batch, observe, propose, start, tasks

__all__ = ["after_batch", "observe", "propose", "start", "tasks"]

"""The default iteration: quasi-Newton steps, and cuts in the same metric where f is nonsmooth."""

from gmm_jax._methods.default.supervisor import after_batch, start, tasks
from gmm_jax._methods.default.trial import observe, propose

__all__ = ["after_batch", "observe", "propose", "start", "tasks"]

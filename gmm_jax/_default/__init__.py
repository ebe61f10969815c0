"""The default iteration: cuts in a learned metric."""

from gmm_jax._default.attend import review, solve
from gmm_jax._default.iteration import observe, start
from gmm_jax._default.loop import run, run_trials

__all__ = ["observe", "review", "run", "run_trials", "solve", "start"]

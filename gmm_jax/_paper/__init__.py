"""The method as the paper prints it."""

from gmm_jax._paper.iteration import observe, review, run, solve, start

# Every trial needs Frank-Wolfe, so there is no lighter loop than the whole one.
run_trials = run

__all__ = ["observe", "review", "run", "run_trials", "solve", "start"]

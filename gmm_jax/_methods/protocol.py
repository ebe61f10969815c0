"""What a method is. Each is a module with these functions, and none of them calls f."""

from collections.abc import Callable
from typing import Protocol

from jax import Array

from gmm_jax._core.states import Iterate, Proposal, Task
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods import accelerated, default, paper
from gmm_jax._methods.default.own import Search
from gmm_jax._problem.method import AcceleratedMethod, PaperMethod
from gmm_jax._problem.problem import Problem

# What `state.own` may hold. Each has `afresh(x)`, for a state that is built from its durable part.
OWN_STATES = (Search, accelerated.Acceleration)


class Iteration(Protocol):
    def start(self, problem: Problem, x0: Vector, /) -> Iterate:
        """A state whose first trial is x0, moved into the domain."""

    def propose(self, problem: Problem, state: Iterate, /) -> Proposal:
        """The pending proposal if there is one, and else the method's next step."""

    def observe(
        self, problem: Problem, state: Iterate, proposal: Proposal, f: Array, gradient: Vector, /
    ) -> Iterate:
        """Take in f and its gradient at the proposed point."""

    def after_batch(self, problem: Problem, state: Iterate, /) -> Iterate:
        """Judge the progress, and name a task or the end of the next batch of trials."""

    def tasks(self, problem: Problem, /) -> dict[Task, Callable[[Problem, Iterate], Iterate]]:
        """The work for each task that this problem can ask for."""


def of(problem: Problem) -> Iteration:
    if isinstance(problem.method, AcceleratedMethod):
        return accelerated
    if isinstance(problem.method, PaperMethod):
        return paper
    return default

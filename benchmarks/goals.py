"""The value of F that every solver must reach on a problem."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import gmm_jax
from benchmarks import peers
from benchmarks.problems import Problem, Suite
from benchmarks.report import Options, seconds

ACCURACY, BREGMAN_ACCURACY = 1e-6, 1e-5
METHOD = (
    f"The goal is to reduce `F - F*` by {ACCURACY:g} ({BREGMAN_ACCURACY:g} on the Bregman "
    "problems), in float64. F* is the lowest value that gmm_jax or, where it applies, L-BFGS-B "
    "finds when run to its end."
)
# Beyond this size, running L-BFGS-B to its end takes minutes.
_MAX_SIZE_FOR_SCIPY = 100_000


class Result(NamedTuple):
    x: Array
    value: Array
    status: Array
    num_evals: Array


@dataclasses.dataclass(frozen=True)
class Goal:
    problem: Problem
    args: Any  # on the device
    compiled: Callable[[float, int], Result]  # the default method, for a target and a budget
    start: float
    lowest: float
    compile_seconds: float

    @property
    def target(self) -> float:
        accuracy = ACCURACY if self.problem.geometry is None else BREGMAN_ACCURACY
        return self.lowest + accuracy * (self.start - self.lowest)

    def run(self, budget: int = peers.BUDGET) -> Result:
        return self.compiled(self.target, budget)

    def solve(self, **options: Any) -> gmm_jax.Solution:
        problem = self.problem
        defaults = {"target": self.target, "prox": problem.prox, "geometry": problem.geometry}
        return gmm_jax.solve(problem.f, problem.x0, args=self.args, **(defaults | options))


@functools.cache
def _goal(build: Any) -> Goal:
    problem = build()
    x0, args = jax.device_put((problem.x0, problem.args))

    @jax.jit
    def solve(x0: Array, args: Any, target: Array, budget: Array) -> Result:
        options = {"prox": problem.prox, "geometry": problem.geometry}
        sol = gmm_jax.solve(problem.f, x0, args=args, target=target, max_evals=budget, **options)
        return Result(sol.x, sol.value, sol.status, sol.num_evals)

    compiled = functools.partial(solve, x0, args)
    compiling = seconds(lambda: compiled(-np.inf, 1))
    start, lowest = (float(compiled(-np.inf, budget).value) for budget in (1, peers.BUDGET))
    if problem.suits_lbfgsb and problem.x0.size <= _MAX_SIZE_FOR_SCIPY:
        lowest = min(lowest, peers.scipy_lbfgsb(problem, -np.inf, 32, budget=2000).values[-1])
    return Goal(problem, args, compiled, start, lowest, compiling)


def goals(suite: Suite, options: Options) -> Iterator[tuple[str, Goal]]:
    quick = ("softmax, wine", "L1 logistic, cancer", "KL regression, 1000 x 100")
    for name, build in suite.items():
        if not options.quick or name in quick:
            yield name, _goal(build)

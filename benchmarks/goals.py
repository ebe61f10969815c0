"""The value of F that every solver must reach on a problem."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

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


@dataclasses.dataclass(frozen=True)
class Goal:
    problem: Problem
    args: Any  # on the device
    start: float
    lowest: float
    compile_seconds: float

    @property
    def target(self) -> float:
        accuracy = ACCURACY if self.problem.geometry is None else BREGMAN_ACCURACY
        return self.lowest + accuracy * (self.start - self.lowest)

    def solve(self, **options: Any) -> gmm_jax.Solution:
        problem = self.problem
        defaults = {"target": self.target, "prox": problem.prox, "geometry": problem.geometry}
        return gmm_jax.solve(problem.f, problem.x0, args=self.args, **(defaults | options))


@functools.cache
def _goal(build: Any) -> Goal:
    problem = build()
    goal = Goal(problem, jax.device_put(problem.args), 0.0, 0.0, 0.0)
    compiling = seconds(lambda: goal.solve(max_evals=1))
    start, lowest = (
        float(goal.solve(target=-np.inf, max_evals=k).value) for k in (1, peers.BUDGET)
    )
    if problem.suits_lbfgsb and problem.x0.size <= _MAX_SIZE_FOR_SCIPY:
        lowest = min(lowest, peers.scipy_lbfgsb(problem, -np.inf, 32, budget=2000).values[-1])
    return Goal(problem, goal.args, start, lowest, compiling)


def goals(suite: Suite, options: Options) -> Iterator[tuple[str, Goal]]:
    quick = ("softmax, wine", "L1 logistic, cancer", "KL regression, 1000 x 100")
    for name, build in suite.items():
        if not options.quick or name in quick:
            yield name, _goal(build)

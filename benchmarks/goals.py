"""The kinds of problem, and the value of F that every solver must reach on each."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import gmm_jax
from benchmarks.peers import general
from benchmarks.problems import held_out, nonsmooth, positive, standard
from benchmarks.problems.standard import Problem, Suite
from benchmarks.report import Options, release_programs


class Kind(NamedTuple):
    title: str
    accuracy: float
    tuned: Suite
    held_out: Suite


SMOOTH = Kind("Smooth", 1e-6, standard.SMOOTH, held_out.SMOOTH)
COMPOSITE = Kind("L1, bounds and other terms", 1e-6, standard.COMPOSITE, held_out.COMPOSITE)
BREGMAN = Kind("Bregman", 1e-5, standard.BREGMAN, held_out.BREGMAN)
LONG_BREGMAN = Kind("Bregman, where L-BFGS-B takes over 300 calls", 1e-5, positive.LONG_RUNS, {})
NONSMOOTH = Kind("Nonsmooth", 1e-4, nonsmooth.NONSMOOTH, nonsmooth.HELD_OUT)

METHOD = (
    f"The goal is to reduce `F - F*` by {SMOOTH.accuracy:g} in float64: by {BREGMAN.accuracy:g} on "
    f"the Bregman problems and by {NONSMOOTH.accuracy:g} on nonsmooth ones. F* is the lowest "
    "value that gmm_jax, or L-BFGS-B where it applies, finds when run to its end."
)
# Beyond this size, running L-BFGS-B to its end takes minutes.
_MAX_SIZE_FOR_SCIPY = 100_000
_QUICK = ("softmax, wine", "L1 logistic, cancer", "KL regression, 1000 x 100", "hinge SVM, cancer")


def solve(problem: Problem, **options: Any) -> gmm_jax.Solution:
    given = {"args": problem.args, "prox": problem.prox, "geometry": problem.geometry}
    return jax.device_get(gmm_jax.solve(problem.f, problem.x0, **(given | options)))


@dataclasses.dataclass(frozen=True)
class Goal:
    problem: Problem
    accuracy: float
    default: gmm_jax.Solution  # with no options but `history`
    lowest: float

    @property
    def start(self) -> float:
        return float(self.default.history.value[0])

    def level(self, accuracy: float) -> float:
        return self.lowest + accuracy * (self.start - self.lowest)

    @property
    def target(self) -> float:
        return self.level(self.accuracy)

    def calls_to(self, accuracy: float) -> tuple[int, bool]:
        """Of the default run, and whether it got there."""
        history = self.default.history
        reached = history.value <= self.level(accuracy)
        return int(
            history.num_evals[reached.argmax()] if reached.any() else general.BUDGET
        ), reached.any()


@functools.cache
def _goal(build: Callable[[], Problem], accuracy: float) -> Goal:
    problem = build()
    sol = dataclasses.replace(solve(problem, history=True), state=None)
    lowest = float(sol.value)
    if problem.suits_lbfgsb and problem.x0.size <= _MAX_SIZE_FOR_SCIPY:
        lowest = np.fmin(lowest, general.scipy_lbfgsb(problem, -np.inf, 32, budget=500).values[-1])
    return Goal(problem, accuracy, sol, lowest)


def goals(suite: Suite, accuracy: float, options: Options) -> Iterator[tuple[str, Goal]]:
    for name, build in suite.items():
        if not options.quick or name in _QUICK:
            release_programs()
            yield name, _goal(build, accuracy)

"""What `solve` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from gmm_jax._core.states import Status
from gmm_jax._drivers.history import History
from gmm_jax._problem.layout import is_variable
from gmm_jax._stored.states import State

# `print` lists at most this many parameters.
_MOST_PRINTED = 50

MESSAGES = {
    Status.CONVERGED: "The iteration converged.",
    Status.TARGET_REACHED: "The objective reached the target.",
    Status.PRECISION_LIMIT: (
        "Rounding or noise in f stops x short of the tolerance: raise `tol`, "
        "or lower the noise, as by a tighter tolerance inside f or by computing in float64."
    ),
    Status.MAX_EVALS: (
        "The budget ran out before convergence: raise `max_evals`, or go on with `state=sol.state`."
    ),
    Status.NONFINITE: (
        "x0, or f, a constraint or a gradient there, is NaN or infinite: check the data, and start "
        "inside the domain of f and of the geometry."
    ),
    Status.UNBOUNDED: (
        "The objective falls without bound: check its sign, or add a constraint or a penalty."
    ),
    Status.STALLED: (
        "No step lowers the objective, yet x is not shown to be a minimiser: check the gradient "
        "against f, and look for jumps in f and for an inexact custom prox or projection."
    ),
    Status.INVALID_INPUT: (
        "`prox`, `geometry`, `fixed` or `tol` is invalid: look for a negative or NaN weight, "
        "radius or tolerance, for a lower bound above its upper bound, for equations that no "
        "point satisfies, and for a `fixed` that splits entries which the prox couples."
    ),
    Status.STOPPED: "The callback ended the run: go on with `state=sol.state`.",
    Status.DIVERGED: (
        "The objective has levelled off while x keeps growing, so there is no minimiser, as with "
        "separable data: add a penalty or a constraint."
    ),
    Status.INFEASIBLE: (
        "No point near the run's end meets the constraints, and x misses them least: look for "
        "constraints that contradict each other or `prox`, and if they are not convex try another "
        "start."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of a run, a pytree. Under `vmap` every field has one entry an instance.

    Attributes:
        x: The best point found, in the structure and dtypes of x0.
        value: `F = f + psi` at `x`, with the penalties.
        aux: What f returned beside its value at `x`, or `None`.
        success: Whether `status` is `CONVERGED` or `TARGET_REACHED`.
        status: A `Status`, as an integer array.
        residual: The length of Newton's step, relative to the size of x: an estimate of the
            distance to the minimiser. It is NaN at a nonsmooth point.
        num_steps: Accepted steps of this call.
        num_evals: Calls of f by this call, rejected trials included.
        num_dual_steps: Frank-Wolfe steps of this call.
        history: With `history=True`, a `History`; else `None`.
        state: Pass it to `solve` to go on from here.
        grad: The gradient of f at `x`, in its structure, as `jax.grad` gives it.
        multipliers: One array for each constraint, then one for each penalty, like the result of
            its map. With J_i the Jacobian of that map, `grad + sum(J_i.T @ multipliers[i])` is
            zero, or cancelled by psi. So they are positive on an upper limit and negative on a
            lower one.
        violation: The most by which a constraint is missed, in its own units; 0 if there is none.
        standard_errors: After `least_squares`, those of `x`, in its structure. A fixed entry has
            zero, one that the data do not determine infinity, and all are NaN after a failure.
        covariance: Likewise, the matrix, in the order of `ravel_pytree(x)`.
        message: One sentence on what happened and what to try. Not available inside a trace.
    """

    x: Any
    value: Array
    aux: Any
    success: Array
    status: Array
    residual: Array
    num_steps: Array
    num_evals: Array
    num_dual_steps: Array
    history: History | None
    state: State
    grad: Any = None
    multipliers: tuple[Any, ...] = ()
    violation: Any = 0.0
    errors: Any = None  # private: `read()` gives those of a least-squares fit

    def _read_errors(self) -> Any:
        if self.errors is None:
            raise AttributeError(
                "Only `least_squares` estimates errors, and only for a real x of at most 10,000 "
                "entries. For a likelihood, use gmm_jax.covariance."
            )
        return self.errors.read()

    @property
    def standard_errors(self) -> Any:
        return self._read_errors().standard

    @property
    def covariance(self) -> Array:
        return self._read_errors().covariance

    @property
    def message(self) -> str:
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("`message` is not available inside jit or vmap: use `status` there.")
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if np.ndim(self.status) == 0:
            return MESSAGES[Status(codes[0])]
        return " ".join(
            f"{count} of {counts.sum()}: {MESSAGES[Status(code)]}"
            for code, count in zip(codes, counts)
        )

    def __repr__(self) -> str:
        fields = (self.status, self.value, self.residual, self.num_steps, self.num_evals)
        arrays = all(isinstance(field, jax.Array | np.ndarray | np.generic) for field in fields)
        if not arrays or any(isinstance(field, jax.core.Tracer) for field in fields):
            return f"Solution(status={self.status}, value={self.value}, ...)"
        return "\n".join(_describe_batch(self) if np.ndim(self.status) else _describe(self))


def _count(number: Any, noun: str) -> str:
    return f"{int(number)} {noun}{'' if number == 1 else 's'}"


def _describe(sol: Solution) -> list[str]:
    """The lines of `print(sol)`. Only a failure needs its message."""
    name = Status(int(sol.status)).name
    meaning = "estimated relative distance to the minimiser"
    meaning = "not known at a nonsmooth point" if np.isnan(sol.residual) else meaning
    digits = 10 if sol.value.dtype == np.float64 else 7
    lines = [
        f"{name} after {_count(sol.num_steps, 'step')} and {_count(sol.num_evals, 'evaluation')}",
        f"value      {float(sol.value):.{digits}g}",
        f"residual   {float(sol.residual):.1e} ({meaning})",
    ]
    if sol.multipliers:
        lines.append(
            f"violation  {float(sol.violation):.1e} (of the worst constraint, in its units)"
        )
    if not sol.success:
        lines.append(sol.message)
    return lines if sol.errors is None else lines + _describe_parameters(sol)


def _describe_parameters(sol: Solution) -> list[str]:
    """Each entry of x by its name, with its standard error."""
    leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(sol.x) if is_variable(leaf)]
    if (size := sum(leaf.size for _, leaf in leaves)) > _MOST_PRINTED:
        return [f"{size} parameters: see `x` and `standard_errors`"]
    errors = dict(jax.tree.leaves_with_path(sol.standard_errors))
    rows = {}
    for path, leaf in leaves:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        for index, value in np.ndenumerate(np.asarray(leaf, float)):
            error = float(np.asarray(errors[path], float)[index])
            rows[name + (str(list(index)) if index else "")] = _with_error(float(value), error)
    width = max(10, *map(len, rows))
    return [f"{name:{width}} {text}" for name, text in rows.items()]


def _with_error(value: float, error: float) -> str:
    """Two digits of the error, and the value to the same place."""
    digits = 7
    if value and 0 < error < np.inf:
        digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2, 2, 16))
    return f"{value:#.{digits}g} +- {error:#.2g}".replace(". ", " ").rstrip(".")


def _describe_batch(sol: Solution) -> list[str]:
    """The same under `vmap`: one line for each status that occurs."""
    lines = [f"Solutions of shape {np.shape(sol.status)}"]
    for code, count in zip(*np.unique(np.asarray(sol.status), return_counts=True)):
        status = Status(code)
        is_success = status in (Status.CONVERGED, Status.TARGET_REACHED)
        lines.append(f"{count} {status.name}" + ("" if is_success else f": {MESSAGES[status]}"))
    if sol.multipliers:
        lines.append(f"largest violation {float(np.max(sol.violation)):.1e}")
    return lines

"""SciPy's three forms of constraint, as one vector of rows between limits."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax import prox
from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.inputs import refuse_masked
from gmm_jax._problem.setup import Setup
from gmm_jax._scipy.differences import RowDifferences
from gmm_jax._terms import pytree

Bounds = tuple[np.ndarray, np.ndarray]


@pytree
@dataclasses.dataclass(frozen=True)
class Linearised:
    """The rows near one point: the compiled iteration needs only their values and Jacobian."""

    point: Any
    at_point: Any
    jacobians: list[Any]  # one for each constraint, dense or BCOO

    has_reverse_rules: ClassVar[bool] = False

    def values(self, x: Vector) -> list[Array]:
        step = x[0] - self.point
        changes = [
            J @ step if hasattr(J, "todense") else tree.matmul(J, step) for J in self.jacobians
        ]
        return [self.at_point + jnp.concatenate(changes)]


class _Item(NamedTuple):
    fun: Callable[[np.ndarray], Any]
    jac: Any  # a function, a constant matrix, or None for differences
    lower: Any
    upper: Any
    relative_step: Any = None


def _as_item(label: str, given: Any, size: int) -> _Item:
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f'{label} needs a function "fun", and a "type" of "eq" or "ineq".')
        args = given.get("args", ())
        jac = given.get("jac")
        return _Item(
            fun=lambda x: given["fun"](x, *args),
            jac=(lambda x: jac(x, *args)) if callable(jac) else None,
            lower=0.0,
            upper=0.0 if kind == "eq" else np.inf,
        )
    if not hasattr(given, "lb") or not (hasattr(given, "A") or hasattr(given, "fun")):
        raise TypeError(
            f"{label} must be a dict, a LinearConstraint or a NonlinearConstraint, got "
            f"{type(given).__name__}."
        )
    from scipy.optimize import OptimizeWarning  # slow to import

    refuse_masked((given.lb, given.ub))
    if np.iscomplexobj(getattr(given, "A", 0)):
        raise TypeError(f"{label}: `A` is complex. Give its real and imaginary parts as rows.")
    if np.any(given.keep_feasible & (np.asarray(given.lb) < np.asarray(given.ub))):
        message = f"gmm_jax.minimize ignores `keep_feasible` in {label}. Only `bounds` always hold."
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    if not hasattr(given, "A"):
        jac = given.jac if callable(given.jac) else None
        return _Item(given.fun, jac, given.lb, given.ub, given.finite_diff_rel_step)
    if len(given.A.shape) != 2:
        raise ValueError(f"{label}: `A` must be a matrix. Reshape one row to (1, {size}).")
    if given.A.shape[1] != size:
        raise ValueError(f"{label}: `A` has {given.A.shape[1]} columns for {size} entries of x.")
    if not np.isfinite(given.A.data if hasattr(given.A, "tocoo") else given.A).all():
        raise ValueError(f"{label}: `A` has an entry that is NaN or infinite.")
    return _Item(lambda x: given.A @ x, given.A, given.lb, given.ub)


def _values(item: _Item, x: np.ndarray) -> np.ndarray:
    return np.array(item.fun(x.copy()), float).ravel()


def _dense(matrix: Any) -> np.ndarray:
    if hasattr(matrix, "matvec"):  # a LinearOperator
        return matrix @ np.eye(matrix.shape[1])
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


class HostConstraints:
    def __init__(
        self, items: dict[str, _Item], x0: np.ndarray, bounds: Bounds, steps: dict[str, Any]
    ) -> None:
        self._items = items
        self._bounds = bounds
        self._x0 = np.clip(x0, *bounds)
        self._constants: dict[str, Any] = {}
        self._last: Linearised | None = None
        lower = []
        upper = []
        for label, item in items.items():
            values = _values(item, self._x0)
            if np.isfinite(self._x0).all() and not np.isfinite(values).all():
                raise ValueError(f"{label} is not finite at x0: start inside its domain.")
            try:
                lower.append(np.broadcast_to(np.ravel(item.lower), values.shape).astype(float))
                upper.append(np.broadcast_to(np.ravel(item.upper), values.shape).astype(float))
            except ValueError:
                raise ValueError(
                    f"{label}: the limits do not fit its {values.size} rows."
                ) from None
            if not np.all(lower[-1] <= upper[-1]):
                raise ValueError(f"{label}: no lower limit may be NaN or exceed its upper limit.")
        self._differences = {
            label: RowDifferences(
                functools.partial(_values, item),
                self._x0,
                bounds,
                **(steps if item.relative_step is None else {"relative_step": item.relative_step}),
            )
            for label, item in items.items()
        }
        self._counts = [len(limits) for limits in lower]
        self._lower = np.concatenate(lower)
        self._upper = np.concatenate(upper)

    @property
    def are_linear(self) -> bool:
        return all(hasattr(item.jac, "shape") for item in self._items.values())

    def _matrix(self) -> np.ndarray:
        return np.vstack([_dense(item.jac) for item in self._items.values()])

    def as_term(self) -> Any:
        """A prox, if the rows are independent linear equations. It keeps every iterate feasible."""
        if not self.are_linear or not np.array_equal(self._lower, self._upper):
            return None
        lower, upper = self._bounds
        try:
            return prox.linear_equality(self._matrix(), self._lower, lower=lower, upper=upper)
        except ValueError:  # they are redundant or infeasible, which multipliers can cope with
            return None

    def fit(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The multipliers of linear equations, from the entries that are not on a bound."""
        free = (x > self._bounds[0]) & (x < self._bounds[1])
        if not self.size or not np.isfinite(gradient[free]).all():
            return np.full(len(self._lower), np.nan)
        return np.linalg.lstsq(self._matrix()[:, free].T, -gradient[free], rcond=None)[0]

    def _constant(self, label: str) -> Any:
        """The matrix of a linear constraint, which goes to the device once."""
        if label not in self._constants:
            matrix = self._items[label].jac
            with control.float64():
                if hasattr(matrix, "tocoo"):
                    from jax.experimental import sparse  # slow to import

                    self._constants[label] = sparse.BCOO.from_scipy_sparse(matrix.astype(float))
                else:
                    self._constants[label] = jax.device_put(_dense(matrix))
        return self._constants[label]

    def _jacobian(self, label: str, x: np.ndarray, values: np.ndarray) -> Any:
        item = self._items[label]
        if not callable(item.jac) and item.jac is not None:
            return self._constant(label)
        if not values.size or not np.isfinite(values).all():
            return np.zeros((values.size, x.size))
        if item.jac is None:
            return self._differences[label](x)
        matrix = _dense(item.jac(x.copy()))
        if np.atleast_2d(matrix).shape != (values.size, x.size):
            raise ValueError(
                f"{label}: `jac` gave the shape {matrix.shape}, not {(values.size, x.size)}."
            )
        return np.atleast_2d(matrix)

    def linearised(self, x: np.ndarray) -> Linearised:
        if self._last is None or not np.array_equal(x, self._last.point):
            finite = np.isfinite(x).all()
            values = [
                _values(item, x) if finite else np.full(count, np.nan)
                for item, count in zip(self._items.values(), self._counts)
            ]
            jacobians = [self._jacobian(label, x, own) for label, own in zip(self._items, values)]
            self._last = Linearised(x, np.concatenate(values), jacobians)
        return self._last

    @property
    def size(self) -> int:
        return len(self._lower)

    def terms(self) -> Setup:
        return Setup([np.zeros_like(self._lower)], [prox.box(self._lower, self._upper)])

    def split(self, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.split(multipliers, np.cumsum(self._counts)[:-1]))

    def violation(self, x: np.ndarray) -> float:
        values = np.concatenate([_values(item, x) for item in self._items.values()])
        return float(np.max(np.abs(values - np.clip(values, self._lower, self._upper)), initial=0))


def read(
    constraints: Any, x0: np.ndarray, bounds: Bounds, steps: dict[str, Any]
) -> HostConstraints | None:
    """The argument `constraints` of `scipy.optimize.minimize`, or None if it is empty."""
    is_one = isinstance(constraints, dict) or not isinstance(constraints, Iterable)
    listed = [constraints] if is_one else constraints
    labelled = {f"`constraints[{i}]`": given for i, given in enumerate(listed) if given is not None}
    items = {label: _as_item(label, given, x0.size) for label, given in labelled.items()}
    return HostConstraints(items, x0, bounds, steps) if items else None

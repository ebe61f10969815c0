"""`solve`, `init` and `step`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from gmm_jax._api import running
from gmm_jax._api.solution import Solution
from gmm_jax._constraints import arguments
from gmm_jax._core.states import Iterate
from gmm_jax._derivatives import implicit
from gmm_jax._drivers import driver
from gmm_jax._drivers.job import MAX_TRIALS, Job
from gmm_jax._problem.geometries import Geometry
from gmm_jax._problem.inputs import Filtered, as_start
from gmm_jax._problem.method import Method
from gmm_jax._problem.setup import Setup
from gmm_jax._stored.states import State


def solve(
    f: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    prox: Any = None,
    geometry: Geometry | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_evals: int = 10_000,
    has_aux: bool = False,
    value_and_grad: bool = False,
    state: State | None = None,
    history: bool = False,
    progress: bool = False,
    fixed: Any = None,
    callback: Callable[[State], Any] | None = None,
    constraints: Any = (),
    penalties: Any = (),
) -> Solution:
    """Minimise `F(x) = f(x, *args) + psi(x)`, with any further constraints and penalties.

    f is traced at each call, and the solver is compiled once for each code and set of shapes. It
    works under `jit`, `vmap` and `shard_map`, and `sol.x`, `sol.value`, `sol.grad` and `sol.aux`
    can be differentiated. Nothing is raised or printed at run time: read `sol.success`.

    Args:
        f: A function with a real scalar value.
        x0: The start: any pytree of arrays or numbers. Integers become floats, and other leaves
            pass through, as do the integer fields of a dataclass or an Equinox module. An
            infeasible start is projected.
        args: More arguments for f. Their numbers are traced, so new data compiles nothing.
        prox: psi: a term from `gmm_jax.prox`, or a pytree prefix of x0 of terms and `None`.
        geometry: The Bregman kernel, from `gmm_jax.geometry`. `None` is Euclidean.
        method: A `Method`, or the result of `paper_method` or `accelerated_method`. `None` is
            the tuned default, which compiles no dual for an f whose code shows it to be smooth,
            and linearises the constraints where a dense Jacobian is affordable.
        tol: The wanted distance to the minimiser, relative to the size of x. `None` suits the
            dtype, and 0 turns the test off.
        target: Stop once `F(x) <= target`.
        max_evals: The budget of calls of f for this call: at most 1e9, or 1e7 with `history`.
            With `state` it is at least 2, since the first call only checks the state.
        has_aux: Whether f returns `(value, aux)`.
        value_and_grad: Whether f returns `(value, gradient)`, or `((value, aux), gradient)`, as
            `jax.value_and_grad` does.
        state: An earlier `sol.state`, whose point then replaces x0. One call of f shows whether
            the problem has changed. If not, an unfinished run goes on exactly; otherwise a new
            one starts with the metric learned so far.
        history: Whether to record every step in `sol.history`.
        progress: Whether to show a progress bar. It needs the `progress` extra.
        fixed: A pytree prefix of x0 of booleans or boolean arrays. Where it is true, x keeps its
            start exactly. It must not split entries that the prox couples, such as a group.
        callback: `callback(state)` is called in Python after each accepted step. A true result
            ends the run as `STOPPED`. It is refused under `jit`, `vmap` and `grad`.
        constraints: The result of `constraint`, or a list of them. They hold at the end of the
            run, while `prox` holds at every call of f. With them, `target` is refused, and `state`
            is always a warm start, which keeps the multipliers.
        penalties: Likewise, of `penalty`. They are part of F.

    Returns:
        A `Solution`, with the best point found and the status that says why the run ended.

    Examples:
        >>> def loss(x, targets):
        ...     return jnp.sum((x - targets) ** 2) / 2
        >>> targets = jnp.array([3.0, 0.5])
        >>> sol = gmm_jax.solve(loss, jnp.zeros(2), args=(targets,), prox=gmm_jax.prox.l1(1.0))
        >>> print(sol.success, sol.x.round(3))
        True [2. 0.]
    """
    function = running.Function(f, args, has_aux, value_and_grad)
    given = Setup(as_start(x0), prox, geometry, method, tol, target, fixed)
    items = arguments.gather(constraints, penalties)
    return running.to_the_end(
        function, given, items, state, max_evals, history, progress, callback
    ).solution


def _advance(job: Job, old: Iterate | None) -> State:
    """The first call of f if there is no state yet, and else one step."""
    budget = np.int32(1 if old is None else MAX_TRIALS)
    run = driver.run(job, old, restarts=False, max_evals=budget, max_steps=1)
    state = running.external(Filtered(job.setup), run.state)
    return implicit.refuse(state, Filtered((job, old))).tree


def init(
    f: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    prox: Any = None,
    geometry: Geometry | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    fixed: Any = None,
) -> State:
    """Begin a loop of your own with one call of f at x0. The arguments are those of `solve`.

    Returns:
        The `State` for `step`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> state = gmm_jax.init(f, jnp.zeros(2))
        >>> print(state.value, state.num_evals)
        4.625 1
    """
    given = Setup(as_start(x0), prox, geometry, method, tol, target, fixed)
    job, _, _ = running.prepare(running.Function(f, args, has_aux, value_and_grad), given, None)
    return _advance(job, None)


def step(
    f: Callable[..., Any],
    state: State,
    *,
    args: tuple[Any, ...] = (),
    prox: Any = None,
    geometry: Geometry | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    fixed: Any = None,
) -> State:
    """One step of `solve`: call f until a point is accepted, 100 times at most.

    Pass the same f and options as to `init`. Steps cannot be differentiated; `solve` can.

    Returns:
        The next `State`. Once `state.status` is no longer `Status.RUNNING`, it is the same one.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> state = gmm_jax.init(f, jnp.zeros(2))
        >>> while state.status == gmm_jax.Status.RUNNING:
        ...     state = gmm_jax.step(f, state)
        >>> print(state.x.round(3))
        [3.  0.5]
    """
    running.check_state(state)
    given = Setup(state.x, prox, geometry, method, tol, target, fixed)
    job, _, current = running.prepare(
        running.Function(f, args, has_aux, value_and_grad), given, state
    )
    return _advance(job, current)

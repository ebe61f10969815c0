"""A bundle for mini-batches.

A cut from another batch bounds nothing, so a ring of them diverges at large steps. The bundle here
has three: the newest cut, a running mean of all cuts, and the constant lower bound. The step is (8)
with B the diagonal of Adam, and a t that the learning rate and the progress of the run both cap.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from gmm_jax._core import frank_wolfe
from gmm_jax._core.frank_wolfe import Dual
from gmm_jax._jax import compiled, control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._optax.transformation import check_call, is_empty
from gmm_jax._problem import oracle
from gmm_jax._problem.inputs import Filtered, check_requirements, is_numeric
from gmm_jax._problem.layout import Layout, is_variable
from gmm_jax._problem.setup import on_device
from gmm_jax._stored.states import StochasticState

# Adam's customary decays, for the mean cut and for the squared gradients, and its floor on B.
_CUT_DECAY = 0.9
_SQUARE_DECAY = 0.999
_FLOOR = 1e-8
# The mean losses reach back over about a half and an eighth of the run.
_WINDOWS = (2.0, 8.0)
# One step aims at this share of the recent gain: noise then adds little to what is left.
_SHARE_OF_GAIN = 0.05
# It may always aim at the distance to the bound, times about this over the count.
_PATIENCE = 3.0
# The gap (14) that counts as solved, as a fraction of the predicted decrease.
_GAP = 1e-3


def _mix(decay: float, count: Array, old: Any, new: Any) -> Any:
    """A running mean, corrected for its start as in Adam."""

    def mix(a: Array, b: Array) -> Array:
        rate = (1 - decay) / (1 - decay ** count.astype(a.real.dtype))
        return a + rate * (b - a)

    return jax.tree.map(mix, old, new)


def _attainable(losses: Array, bound: Array, steps: Array) -> Array:
    """The most that one step should aim to gain.

    Aiming at a lower bound that the loss cannot reach would keep the steps long, and the params
    rattling. What the later part of the run has gained is a fair estimate of what is left.
    """
    gained = losses[0] - losses[1]
    distance = jnp.where(jnp.isfinite(bound), losses[1] - bound, jnp.abs(losses[1]))
    return jnp.maximum(
        _SHARE_OF_GAIN * gained, jnp.maximum(distance, 0) * _PATIENCE / (_PATIENCE + steps - 1)
    )


@functools.partial(compiled.jit, static_argnums=1)
def _update(inputs: Filtered, conjugated: bool) -> Filtered:
    state, params, value, grad, rate, bound = inputs.tree
    layout = Layout.of(params)
    x = layout.pack(params)
    g = oracle.as_gradient(layout, grad, conjugated)
    value, rate, bound = (jnp.asarray(v, layout.dtype) for v in (value, rate, bound))
    valid = (rate >= 0) & (bound < jnp.inf)
    count = optax.safe_increment(state.count)
    cut = (value - tree.dot(g, x), g)
    intercept, slope = _mix(_CUT_DECAY, count, (state.intercept, layout.pack(state.slope)), cut)
    squares = _mix(
        _SQUARE_DECAY, count, layout.pack(state.squares), Vector(jnp.abs(b) ** 2 for b in g)
    )

    inverse = Vector(1 / (jnp.sqrt(block) + _FLOOR) for block in squares)
    gradients = tree.each(lambda a, b: jnp.stack([a, b]), slope, g)
    gram = tree.gram(gradients, Vector(r * b[None] for r, b in zip(gradients, inverse)))
    mean_value = intercept + tree.dot(slope, x)
    steps = count.astype(layout.dtype)
    windows = jnp.asarray(_WINDOWS, layout.dtype)
    losses = state.losses + windows / (steps + windows - 1) * (value - state.losses)
    rate = jnp.fmin(rate, _attainable(losses, bound, steps) / gram[0, 0])
    hessian = jnp.pad(rate * gram, (0, 1))
    values = jnp.stack([mean_value, value, bound])
    errors = jnp.max(values) - values
    weights = (jnp.arange(3) == jnp.argmax(values)).astype(layout.dtype)
    start = Dual(weights, errors + tree.matmul(hessian, weights), jnp.int32(0))
    dual, _ = frank_wolfe.fully_corrective(
        hessian, start, lambda dual: _GAP * frank_wolfe.average(dual.weights, dual.gradient)
    )
    change = inverse * tree.combine(-rate * dual.weights[:2], gradients)

    # One bad batch must not poison the means or the params.
    usable = jnp.isfinite(intercept + jnp.sum(hessian)) & valid
    mean, squared = (layout.as_changes(v, narrow=False) for v in (slope, squares))
    new = StochasticState(count, intercept, mean, squared, losses)
    change, state = tree.select(usable, (change, new), (tree.zeros_like(x), state))
    return Filtered((layout.as_changes(change), state))


def _check_convention(params: Any, conjugated: bool | None) -> None:
    """Gradients alone do not tell the two conventions apart, and the wrong one diverges."""
    is_complex = any(is_numeric(v) and jnp.iscomplexobj(v) for v in jax.tree.leaves(params))
    if is_complex and conjugated is None:
        raise ValueError(
            "For complex params, write stochastic_gmm(conjugated=False) if you pass gradients as "
            "jax.grad returns them, or conjugated=True if you conjugate them first, as optax's "
            "own optimisers need."
        )


def stochastic_gmm(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    lower_bound: optax.ScalarOrSchedule = 0.0,
    *,
    conjugated: bool | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation for a new mini-batch at every update.

    Call `opt.update(grad, state, params, value=value)` with the batch's loss and its gradient, as
    `jax.value_and_grad` returns them. A batch whose loss or gradient is not finite is skipped.

    Args:
        learning_rate: A cap on the step, in Adam's units: a number or a schedule. The model
            shortens the step where the cap is too large.
        lower_bound: A number, or a schedule of them, that no batch's loss falls below.
        conjugated: Whether you conjugate complex gradients before `update`, as optax's own
            optimisers need, or pass them as `jax.grad` returns them. Complex params need it.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates are the whole step.

    Examples:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> opt = gmm_jax.stochastic_gmm()
        >>> params = jnp.zeros(())
        >>> state = opt.init(params)
        >>> for batch in 3 + 0.1 * jax.random.normal(jax.random.key(0), (100, 32)):
        ...     value, grad = jax.value_and_grad(loss)(params, batch)
        ...     updates, state = opt.update(grad, state, params, value=value)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round())
        3.0
    """
    if not callable(learning_rate):
        valid = (learning_rate >= 0) & (learning_rate < jnp.inf)
        check_requirements(
            "stochastic_gmm", {"`learning_rate` must be finite, not negative": valid}
        )
    if not callable(lower_bound):
        valid = lower_bound < jnp.inf
        check_requirements("stochastic_gmm", {"`lower_bound` must not be NaN or +inf": valid})

    def init(params: Any) -> StochasticState:
        # Only maps over the params, so that `optax.tree.map_params` can find their copies.
        variables = [leaf for leaf in jax.tree.leaves(params) if is_variable(leaf)]
        layout = Layout.of(variables or [np.float32(0)])

        def zeros(leaf: Any) -> Any:
            if not is_variable(leaf):
                return jnp.zeros_like(leaf) if is_numeric(leaf) else None
            return tree.zeros_like(Vector([layout.join([leaf])]))[0]

        with control.own_rules():
            slope = jax.tree.map(zeros, params)
            zero = 0 * tree.max_abs(Vector(map(zeros, layout.variables)))
            squares = jax.tree.map(lambda leaf: jnp.abs(leaf) if is_variable(leaf) else leaf, slope)
            return StochasticState(jnp.int32(0), zero, slope, squares, jnp.stack([zero] * 2))

    def update(
        updates: Any, state: StochasticState, params: Any = None, *, value: Any = None, **_: Any
    ) -> tuple[Any, StochasticState]:
        value = check_call("stochastic_gmm", params, value)
        if is_empty(params):
            return updates, state
        _check_convention(params, conjugated)
        if not isinstance(state, StochasticState):
            raise TypeError(
                f"`state` must come from this optimiser's `init`, got {type(state).__name__}. For "
                "a checkpoint of another release, see gmm_jax.migrate."
            )
        settings = [s(state.count) if callable(s) else s for s in (learning_rate, lower_bound)]
        inputs = on_device(Filtered((state, params, value, updates, *settings)))
        return _update(inputs, bool(conjugated)).tree

    return optax.GradientTransformationExtraArgs(init, update)

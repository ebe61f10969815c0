"""The Bregman kernel d, whose Bregman distance measures the length of a step.

A geometry with a domain also constrains the problem: f is only ever called inside it. A pair of
geometry and prox that has no step formula raises `ValueError`, which lists the pairs that do work.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmm_jax._problem import geometries
from gmm_jax._problem.inputs import as_parameter

__all__ = ["burg", "custom", "entropy", "euclidean", "quartic"]


def euclidean(B: Any = None) -> geometries.Geometry:
    """`d(x) = <Bx, x> / 2` for a positive definite B, ideally close to the Hessian of f.

    Args:
        B: `None` for the identity. A diagonal is a number, an array that broadcasts against the
            leaves of x, or a pytree of those; it works with `l1`, `elastic_net`, `box`,
            `nonnegative`, `simplex` and `l1_ball`. A dense `(n, n)` matrix acts on the flattened
            x. A function `g -> d` solves `B d = g` for pytrees like x. The last two take no prox.
            The default method starts its learned metric from B.

    Returns:
        A geometry for `geometry=`.

    Examples:
        >>> f = lambda x: (x[0] - 3) ** 2 + 1e4 * (x[1] - 4) ** 2
        >>> geometry = gmm_jax.geometry.euclidean(jnp.array([1.0, 1e4]))
        >>> print(gmm_jax.solve(f, jnp.ones(2), geometry=geometry).x.round(3))
        [3. 4.]
    """
    if callable(B):
        return geometries.Operator(B)
    B = as_parameter(B)
    for leaf in jax.tree.leaves(B):
        if not isinstance(leaf, jax.core.Tracer):
            entries = np.asarray(leaf)
            may_be_dense = entries.ndim == 2 and entries.shape[0] == entries.shape[1]
            diagonal = np.diagonal(entries) if may_be_dense else entries
            if not (np.all(np.isfinite(entries)) and np.all(diagonal > 0)):
                raise ValueError("geometry.euclidean: `B` must be finite and positive definite.")
    return geometries.Euclidean(B)


def entropy() -> geometries.Geometry:
    """`d(x) = sum(x log x)` on `x > 0`. It works with `simplex`, `l1`, `box` and `nonnegative`.

    Entries of x0 that are not positive are moved inside. An entry whose optimum is zero ends tiny
    and positive.

    Returns:
        A geometry for `geometry=`.

    Examples:
        >>> f = lambda x: jnp.sum(x * jnp.log(x / jnp.array([3.0, 4.0])) - x)
        >>> geometry = gmm_jax.geometry.entropy()
        >>> print(gmm_jax.solve(f, jnp.ones(2), geometry=geometry).x.round(3))
        [3. 4.]
    """
    return geometries.Entropy()


def burg() -> geometries.Geometry:
    """`d(x) = -sum(log x)` on `x > 0`. It works with the same terms as `entropy`.

    Returns:
        A geometry for `geometry=`.

    Examples:
        >>> f = lambda x: jnp.sum(x - jnp.array([3.0, 4.0]) * jnp.log(x))
        >>> geometry = gmm_jax.geometry.burg()
        >>> print(gmm_jax.solve(f, jnp.ones(2), geometry=geometry).x.round(3))
        [3. 4.]
    """
    return geometries.Burg()


def quartic() -> geometries.Geometry:
    """`d(x) = |x|^4 / 4 + |x|^2 / 2`, for an f of quartic growth. It works with `l1`.

    Returns:
        A geometry for `geometry=`.

    Examples:
        >>> f = lambda x: jnp.sum((x**2 - jnp.array([4.0, 9.0])) ** 2)
        >>> geometry = gmm_jax.geometry.quartic()
        >>> print(gmm_jax.solve(f, jnp.ones(2), geometry=geometry).x.round(3))
        [2. 3.]
    """
    return geometries.Quartic()


def custom(
    function: Callable[[Any], jax.Array], inverse_gradient: Callable[[Any], Any]
) -> geometries.Geometry:
    """Any strictly convex d. It takes no prox and no learned metric.

    Args:
        function: `function(x)` returns `d(x)`, and NaN or infinity outside its domain. x0 must
            lie inside.
        inverse_gradient: `inverse_gradient(s)` returns the x at which the gradient of d is `s`.

    Returns:
        A geometry for `geometry=`.

    Examples:
        >>> f = lambda x: jnp.sum(jnp.cosh(x) - jnp.array([1.0, 2.0]) * x)
        >>> geometry = gmm_jax.geometry.custom(lambda x: jnp.sum(jnp.cosh(x)), jnp.arcsinh)
        >>> print(gmm_jax.solve(f, jnp.ones(2), geometry=geometry).x.round(3))
        [0.881 1.444]
    """
    if not callable(function) or not callable(inverse_gradient):
        raise TypeError("geometry.custom: `function` and `inverse_gradient` must be functions.")
    return geometries.Custom(function, inverse_gradient)

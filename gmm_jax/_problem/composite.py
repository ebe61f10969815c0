"""psi as a whole: the user's terms, bound to the blocks that they cover."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax import _terms
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.layout import Layout, is_variable
from gmm_jax._terms import Separable, Term
from gmm_jax._terms.base import HOW_TO_COMBINE

# The parameters of a separable term, with the value of each that has no effect.
_NEUTRAL = {"l1": 0.0, "l2": 0.0, "lower": -jnp.inf, "upper": jnp.inf}
_REAL_ONLY = ("simplex", "nuclear_norm", "psd", "total_variation", "linear_equality")


@dataclasses.dataclass(frozen=True)
class Composite:
    """Every block belongs to one term. A free block has a separable term with no parameters."""

    parts: list[tuple[Term, list[int]]]

    @property
    def is_zero(self) -> bool:
        return all(is_free(term) for term, _ in self.parts)

    def map(self, fn: Callable[..., Vector], *vectors: Vector) -> Vector:
        """Put together `fn(term, ...)` of each term's blocks of the vectors."""
        result: dict[int, Array] = {}
        for term, blocks in self.parts:
            result.update(zip(blocks, fn(term, *(Vector(v[i] for i in blocks) for v in vectors))))
        return Vector(result[i] for i in range(len(result)))

    def value(self, x: Vector) -> Array:
        return tree.total(term.value(Vector(x[i] for i in blocks)) for term, blocks in self.parts)

    def prox(self, v: Vector, h: Vector) -> Vector:
        return self.map(lambda term, v, h: term.prox(v, h), v, h)

    def smooth_slope(self, x: Vector) -> Vector:
        return self.map(lambda term, x: term.smooth_slope(x), x)

    def slope_change(self, x: Vector, y: Vector) -> Vector | None:
        """The change in `smooth_slope` that is due to curvature, or None if there is none."""
        if not any(term.is_curved for term, _ in self.parts):
            return None
        change = self.smooth_slope(y) - self.smooth_slope(x)
        return tree.each(lambda c, x, y: jnp.where((x != 0) & (y != 0), c, 0), change, x, y)

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        return tree.total(
            term.conjugate(Vector(z[i] for i in blocks), Vector(x[i] for i in blocks), budget)
            for term, blocks in self.parts
        )

    @property
    def is_not_negative(self) -> bool:
        return not any(getattr(term, "value_fn", None) for term, _ in self.parts)

    def restrict(self, h: Vector) -> Vector:
        return self.map(lambda term, h: term.restrict(h), h)

    @property
    def has_elementwise_steps(self) -> bool:
        return all(term.elementwise_steps for term, _ in self.parts)

    @property
    def has_faces(self) -> bool:
        return all(term.has_faces for term, _ in self.parts)

    def inward(self, x: Vector, inside: float) -> Vector:
        """1 for each entry on a lower bound, -1 on an upper bound, and `inside` elsewhere."""

        def sign(term: Term, x: Vector) -> Vector:
            signs = inside * tree.ones_like(x)
            if isinstance(term, Separable) and term.lower is not None:
                signs = Vector([jnp.where(x[0] <= term.lower, 1, signs[0])])
            if isinstance(term, Separable) and term.upper is not None:
                signs = Vector([jnp.where(x[0] >= term.upper, -1, signs[0])])
            return signs

        return self.map(sign, x)

    def is_valid(self) -> Array:
        conditions = [list(term.requirements().values()) for term, _ in self.parts]
        return tree.all_true(jax.tree.leaves(conditions))


def is_free(term: Term) -> bool:
    return isinstance(term, Separable) and not jax.tree.leaves(term)


def is_separable(prox: Any) -> bool:
    terms = jax.tree.leaves(prox, lambda node: isinstance(node, Term))
    return all(isinstance(term, Separable) for term in terms)


def _by_name(option: str, given: Any, x: Any) -> Any:
    """`given` as a prefix of x, where a dict may name only some of the children of a node."""
    if not isinstance(given, dict | list | tuple) or jax.tree_util.all_leaves([x]):
        return given
    found, structure = jax.tree.flatten_with_path(x, is_leaf=lambda node: node is not x)
    if not isinstance(given, dict):
        if type(given) is not type(x) or len(given) != len(found):
            return given
        given = dict(zip((jax.tree_util.keystr(path, simple=True) for path, _ in found), given))
    children = {jax.tree_util.keystr(path, simple=True): child for path, child in found}
    named = {str(name): part for name, part in given.items()}
    if unknown := [name for name in named if name not in children]:
        raise ValueError(
            f"`{option}` names {', '.join(map(repr, unknown))}, which x0 does not have there. It "
            f"must be a pytree prefix of x0, whose names are {', '.join(map(repr, children))}."
        )
    parts = [_by_name(option, named.get(name), child) for name, child in children.items()]
    return jax.tree.unflatten(structure, parts)


def _covered(prox: Any, x: Any) -> Iterator[tuple[str, Term, Any, range]]:
    """Each term with a label for errors, its part of x, and the positions of that part's leaves."""
    prefix: Any
    terms, prefix = jax.tree.flatten_with_path(
        _by_name("prox", prox, x), is_leaf=lambda node: node is None or isinstance(node, Term)
    )
    for path, term in terms:
        if term is not None and not isinstance(term, Term):
            raise TypeError(
                f"`prox{jax.tree_util.keystr(path)}` must be None or come from gmm_jax.prox, as in "
                f"gmm_jax.prox.l1(0.1); got {type(term).__name__}."
            )
    try:
        subtrees = prefix.flatten_up_to(x)
    except (TypeError, ValueError) as error:
        advice = f" A list of terms is not their sum. {HOW_TO_COMBINE}"
        advice = advice if isinstance(prox, list | tuple) else ""
        raise ValueError(
            f"`prox` must be one term or a pytree prefix of x0.{advice} ({error})"
        ) from None
    start = 0
    for (path, term), subtree in zip(terms, subtrees):
        term = Separable() if term is None else term
        positions = range(start, start + len(jax.tree.leaves(subtree)))
        yield f"prox.{term.name} on x0{jax.tree_util.keystr(path)}", term, subtree, positions
        start = positions.stop


def _per_leaf(term: Separable, subtree: Any) -> list[Separable]:
    """One term a leaf, its parameters in that leaf's shape and dtype."""
    leaves = jax.tree.leaves(subtree)
    fields: list[dict[str, Array]] = [{} for _ in leaves]
    for name in _NEUTRAL:
        if getattr(term, name) is None:
            continue
        values = jax.tree.leaves(jax.tree.broadcast(getattr(term, name), subtree))
        for found, leaf, value in zip(fields, leaves, values, strict=True):
            if not is_variable(leaf):
                continue
            if jnp.iscomplexobj(leaf) and name in ("lower", "upper"):
                raise ValueError("complex numbers have no order to bound")
            if jnp.broadcast_shapes(jnp.shape(value), jnp.shape(leaf)) != jnp.shape(leaf):
                raise ValueError(f"the shape {jnp.shape(value)} does not fit {jnp.shape(leaf)}")
            # A bound is rounded as its leaf is, so that rounding x cannot cross it.
            dtype = jnp.finfo(jnp.result_type(leaf)).dtype
            value = jnp.asarray(value, dtype if name in ("lower", "upper") else None)
            found[name] = jnp.broadcast_to(value, jnp.shape(leaf))
    return [Separable(**found, name=term.name) for found in fields]


def _merge(terms: list[Separable], leaves: list[Array], layout: Layout) -> Separable:
    """The separable term of a block, from those of its leaves."""
    fields = {}
    for name, neutral in _NEUTRAL.items():
        values = [getattr(term, name) for term in terms]
        if any(value is not None for value in values):
            filled = [
                jnp.full(a.shape, neutral) if v is None else v for v, a in zip(values, leaves)
            ]
            fields[name] = layout.join(filled)
    return Separable(**fields, name=next((t.name for t in terms if not is_free(t)), "box"))


def _bind_whole(term: Term, subtree: Any, layout: Layout, own: list[int]) -> Term:
    """Prepare a term that couples its entries, and let it refuse leaves that do not suit it."""
    leaves = [layout.leaves[i] for i in own]
    if term.name in _REAL_ONLY and any(map(jnp.iscomplexobj, leaves)):
        raise ValueError("complex leaves are not supported")
    if isinstance(term, _terms.Custom):
        variables = jax.tree.map(lambda leaf: leaf if is_variable(leaf) else None, subtree)
        term = dataclasses.replace(term, structure=jax.tree.structure(variables))
    else:
        term = jax.tree.map(
            lambda p: jnp.asarray(p, layout.dtype if is_variable(p) or not p.size else None), term
        )
    x = Vector(layout.join([leaf]) for leaf in leaves)
    jax.eval_shape(lambda: (term.value(x), term.prox(x, tree.ones_like(x))))
    return term


def lay_out(prox: Any, x: Any) -> Layout:
    """A leaf under a term that couples its entries is a block of its own."""
    parts = _covered(prox, x)
    return Layout.of(x, {i for _, t, _, own in parts if not isinstance(t, Separable) for i in own})


def held(fixed: Any, x: Any, layout: Layout) -> Vector | None:
    """The user's `fixed`, in blocks."""
    if fixed is None:
        return None

    def spread(mask: Any, leaf: Any) -> Any:
        if not is_variable(leaf):
            return leaf
        mask = jnp.asarray(False if mask is None else mask)
        if mask.dtype != jnp.bool_:
            raise ValueError(f"it must hold booleans or boolean arrays, not {mask.dtype}")
        return jnp.broadcast_to(mask, jnp.shape(leaf))

    def walk(mask: Any, part: Any) -> Any:
        # A list of booleans may stand for one array, so the walk stops at the leaves of x.
        if (
            mask is None
            or jax.tree.all(jax.tree.map(lambda m: m is mask, mask))
            or is_variable(part)
        ):
            return jax.tree.map(functools.partial(spread, mask), part)
        return jax.tree.map(walk, mask, part, is_leaf=lambda node: node is not mask)

    fixed = _by_name("fixed", fixed, x)
    try:
        return Vector(block != 0 for block in layout.pack(walk(fixed, x)))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`fixed` must be a pytree prefix of x0 that fits its shapes: {error}"
        ) from None


def whole_groups(psi: Composite, held: Vector) -> Vector:
    """The held entries that can be: those that psi does not couple to a free one."""

    def whole(term: Term, held: Vector) -> Vector:
        return tree.each(
            lambda h, free: h & (free == 0), held, term.coupled_sum(Vector(~h for h in held))
        )

    return psi.map(whole, held)


def bind(prox: Any, x: Any) -> tuple[Layout, Composite]:
    """Lay x out in blocks, and give each block its term."""
    covered = list(_covered(prox, x))
    layout = lay_out(prox, x)
    block_of = {i: b for b, block in enumerate(layout.blocks) for i in block}
    separable: dict[int, Separable] = {}
    parts: list[tuple[Term, list[int]]] = []
    for label, term, subtree, positions in covered:
        own = [i for i in positions if i in block_of]
        try:
            if isinstance(term, Separable):
                separable.update(zip(positions, _per_leaf(term, subtree)))
            elif own:
                parts.append((_bind_whole(term, subtree, layout, own), [block_of[i] for i in own]))
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
    for b, block in enumerate(layout.blocks):
        if block[0] in separable:
            leaves = [layout.leaves[i] for i in block]
            parts.append((_merge([separable[i] for i in block], leaves, layout), [b]))
    return layout, Composite(parts)

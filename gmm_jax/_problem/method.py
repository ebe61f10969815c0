"""The options of the iteration, their limits and their defaults."""

import dataclasses
import enum
import math
import numbers
from typing import Literal, NamedTuple

Replacement = Literal["inactive", "cyclic", "max_norm"]

# The dual works on a cuts-by-cuts matrix and the metric on one of twice the pairs.
MAX_CUTS = 2048
MAX_PAIRS = 512
# Up to this many variables, the number of kernels matters more than their work.
FEW = 32
# Up to this many, the default memory holds all the pieces that meet at a nonsmooth point.
ROOM_FOR_A_VERTEX = 128
# Beyond that, a short memory leaves F right to a few digits only. So each buffer holds this many.
_WORK_WITH_CORNERS = 2**20
# From this many, passes over x are most of the time.
LARGE = 50_000
# The default pairs take at most this many bytes, unless that leaves fewer than the least.
_MAX_BYTES = 2**26
# Each buffer of pairs holds this many numbers, and one more for so many multiplications in f.
_FREE_WORK = 2**14
_WORK_PER_ENTRY = 8
# Every f of fewer multiplications gets the same memory.
_CHEAP = 2**14
# Pairs beyond this many save so few calls that they must be four times cheaper again.
_USUAL_PAIRS = 128
# The stiff penalties of constraints are so ill-conditioned that a short memory exhausts the budget.
_FREE_WORK_IN_ROUNDS = 2**16
_PAIRS_IN_ROUNDS = 256
# A prox has at most this many. Its exact step costs their square, and pairs from earlier faces
# mislead the step on a face.
_PROX_PAIRS = 32
# The exact step halves the calls of an f that is worth this many multiplications, and this many
# more for each entry of x, in about the time of the calls that it saves.
_EXACT_STEP = 40_000
_EXACT_STEP_PER_ENTRY = 300
# An f that is not known is taken to cost this much an entry. Beyond this size, one that costs less
# never repays the exact step.
_USUAL_COST = 50
_MODEST_SIZE = 2048


def check_count(name: str, value: object, lowest: int, highest: int, when: str = "") -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    if not lowest <= int(value) <= highest:
        raise ValueError(f"`{name}` must be between {lowest} and {highest}{when}, got {value}.")


def _check_constant(L0: float) -> None:
    if not 0 < L0 < math.inf:
        raise ValueError(f"`L0` must be finite and positive, got {L0}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """The settings of the iteration. `Method()` is the tuned default.

    Args:
        cuts: The size of the bundle, from 1 to 2048. `None` picks it from the size of x.
        pairs: The memory of the learned metric, from 0 (no learned metric) to 512. `None` picks
            it from the size of x and the cost of f.
        replacement: The cut that makes room in a full bundle. `"inactive"` takes the cut with
            the largest linearisation error among those that the last step did not use,
            `"cyclic"` the oldest, `"max_norm"` the one with the largest gradient.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> method = gmm_jax.Method(cuts=1, pairs=5)
        >>> print(gmm_jax.solve(f, jnp.zeros(2), method=method).x.round(3))
        [3.  0.5]
    """

    cuts: int | None = None
    pairs: int | None = None
    replacement: Replacement = "inactive"

    def __post_init__(self) -> None:
        if self.cuts is not None:
            check_count("cuts", self.cuts, 1, MAX_CUTS)
        if self.pairs is not None:
            check_count("pairs", self.pairs, 0, MAX_PAIRS)
        if self.replacement not in ("inactive", "cyclic", "max_norm"):
            raise ValueError(
                '`replacement` must be "inactive", "cyclic" or "max_norm", '
                f"got {self.replacement!r}."
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class PaperMethod(Method):
    """What `paper_method` returns."""

    delta: float | None = None
    L0: float = 1.0
    backtrack: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pairs != 0:
            raise ValueError(f"The paper's method learns no metric, got `pairs`={self.pairs}.")
        if self.delta is not None and not 0 <= self.delta < math.inf:
            raise ValueError(f"`delta` must be finite and not negative, got {self.delta}.")
        _check_constant(self.L0)


def paper_method(
    memory: int = 8,
    replacement: Literal["cyclic", "max_norm"] = "max_norm",
    delta: float | None = None,
    L0: float = 1.0,
    backtrack: bool = True,
) -> Method:
    """The method as Nesterov and Florea give it: (26), with the Frank-Wolfe loop (31).

    Args:
        memory: The size of the bundle, from 1 to 2048. With 1 this is the gradient method (5).
        replacement: `"cyclic"` or `"max_norm"`, the two rules of the paper's Section 5.
        delta: The tolerance (14) on the dual, in the units of f. F is then minimised to about
            `delta`. `None` takes a fraction of each step's predicted decrease instead.
        L0: The first value of L.
        backtrack: `False` keeps L at `L0`, which is the method (21).

    Returns:
        A method for `method=`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> method = gmm_jax.paper_method(memory=4)
        >>> print(gmm_jax.solve(f, jnp.zeros(2), method=method).x.round(3))
        [3.  0.5]
    """
    check_count("memory", memory, 1, MAX_CUTS)
    if replacement not in ("cyclic", "max_norm"):
        raise ValueError(f'`replacement` must be "cyclic" or "max_norm", got {replacement!r}.')
    return PaperMethod(
        cuts=memory,
        pairs=0,
        replacement=replacement,
        delta=None if delta is None else float(delta),
        L0=float(L0),
        backtrack=bool(backtrack),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class AcceleratedMethod(Method):
    """What `accelerated_method` returns. One of its cuts is the mix of all earlier ones."""

    L0: float | None = None


def accelerated_method(memory: int = 16, L0: float | None = None) -> Method:
    """An accelerated gradient method with memory, for a convex f with a Lipschitz gradient.

    After k steps, `F(x) - F* <= 2 L |x0 - x*|^2 / k^2`, where L is at most twice the Lipschitz
    constant or `L0`, and k counts from the last restart. The restarts make the rate linear if F is
    strongly convex. It works with every prox in the Euclidean geometry, and only calls f at
    feasible points. On another f there is no guarantee, but the status is still true.

    Args:
        memory: The cuts that raise the guarantee, from 0 to 2047. With 0 this is the plain
            accelerated gradient method with backtracking.
        L0: The first value of L. `None` estimates it from x0 and the first gradient.

    Returns:
        A method for `method=`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> method = gmm_jax.accelerated_method()
        >>> sol = gmm_jax.solve(f, jnp.zeros(2), prox=gmm_jax.prox.l1(1.0), method=method)
        >>> print(sol.x.round(3))
        [2. 0.]
    """
    check_count("memory", memory, 0, MAX_CUTS - 1)
    if L0 is not None:
        _check_constant(L0 := float(L0))
    return AcceleratedMethod(cuts=memory + 1, pairs=0, replacement="cyclic", L0=L0)


class Memory(NamedTuple):
    cuts: int
    pairs: int


class ProxStep(enum.Enum):
    """The step for a psi that has faces."""

    EXACT = enum.auto()
    ON_FACE = enum.auto()
    ON_FACE_AT_FIRST = enum.auto()  # and exact while too many of those were null steps


def default_prox_step(size: int, cost: float | None) -> ProxStep:
    """`cost` is the multiplications in one value of f, or None if f is not known."""
    if cost is None:
        return ProxStep.EXACT if size <= _MODEST_SIZE else ProxStep.ON_FACE
    if cost >= _EXACT_STEP + _EXACT_STEP_PER_ENTRY * size:
        return ProxStep.EXACT
    affordable = size <= _MODEST_SIZE or cost >= _USUAL_COST * size
    return ProxStep.ON_FACE_AT_FIRST if affordable else ProxStep.ON_FACE


def default_memory(
    size: int,
    itemsize: int,
    cost: float | None,
    *,
    has_prox: bool,
    has_diagonal: bool,
    has_rounds: bool = False,
    has_corners: bool = False,
) -> Memory:
    """As much as is cheap beside f, or cheap in any case, and fits the cap on bytes.

    A term that gives many entries one step size leaves no diagonal to learn their units.
    """
    # Rounded, so that an edit of f or more rows of data seldom need a new program.
    cost = cost and 4.0 ** round(math.log(max(cost, _CHEAP), 4))
    # A vertex of a nonsmooth f takes n + 1 cuts, which is cheap only for small n.
    vertex = size + 2 + min(size, 12)
    cuts = vertex if size <= ROOM_FOR_A_VERTEX else 32 if size <= 1024 else 8 if size < LARGE else 3

    paid_for = _USUAL_COST * min(size, _MODEST_SIZE) if cost is None else cost / _WORK_PER_ENTRY
    pairs = (_FREE_WORK + paid_for) / size
    pairs = max(min(pairs, _USUAL_PAIRS), pairs / 4)
    if has_rounds:
        pairs = max(pairs, min(_FREE_WORK_IN_ROUNDS / size, _PAIRS_IN_ROUNDS))
    if has_corners:
        pairs = max(pairs, _WORK_WITH_CORNERS / size)
    pairs = min(pairs, max(2 * size, 16), _MAX_BYTES / (2 * itemsize * size), MAX_PAIRS)
    if has_prox and (has_diagonal or size > FEW):
        affordable = _PROX_PAIRS if cost is None else math.sqrt(cost / size)
        pairs = min(pairs, _PROX_PAIRS, max(affordable, _PROX_PAIRS / 2))
    least = 6 if size >= 4 * LARGE else 12
    return Memory(cuts, max(int(pairs), least))

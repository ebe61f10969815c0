"""The options of the iteration, their limits and their defaults."""

import dataclasses
import math
import numbers
from typing import Literal

Replacement = Literal["inactive", "cyclic", "max_norm"]

# The dual works on a cuts-by-cuts matrix and the metric on one of twice the pairs.
MAX_CUTS = 2048
MAX_PAIRS = 512


def check_count(name: str, value: object, lowest: int, highest: int, when: str = "") -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    if not lowest <= int(value) <= highest:
        raise ValueError(f"`{name}` must be between {lowest} and {highest}{when}, got {value}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """The settings of the iteration. `Method()` is the tuned default.

    Args:
        cuts: The size of the bundle, from 1 to 2048. `None` picks it from the size of x.
        pairs: The memory of the learned metric, from 0 (no learned metric) to 512. `None` picks
            it from the size of x and the kind of problem.
        replacement: The cut that makes room in a full bundle. `"inactive"` takes the cut with
            the largest error among those that the last step did not use, `"cyclic"` the oldest,
            `"max_norm"` the one with the largest gradient.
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
        if not 0 < self.L0 < math.inf:
            raise ValueError(f"`L0` must be finite and positive, got {self.L0}.")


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


def default_cuts(size: int) -> int:
    """Enough cuts to pin down a vertex of a kinked f (size + 1) while that is cheap."""
    if size <= 128:
        return size + 2 + min(size, 12)
    if size <= 1024:
        return 32
    return 8 if size < 50_000 else 3


def default_pairs(size: int, *, composite: bool) -> int:
    """Fewer pairs as the buffers outgrow the cache, and with a prox, whose cost is quadratic."""
    if composite:
        return 12 if size <= 1024 else 6
    return 32 if size <= 8192 else 16 if size < 200_000 else 10

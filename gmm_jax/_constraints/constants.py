"""The tuned numbers of the method of multipliers."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class RoundConstants:
    """The rounds, the units of the rows, and the test at the end."""

    # A round ends once a full step predicts this fraction of the energy, as in Rockafellar's test
    # (B), and it has made this many calls of f.
    inexactness: float = 1e-2
    least_calls: int = 3
    # The first stiffness. Where the metric learns all of a few variables, it is this power of the
    # rounding: a stiff penalty then costs few calls, and keeps x from where constraints have no
    # slope.
    first_stiffness: float = 10.0
    first_power: float = -0.2
    # It grows by this factor after a round that left more than this fraction of the residual.
    stiffening: float = 10.0
    fast: float = 0.1
    # A stiffer penalty makes rounds longer. So after one of this many calls, it only grows if the
    # residual has hardly fallen.
    long_round: int = 30
    slow: float = 0.7
    # A run gives up after this many slow rounds at the greatest stiffness.
    patience: int = 3
    # x has strayed once a residual is this many units, or this many times what it was. The units
    # are outgrown once an entry is this many times its scale.
    strayed: float = 3.0
    outgrown: float = 8.0
    # The units are stale once an entry has moved by this fraction of its scale.
    far: float = 0.1
    # A size no longer counts once it is this many times the way that the entry has come.
    left_behind: float = 100.0
    # A row is computed with an error of this many roundings.
    roundings: float = 16.0
    # Rounding is counted at no less than this fraction of the scales, even if x ends at zero.
    near_zero: float = 1e-2
    # tau in float64 and in float32. A user's `tol` is for x, and this share of it goes to the rows.
    tau_in_float64: float = 1e-10
    tau_in_float32: float = 1e-6
    share_of_tol: float = 1e-2
    # The misses of many rows add up in a penalty. Once that costs F half its digits, only this
    # share of their sum is allowed, which is about one rounding for each row.
    share_if_visible: float = 1 / 16
    # A run that gives up within this factor of the tolerance has met the limit of the dtype.
    nearly: float = 1e3
    # The violation is least if it no longer falls, and the rows' pulls on x cancel, to this
    # fraction.
    least: float = 1e-2
    # A round is not final if the force has fallen by this factor since it began.
    stale: float = 1e3


ROUNDS = RoundConstants()

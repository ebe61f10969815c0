"""The tuned numbers of sequential quadratic programming."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Constants:
    # A factor may take this many multiplications, or this many with so many rows for each variable.
    work: float = 3e7
    work_if_hard: float = 7e9
    many_rows: float = 0.25
    # The Jacobian may have this many entries.
    max_entries: int = 2**22
    # Turns of the balancing of the first Jacobian.
    balancings: int = 6
    # Twice the variance of the logarithm of a normal number's size.
    chance: float = 2.5
    # A row or a gradient is computed with an error of this many roundings.
    roundings: float = 4.0
    # An F near zero may be off by this many roundings of all that it has fallen.
    cancelling: float = 100.0
    # The unit of a row is at least this share of its miss.
    share_of_miss: float = 1e-2

    # A programme takes this many full steps from the last active set. If that has not settled, it
    # starts anew with this softness, which then shrinks by this factor each time.
    bold_trips: int = 10
    first_softness: float = 0.1
    stiffening: float = 30.0
    # The normal step has ended once an update moves the rows by this share of their misses.
    stalled: float = 1e-3
    max_updates: int = 8
    max_trips: int = 100

    # A step ignores f if it must leave this share of the violation.
    restoring: float = 0.9
    # The share of its promise by which a step must lower the violation.
    least_share: float = 0.1
    # Such a step may raise the Lagrangian by this many times what the model has at stake.
    allowance: float = 10.0
    # The radius, in scales: the first one, and its factors after a serious and a null step.
    first_radius: float = 1.0
    least_growth: float = 2.0
    most_growth: float = 1e3
    least_cut: float = 0.1
    most_cut: float = 0.5
    # A serious step multiplies the reach by this.
    reach_growth: float = 4.0
    # The funnel, in units of the rows: the first one, the share of its room that it keeps when it
    # narrows, and the least. Along a curved row, a narrower one would only let steps creep.
    first_funnel: float = 1.0
    narrowing: float = 0.8
    least_funnel: float = 1e-3
    # Once f was not finite on a bound, a step leaves this share of the way to it.
    margin: float = 0.01

    # A step keeps at least this share of the curvature. A null step adds at most this factor.
    damping: float = 0.2
    most_curvature: float = 10.0
    # W has held a step back if it makes up this share of what the step had at stake.
    holding: float = 0.03
    # W shrinks by this factor after such a step has met no curvature at all.
    flattening: float = 0.1

    # The probes end once they leave this much of a right-hand side that has about 1 in each
    # direction. Its root is the chance of missing a flat one.
    left_over_in_float64: float = 1e-7
    left_over_in_float32: float = 1e-5
    # A probe's curvature counts if it is this many times its worst noise, or if the values confirm
    # it to this share and it is this many roundings of its terms.
    clear: float = 10.0
    parabola: float = 0.05
    flat: float = 30.0
    # The probes are repeated if one has found this share of the curvature that W expected.
    shaken: float = 1e-3
    # A way out of a saddle is this long, in scales, and is tried this often.
    escape: float = 0.1
    escapes: int = 3

    # Progress is a promised fall that shrinks by this factor. After so many steps without any,
    # rounding is taken to limit x; and after so many, the run gives up.
    progress: float = 0.25
    idle: int = 2
    patience: int = 12
    # The violation is least if a step promises to lower it by this share.
    least: float = 1e-8
    # x has no minimiser ahead if so many steps in a row each take an entry further out by this
    # share, while their promise shrinks by this factor.
    drifts: int = 20
    drift: float = 1e-3
    levelled: float = 1e-16
    # The growth of x that shows F to be unbounded, and that which ends any run.
    far: float = 1e18
    lost: float = 1e30
    # Once F has fallen by this many times its first force, its rounding shows the same if it is
    # this share of the fall. At this smaller share it rules out a success.
    far_below: float = 1e3
    drowned: float = 1.0
    wet: float = 1e-2


SQP = Constants()

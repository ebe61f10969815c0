"""The numbers that decide when a run ends."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class ProgressConstants:
    """When the search has ended, and when x has run away."""

    # Trials between two looks at the progress.
    batch: int = 8
    # Trials without progress that end the search, beside an eighth of the run so far. Without a
    # learned metric the steps are more erratic, so all such counts are this many times as long.
    idle_trials: int = 12
    without_metric: int = 4
    # At a nonsmooth point, F has only fallen if it has by this many short steps' worth.
    slight_fall: float = 100.0
    # Of the whole fall in F. A smaller gain means that F has levelled off, and a larger noise comes
    # from a large constant in f.
    negligible: float = 1e-4
    # x is suspected of diverging if it has gone this much further from x0 for no gain.
    drift: float = 0.1
    # It has run away once it is this many times its start, or has gone that much further. So it has
    # at this many times its start, if the noise in F has grown to this fraction of its fall.
    runaway: float = 1e18
    far_out: float = 1e4
    drowned: float = 1e-2
    # Noise of this many roundings is no accident.
    noisy: float = 100.0
    # A search that goes on for this many calls, and this many for each variable, may be crawling
    # along a valley. Newton's step is then measured each time that the calls double, and oftener if
    # it pays.
    long_search: int = 200
    long_search_per_entry: int = 20


@dataclasses.dataclass(frozen=True)
class CheckConstants:
    """The first probes, and the test at a nonsmooth point."""

    # The new cut's error over the curvature is 1/2 on a parabola, and below this at a nonsmooth
    # point.
    nonsmooth_shape: float = 0.35
    # It is above this if the slope changed only at the far end, which says nothing of f near x.
    wall_shape: float = 0.95
    # Probes that may come no closer to the minimiser: at a smooth point, and at a nonsmooth one,
    # which also gets one for each cut.
    smooth_probes: int = 12
    nonsmooth_probes: int = 50
    # A nonsmooth point needs no more probes once it passes its test by this factor.
    margin: float = 1e-3
    # If the search for a hidden slope has lowered F by this fraction, there may be another.
    worth_a_look: float = 1e-4
    # x is smooth after all if the mix of cuts is its own gradient, to this share of their spread.
    slight_jump: float = 1e-4
    # A probe has passed the minimiser, with room to spare, if that is within this fraction of it.
    bracketed: float = 0.25
    # The distance to the minimiser that passes, as a fraction of a probe.
    tolerance: float = 1e-3
    # Cuts close in on a vertex in many dimensions only slowly, so that test allows this much more.
    nonsmooth_factor: float = 3.0
    # Along an entry whose slope has hardly changed, the next probe goes this many times as far. A
    # probe from the dual may go as far beyond a probe size, which can be tiny by chance.
    growth: float = 30.0
    # At a nonsmooth point, each entry's probe changes F by this many times the noise, so that a
    # slight slope shows.
    least_change: float = 3e3
    # And by this fraction of the mean. Near 1 all sizes would swell, and with them the error
    # allowed.
    least_share: float = 0.2
    # And it moves the entry by this power of eps times its size, or rounding would hide that slope.
    above_rounding: float = 0.6
    far_shorter: float = 1e-3


@dataclasses.dataclass(frozen=True)
class NewtonConstants:
    """The measurement of Newton's step, and its test."""

    # A probe should raise F by this power of eps times its rounding, and by this many times its
    # noise.
    rise: float = -0.4
    above_noise: float = 100.0
    # At a nonsmooth point it should by this fraction of F.
    nonsmooth_rise: float = 1e-2
    # It aims at this many times that.
    aim: float = 10.0
    # The learned diagonal may have frozen an entry. It is raised to this fraction of the probed
    # one.
    thawed: float = 1e-2
    # A curvature counts if this share of it survives being made conjugate.
    surviving: float = 0.1
    # A repeat changes the length of a probe by at most this factor, and there are at most so many.
    stretch: float = 100.0
    repeats: int = 16
    # A slope or a curvature is real if it is this many times the rounding of the gradients.
    real_slope: float = 30.0
    real_curvature: float = 10.0
    # That rounding is a generous bound. Where there is no slope, this share of it can show.
    faint_slope: float = 0.3
    # The values of f contradict a slope if they miss its parabola by one part in this many.
    contradicted: float = 10.0
    # No probe is so long that this rounding is more than this fraction of F. There, this share of
    # the usual curvature will do, or a valley that the dtype barely shows would pass for redundant.
    longest: float = 0.1
    at_full_length: float = 0.25
    # The new cut's error over the curvature is 1/2 on a parabola, and may be off by this much.
    parabola: float = 0.15
    # If it is this much above, some of the curvature comes from a wall beside x.
    wall: float = 0.03
    # Differences of values give a gradient to about this accuracy.
    by_differences: float = 1e-9
    # A prox is computed with about this many roundings.
    prox_roundings: float = 4.0
    # After this many directions, one that looks flat is not lengthened any further.
    many: int = 16
    # No direction is hidden once this much is left of the random right-hand side: at first, and
    # after this many probes and a quarter of the run's calls.
    left_at_first: float = 1e-6
    left_at_last: float = 0.1
    usual_probes: int = 30
    # The probes end after this many, beside as many as the run has made calls.
    most_probes: int = 100
    # An entry is barely pinned if its slope is worth less than this many times the rounding of F.
    barely: float = 100.0
    # The shorter h is, the nearer J comes to a projection, and the more digits the slope loses. It
    # is this power of eps times the secant step.
    short_prox_step: float = 0.1
    # A nonsmooth point passes if the fall is this fraction of the rise over a probe.
    nonsmooth_fall: float = 1e-3
    # Once a step has failed to gain it, a fall of this many times the noise is excused.
    excused: float = 10.0
    # The rounding of the probes excuses at most this many times `sqrt(eps)` of F.
    half_the_digits: float = 3.0
    # Where terms of f cancel, rounding x may add this share of F, and this share of `<x, A x>`.
    cancelled_of_value: float = 3e-2
    cancelled_of_signal: float = 1e-7
    # The first share if a direction looks flat, for it may be the next of a series of valleys.
    cancelled_beside_flat: float = 1e-4
    # Trials along Newton's step.
    trials: int = 4
    # A probe goes this fraction of the way to a bound.
    clear_of_bound: float = 0.9


PROGRESS = ProgressConstants()
CHECK = CheckConstants()
NEWTON = NewtonConstants()

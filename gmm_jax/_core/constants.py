"""The numbers by which every method judges a trial."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class TrialConstants:
    """What counts as short, as noise, as a serious step and as smooth."""

    # With `tol=None`, a step is short below this relative length in float64, and this in float32.
    short_in_float64: float = 1e-9
    short_in_float32: float = 1e-6
    # An entry that ends at zero has this fraction of the way that it has come as its size.
    near_zero: float = 1e-2
    # A fall below this fraction of F may be hidden by its noise. A greater one must be found.
    slight: float = 1e-3
    # Backtracking multiplies t by no less than this.
    hardest_shrink: float = 0.02
    # A miss of the trapezoid rule is noise if it is this many times all that the gradients could
    # explain. A wrong gradient misses by about as much as it predicts.
    unexplained: float = 10.0
    # Above this share of F and of its fall so far, a miss is a jump in f.
    max_noise: float = 1e-3
    # Observed noise fades by this factor a step, since it shrinks with f.
    noise_decay: float = 0.9
    # Armijo's customary fraction of the predicted decrease.
    sufficient_decrease: float = 1e-4
    # No step may gain more than this many times its predicted decrease.
    explained: float = 5.0
    # f is a parabola along a step up to this misfit, and roughly one up to this.
    parabola: float = 0.03
    rough_parabola: float = 0.25
    # The new cut's error over the curvature is 1/2 on a parabola, and 3/4 on a fourth power. In
    # this range f is nearer to the latter.
    quartic: tuple[float, float] = (0.62, 0.8)
    # The weight of the newest step in the roughness.
    roughness_rate: float = 0.07
    # f is noisy if its noise is this many times its rounding.
    noisy: float = 100.0
    # Two evaluations may differ by this many times the noise that is known.
    noises: float = 16.0


TRIAL = TrialConstants()

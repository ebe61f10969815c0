"""The tuned numbers of the method for least squares."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Constants:
    # Where a robust loss does not curve upwards, the model keeps this share of `slope / r`.
    least_weight: float = 0.05
    # An entry of x0 stands in for zero if it is below this, and so is its effect on r beside the
    # largest effect of any entry.
    tiny: float = 1e-5
    # The first damping, as a share of F or of the most that an entry's scale could gain.
    first_damping: float = 1.0
    # A step that the model predicts well multiplies the damping by no less than this. One whose
    # gain is hidden by rounding multiplies it by this.
    least_factor: float = 0.03
    hidden_factor: float = 1e-2
    # A step of over this share of the scales may have left its valley. It is not corrected, and the
    # damping falls no faster than by this factor.
    long: float = 0.3
    least_factor_if_long: float = 1 / 3
    # A step of over this many scales is refused even if F is lower. A plateau takes all damping
    # away, and the leap from its edge would land on another.
    longest: float = 100.0
    # In a curved valley a step runs up the wall. A correction from there has this many times the
    # damping, and is tried if it has at most this share of the step's length, and promises
    # this share of its gain.
    correction_damping: float = 30.0
    correction_length: float = 0.25
    correction_gain: float = 0.5
    # With this many residuals, the last step may promise one rounding of F. With more it promises
    # less, so that it stays a tiny share of a standard error.
    usual_rows: float = 100.0
    # That step is also at most this share of the scales, or x may be drifting off on a plateau.
    short: float = 1e-3
    # A column is independent of those before it if this many roundings of it are left.
    independent: float = 16.0
    # Progress is a promised fall that shrinks by this factor.
    progress: float = 0.1
    # Trials without progress before the hand-over: far from the end, and once the promised fall is
    # this share of F. There, slow steps mean a large residual or noise.
    patience: int = 100
    patience_near_the_end: int = 12
    near_the_end: float = 1e-2
    # With more variables than this, gradients finish sooner than Jacobians once the step promises
    # no more than this share of F, and the columns are this independent.
    many: int = 16
    settled: float = 0.5
    well_posed: float = 1e-3


TUNED = Constants()

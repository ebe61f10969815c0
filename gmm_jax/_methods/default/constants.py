"""The tuned numbers of the default method."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class StepConstants:
    """The plain step, and what the metric learns from it."""

    # No step is longer than this many times the longest serious one, or a lucky pair could throw x
    # onto a plateau. t grows by the same factor while f looks linear.
    growth: float = 4.0
    # The first step only measures the curvature. The second may be as long as that suggests, up to
    # this fraction of the scales. A positive geometry knows those for certain.
    first_radius: float = 0.1
    first_positive_radius: float = 0.5
    # It has left a corner if its cut's error is below this fraction of the curvature.
    at_corner: float = 0.1
    # f looks linear if a step gains this fraction of its predicted decrease.
    linear_ratio: float = 0.9
    # The boost settles where full steps gain this fraction of their predicted decrease, which is a
    # little past the minimum along their line.
    aimed_ratio: float = 0.3
    # The range of the boost. A larger one takes too many null steps to undo.
    min_boost: float = 1.5
    max_boost: float = 200.0
    # A cut whose error is this many times the predicted decrease is from too far off to be of use.
    far_cut: float = 1e3
    # A step from the dual gives a pair if its curvature is this fraction of what the metric
    # expected.
    least_curvature: float = 0.05
    # A probe gives one if its curvature is this many times the rounding of F.
    clear: float = 100.0
    # Null steps that the step on a face may take, beside one for every two serious steps.
    spare_null_steps: int = 30
    # Newton's method stops once its residual is this fraction of the step, in squares.
    newton_accuracy: float = 0.05
    # Newton steps for one prox. One is the rule, and the point is usable after any number.
    max_newton_steps: int = 15


@dataclasses.dataclass(frozen=True)
class DualConstants:
    """The cuts, and the steps that come from them."""

    # Above this roughness, backtracking along a line would only jam.
    very_rough: float = 0.75
    # After a step from the dual, H doubles if the step gained this fraction of its prediction.
    good_ratio: float = 0.3
    # It shrinks when a new cut passes far below f(x): more so without pairs, which shrink it too.
    shrink: float = 0.95
    shrink_without_pairs: float = 0.7
    # Once a cut has lain above f, each cut's error is at least this many times what that concavity
    # could hide over its distance. Otherwise it could be a false wall.
    concavity_margin: float = 16.0
    # The gap (14) that counts as solved, as a fraction of the predicted decrease.
    gap: float = 0.02
    # Steps `y(lambda)` for one dual. Any lambda gives a valid trial, so running out is safe.
    max_rounds: int = 12
    # One QP is trusted to shrink the dual to this fraction; below it, Q has lost too many digits. A
    # change of the weights below ten times this only refines them.
    qp_range: float = 1e-3
    # In a large bundle, a QP takes in only this many cuts while most of them can be those in use.
    working_set: int = 24


@dataclasses.dataclass(frozen=True)
class ScaleConstants:
    """The scales of the variables."""

    # x may be on its way to zero once its way is this fraction of the sizes that it has had.
    vanishing: float = 1e-4
    # Draws from one distribution have logarithms with a variance near 1.2. Above this one, the
    # entries of a leaf may have units of their own.
    one_scale: float = 2.25
    # Fewer entries than this are taken to be chosen by hand. Among more, an entry that lies this
    # many deviations from the rest is no accident.
    many: int = 10
    # Where all of x0 is zero, nothing gives a scale.
    without_clue: float = 2.0
    # The way that an entry has come counts up to this many times what x and F now warrant. This
    # fraction of its scale always does.
    reach: float = 100.0
    least_reach: float = 1e-12


STEP = StepConstants()
DUAL = DualConstants()
SCALES = ScaleConstants()

"""Random fits with known answers: is each status true?

A run draws a design, a loss and a term. The answer x* is the prox of a point near the plain fit,
which also gives a subgradient v of the term there. A linear tilt then makes `grad f(x*) = -v`.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

import gmm_jax
from benchmarks.report import Options, Page, release_programs
from gmm_jax import prox
from gmm_jax._linalg.vector import Vector

ROWS = 120
SHAPE = (4, 5)
SIZE = SHAPE[0] * SHAPE[1]
# By dtype: the largest condition number drawn, and the error in F, over the least loss, that is
# right.
CONDITION = {"float64": 1e13, "float32": 1e6}
ACCURACY = {"float64": 1e-7, "float32": 1e-3}
DESIGNS = ("plain", "correlated", "raw", "dependent")
_EQUATIONS = np.random.default_rng(0).normal(size=(2, SIZE))

# Each term, from a weight and a length that suit the data.
TERMS: dict[str, Callable[[Any, Any], Any]] = {
    "none": lambda weight, length: None,
    "l1": lambda weight, length: prox.l1(weight),
    "elastic_net": lambda weight, length: prox.elastic_net(weight, weight / length),
    "box": lambda weight, length: prox.box(-length, length),
    "nonnegative": lambda weight, length: prox.nonnegative(),
    "simplex": lambda weight, length: prox.simplex(8 * length),
    "l1_ball": lambda weight, length: prox.l1_ball(12 * length),
    "l2_ball": lambda weight, length: prox.l2_ball(4 * length),
    "group_l1": lambda weight, length: prox.group_l1(3 * weight),
    "nuclear_norm": lambda weight, length: prox.nuclear_norm(3 * weight),
    "total_variation": lambda weight, length: prox.total_variation(weight),
    "linear_equality": lambda weight, length: prox.linear_equality(
        _EQUATIONS, length * jnp.ones(2), lower=-2 * length
    ),
}


class Fit(NamedTuple):
    features: np.ndarray
    targets: np.ndarray
    offsets: np.ndarray
    tilt: np.ndarray
    is_logistic: np.ndarray
    weight: np.ndarray
    length: np.ndarray
    x0: np.ndarray


class Outcome(NamedTuple):
    label: str
    status: gmm_jax.Status
    error: float  # in F, over what is allowed
    distance: float  # to x*, relative to its largest entry
    residual: float
    calls: int

    @property
    def is_false_success(self) -> bool:
        return self.status == gmm_jax.Status.CONVERGED and self.error > 1

    @property
    def is_false_failure(self) -> bool:
        """Only where x itself is right: a failure at a tenth of the allowed error is fair."""
        return self.status != gmm_jax.Status.CONVERGED and self.error < 0.1


def objective(x: Array, fit: Fit) -> Array:
    scores = fit.features @ x.ravel() + fit.offsets
    logistic = jnp.logaddexp(0, scores) - fit.targets * scores
    losses = jnp.where(fit.is_logistic, logistic, (scores - fit.targets) ** 2 / 2)
    return jnp.mean(losses) + fit.tilt @ x.ravel()


@functools.partial(jax.jit, static_argnums=0)
def _solve(term: str, fit: Fit) -> tuple[Array, ...]:
    sol = gmm_jax.solve(objective, fit.x0, args=(fit,), prox=TERMS[term](fit.weight, fit.length))
    return sol.x, sol.status, sol.residual, sol.num_evals


@functools.partial(jax.jit, static_argnums=0)
def _prox_and_value(term: str, weight: Array, length: Array, x: Array) -> tuple[Array, Array]:
    """The tests check both against a conic solver."""
    psi = TERMS[term](weight, length)
    if psi is None:
        return x, jnp.zeros(())
    h = Vector([jnp.full(SHAPE, length / weight / 2)])
    return psi.prox(Vector([x]), h)[0], psi.value(Vector([x]))


def _design(rng: np.random.Generator, kind: str, limit: float) -> np.ndarray:
    while True:
        features = rng.normal(size=(ROWS, SIZE))
        if kind == "correlated":
            link = 1 - 10 ** rng.uniform(-3, -0.5)
            for j in range(1, SIZE):
                features[:, j] = link * features[:, j - 1] + (1 - link**2) ** 0.5 * features[:, j]
        elif kind == "raw":
            spread = rng.uniform(0, np.log10(limit) / 4)
            features = (features + rng.uniform(0, 3, SIZE)) * 10 ** rng.uniform(
                -spread, spread, SIZE
            )
        elif kind == "dependent":
            gap = limit ** -rng.uniform(0.2, 0.5)
            features[:, -1] = features[:, 0] + gap * features[:, -1]
        if np.linalg.cond(features) ** 2 <= limit:
            return features


def run(term: str, dtype: str, seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    design = DESIGNS[seed % 4]
    is_logistic = bool(seed // 4 % 2)
    is_warm = bool(seed // 8 % 2)

    def rounded(a: Any) -> np.ndarray:
        return np.asarray(a, dtype).astype(float)

    features = rounded(_design(rng, design, CONDITION[dtype]))
    truth = rng.normal(size=SIZE) / np.sqrt(np.mean(features**2, 0) * SIZE)
    noise = (1 if is_logistic else 10 ** rng.uniform(-2, 0)) * rng.normal(size=ROWS)
    plain = np.linalg.lstsq(features, features @ truth + noise)[0]
    length = rounded(np.median(np.abs(plain)))
    weight = rounded(10 ** rng.uniform(-3, -1) / length / SIZE)
    with jax.enable_x64(True):
        best = np.ravel(_prox_and_value(term, weight, length, plain.reshape(SHAPE))[0])
    subgradient = (plain - best) * 2 * weight / length

    # Labels and targets that the answer explains well, so that the tilt stays slight.
    scores = features @ best
    # Scores far from zero would leave a logistic loss no curvature, and so no answer to find.
    offsets = rounded(features @ truth - scores) * (is_logistic and np.abs(scores).max() > 10)
    scores += offsets
    if is_logistic:
        means = scipy.special.expit(scores)
        targets = 1.0 * (rng.random(ROWS) < means)
    else:
        means = scores
        targets = rounded(scores + noise - features @ (plain - truth))
    tilt = -features.T @ (means - targets) / ROWS - subgradient
    x0 = best * (1 + 10 ** rng.uniform(-4, -1) * rng.normal(size=SIZE)) * is_warm
    fit = Fit(
        features, targets, offsets, tilt, np.array(is_logistic), weight, length, x0.reshape(SHAPE)
    )
    with jax.enable_x64(dtype == "float64"):
        x, status, residual, calls = jax.device_get(_solve(term, fit))

    # F(x) - F*, as a sum of two terms that are not negative.
    x = np.ravel(x).astype(float)
    shift = features @ (x - best)
    if is_logistic:
        least = np.mean(np.logaddexp(0, scores) - targets * scores)
        excess = np.mean(np.logaddexp(0, scores + shift) - np.logaddexp(0, scores) - means * shift)
    else:
        least = np.mean((scores - targets) ** 2) / 2
        excess = np.mean(shift**2) / 2
    with jax.enable_x64(True):
        here, there = (
            _prox_and_value(term, weight, length, v.reshape(SHAPE))[1] for v in (x, best)
        )
    excess += float(here) - float(there) - subgradient @ (x - best)
    rounding = 30 * np.finfo(dtype).eps * ((np.abs(tilt) + np.abs(subgradient)) @ np.abs(best))
    label = f"{design}, {'logistic' if is_logistic else 'squares'}, {'warm' if is_warm else 'cold'}"
    return Outcome(
        label=f"{term}, seed {seed} ({label})",
        status=gmm_jax.Status(int(status)),
        error=excess / (ACCURACY[dtype] * least + rounding),
        distance=np.abs(x - best).max() / np.abs(best).max(),
        residual=float(residual),
        calls=int(calls),
    )


def runs(terms: list[str], dtype: str, seeds: int) -> Iterator[Outcome]:
    for term in terms:
        release_programs()
        yield from (run(term, dtype, seed) for seed in range(seeds))


def main(options: Options) -> None:
    page = Page(options, "families", "Statuses on random fits")
    page.paragraph(
        f"Least squares and logistic fits of {ROWS} rows and {SIZE} columns, which are plain, "
        "correlated, raw or nearly dependent. They start cold and warm, under each built-in term. "
        f"Condition numbers reach {CONDITION['float64']:g} in float64 and {CONDITION['float32']:g} "
        f"in float32. A success is false if `F - F*` exceeds {ACCURACY['float64']:g} of the least "
        f"loss in float64, or {ACCURACY['float32']:g} in float32, beside 30 roundings of the "
        "linear terms. A failure is false within a tenth of that."
    )
    terms = ["none"] if options.quick else list(TERMS)
    columns = ("runs", "false successes", "false failures", "true failures")
    page.table("Statuses", "dtype", *columns, "distance over `residual`: median; 99 in 100")
    wrong = []
    for dtype in list(CONDITION)[: 1 if options.quick else 2]:
        found = list(runs(terms, dtype, 4 if options.quick else 176))
        successes = [run for run in found if run.status == gmm_jax.Status.CONVERGED]
        false_successes = [run for run in found if run.is_false_success]
        false_failures = sum(run.is_false_failure for run in found)
        ratios = [run.distance / max(run.residual, np.finfo(dtype).eps) for run in successes]
        page.row(
            dtype,
            len(found),
            len(false_successes),
            false_failures,
            len(found) - len(successes) - false_failures,
            "; ".join(f"{ratio:.2g}" for ratio in np.nanquantile(ratios, [0.5, 0.99])),
        )
        wrong += [f"{dtype}, {run.label}" for run in false_successes]
    page.paragraph(f"False successes: {'; '.join(wrong) or 'none'}.")

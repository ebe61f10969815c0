"""Tables 1 to 4 of the paper, reproduced with `paper_method`."""

import functools

import jax
import numpy as np

import gmm_jax
from benchmarks.problems.standard import Problem, log_sum_exp
from benchmarks.report import Options, Page, seconds

EPSILON, SEEDS, BUDGET = 1e-4, 3, 1_000_000
# These runs take minutes each.
ONE_SEED = ((250, 0.01), (500, 0.01))

# The paper's iterations, calls, Frank-Wolfe steps an iteration and seconds, by mu and n, for the
# gradient method, cyclic replacement and max-norm replacement.
FULL_BUNDLES = {
    0.05: {
        100: [(2683, 5371, 2, 1.94), (801, 1606, 55, 0.88), (664, 1332, 66, 0.73)],
        250: [(2148, 4302, 2, 10.2), (227, 459, 243, 1.36), (227, 459, 243, 1.36)],
        500: [(2902, 5809, 2, 52.16), (268, 537, 428, 5.5), (268, 537, 428, 5.5)],
    },
    0.01: {
        100: [(43893, 87795, 2, 31.73), (4171, 8351, 59, 4.5), (6710, 13427, 17, 6.95)],
        250: [(116479, 232967, 2, 540.64), (45183, 90377, 8, 311.95), (25492, 50990, 13, 176.02)],
        500: [(105610, 211229, 2, 1894.19), (38144, 76297, 10, 1010.3), (29916, 59840, 17, 788.97)],
    },
}
MEMORIES = (1, 2, 4, 8, 16, 32, 64, 128, 256)
# The paper's iterations, Frank-Wolfe steps an iteration and seconds, by n, for each memory.
SMALL_BUNDLES = {
    "cyclic": {
        100: (
            (2683, 2543, 1755, 1363, 1220, 1202, 1138, 880, 207),
            (2, 3, 13, 19, 22, 24, 28, 60, 361),
            (1.94, 1.84, 1.31, 1.03, 0.97, 1.0, 1.06, 1.06, 0.36),
        ),
        200: (
            (1753, 1433, 829, 633, 579, 593, 423, 247, 173),
            (2, 7, 39, 60, 68, 71, 114, 320, 507),
            (4.78, 3.91, 2.31, 1.78, 1.67, 1.76, 1.39, 0.94, 0.7),
        ),
        400: (
            (1676, 1669, 1084, 758, 720, 719, 636, 349, 202),
            (2, 5, 18, 37, 44, 47, 58, 127, 260),
            (19.86, 19.81, 12.92, 9.08, 8.69, 8.78, 8.02, 4.63, 2.7),
        ),
    },
    "max_norm": {
        100: (
            (2683, 1288, 592, 400, 362, 786, 838, 529, 207),
            (2, 4, 27, 48, 58, 33, 39, 100, 361),
            (1.94, 0.95, 0.45, 0.33, 0.33, 0.67, 0.8, 0.66, 0.36),
        ),
        200: (
            (1753, 737, 316, 269, 418, 354, 379, 285, 173),
            (2, 11, 79, 121, 91, 116, 127, 277, 507),
            (4.76, 2.05, 0.91, 0.78, 1.22, 1.08, 1.23, 1.09, 0.7),
        ),
        400: (
            (1676, 796, 385, 283, 335, 354, 421, 352, 202),
            (2, 7, 38, 86, 86, 89, 85, 127, 260),
            (19.86, 9.47, 4.61, 3.42, 4.05, 4.34, 5.31, 4.64, 2.7),
        ),
    },
}


@functools.cache
def _instances(size: int, mu: float, seeds: int) -> list[Problem]:
    return [log_sum_exp(size, mu, seed) for seed in range(1 if (size, mu) in ONE_SEED else seeds)]


@functools.cache
def _measure(size: int, mu: float, memory: int, replacement: str, seeds: int) -> np.ndarray:
    """The median iterations, calls, Frank-Wolfe steps an iteration and seconds."""
    method = gmm_jax.paper_method(memory, replacement, EPSILON / 2)
    instances, rows = _instances(size, mu, seeds), []
    for problem in instances:
        args = jax.device_put(problem.args)
        target = float(problem.f(np.zeros(size), *args)) + EPSILON
        run = functools.partial(
            gmm_jax.solve,
            instances[0].f,
            problem.x0,
            args=args,
            method=method,
            tol=0,
            target=target,
        )
        jax.block_until_ready(run(max_evals=1))
        results: list[gmm_jax.Solution] = []
        taken = seconds(lambda run=run, out=results: out.append(run(max_evals=BUDGET)) or out)
        (sol,) = results
        if not sol.success:
            raise RuntimeError(f"n={size}, mu={mu}, memory={memory}: {sol.message}")
        rows.append((sol.num_steps, sol.num_evals, sol.num_dual_steps / sol.num_steps, taken))
    return np.median(rows, axis=0)


def _beside(ours: np.ndarray, theirs: tuple[float | None, ...]) -> list[str]:
    texts = [f"{value:.0f}" for value in ours[:3]] + [f"{ours[3]:.2f}"]
    return [text if paper is None else f"{text} ({paper})" for text, paper in zip(texts, theirs)]


def main(options: Options) -> None:
    seeds, few = (1, 1) if options.quick else (SEEDS, None)
    columns = ("iterations", "calls", "Frank-Wolfe steps an iteration", "seconds")
    page = Page(options, "tables", "The paper's tables")
    page.paragraph(
        f"`paper_method` on (41), to `f - f* = {EPSILON:g}` with delta half of that and `L0 = 1`. "
        f"Medians of {seeds} seeds, but one seed for mu = 0.01 with n above 100. The paper's "
        "figure is in brackets."
    )
    for number, (mu, sizes) in enumerate(list(FULL_BUNDLES.items())[:few], 1):
        page.table(f"Table {number}: mu = {mu}, a bundle of n", "n, method", *columns)
        for size, figures in list(sizes.items())[:few]:
            methods = {"plain": (1, "cyclic"), "cyclic": (size, "cyclic")}
            methods["max-norm"] = (size, "max_norm")
            for (name, method), theirs in list(zip(methods.items(), figures))[:few]:
                page.row(f"{size}, {name}", *_beside(_measure(size, mu, *method, seeds), theirs))
    for number, (rule, sizes) in enumerate(SMALL_BUNDLES.items(), 3):
        page.table(f"Table {number}: mu = 0.05, {rule} replacement", "n, bundle", *columns)
        for size, figures in list(sizes.items())[:few]:
            for memory, steps, dual_steps, taken in list(zip(MEMORIES, *figures))[:few]:
                ours = _measure(size, 0.05, memory, rule if memory > 1 else "cyclic", seeds)
                page.row(f"{size}, {memory}", *_beside(ours, (steps, None, dual_steps, taken)))

"""What the cuts and the learned metric each contribute."""

import gmm_jax
from benchmarks import problems
from benchmarks.calls import compare, ours
from benchmarks.goals import METHOD, goals
from benchmarks.report import Options, Page
from gmm_jax import Method

BUDGET = 2000


def main(options: Options) -> None:
    page = Page(options, "ablation", "Ablation")
    page.paragraph(
        f"Calls of f, up to {BUDGET}. {METHOD} The methods are `Method()`, `Method(cuts=1)`, "
        "`Method(pairs=0)` and `paper_method()`."
    )
    columns = {
        "both": ours(None, BUDGET),
        "metric alone": ours(Method(cuts=1), BUDGET),
        "cuts alone": ours(Method(pairs=0), BUDGET),
        "the paper's method": ours(gmm_jax.paper_method(), BUDGET),
    }
    suites = {
        "Smooth": problems.SMOOTH,
        "Kinks": problems.KINKED,
        "L1 and bounds": dict(list(problems.COMPOSITE.items())[:8:2]),
        "Bregman": dict(list(problems.BREGMAN.items())[::2]),
    }
    for title, suite in suites.items():
        if cases := list(goals(suite, options)):
            compare(page, title, cases, columns)
            if options.quick:
                break

"""What a user sees of a run: the printed solution, the progress bar and the plot."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmm_jax


def quartic(x):
    return ((x - 1) ** 2 + (x - 1) ** 4).sum()


def test_a_success_prints_each_fact_once():
    sol = gmm_jax.solve(quartic, np.arange(3.0))
    first, value, residual = str(sol).splitlines()
    assert first == f"CONVERGED after {sol.num_steps} steps and {sol.num_evals} evaluations"
    assert value.startswith("value") and "distance to the minimiser" in residual


def test_a_failure_prints_its_advice_and_its_violation():
    limit = gmm_jax.constraint(np.ones((1, 3)), upper=1.0)
    lines = str(sol := gmm_jax.solve(quartic, np.arange(3.0), constraints=limit, max_evals=1))
    assert lines.startswith("MAX_EVALS") and lines.endswith(sol.message)
    assert "violation  2.0e+00" in lines


def test_a_batch_prints_a_line_for_each_status():
    good, bad = (gmm_jax.solve(quartic, np.full(3, start)) for start in (0.0, np.nan))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), good, bad, good)
    lines = ["Solutions of shape (3,)", "2 CONVERGED", f"1 NONFINITE: {bad.message}"]
    assert str(batch).splitlines() == lines


def test_progress_under_jit(capfd):
    sol = jax.jit(lambda x: gmm_jax.solve(quartic, x, progress=True))(np.arange(3.0))
    jax.effects_barrier()
    assert f"gmm_jax: {sol.num_evals} evals" in capfd.readouterr().err


def test_convergence_plot():
    runs = {
        name: gmm_jax.solve(quartic, np.arange(3.0) * k, history=True, max_evals=8)
        for name, k in (("near", 1), ("far", 5))
    }
    ax = gmm_jax.plot.convergence(runs, optimum=-1)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["near", "far"]
    assert ax.get_yscale() == "log"
    for line, sol in zip(ax.lines, runs.values(), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), sol.history.value[: sol.num_steps + 1] + 1)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *runs.values())
    assert len(gmm_jax.plot.convergence(batch).lines) == 2
    with pytest.raises(ValueError, match="history=True"):
        gmm_jax.plot.convergence([None])
    plt.close("all")

"""Every example runs and gets the right answer, in JAX's default float32."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso, Ridge

# The examples are written for JAX's default modes, as are the libraries that they use.
pytestmark = pytest.mark.usefixtures("default_modes")

ROOT = Path(__file__).parent.parent


def lasso_path_is_right(path, data, **_):
    return all(
        np.allclose(model["weights"], peer.coef_, atol=1e-3 * np.abs(peer.coef_).max())
        for weight, model in path.items()
        for peer in [Lasso(weight, tol=1e-12, max_iter=10**5).fit(data.data, data.target)]
    )


def batch_is_right(sol, counts, features, targets, **_):
    expected = [scipy.optimize.nnls(r[:, None] * features, r * targets)[0] for r in counts**0.5]
    return sol.success.all() and np.allclose(sol.x, expected, atol=0.5)


def statsmodels_agrees(model, result, errors, **_):
    fit = model.fit(disp=False)
    return np.allclose(result.x, fit.params, rtol=1e-7) and np.allclose(errors, fit.bse, rtol=1e-3)


def posterior_mode_is_right(sol, run, features, targets, **_):
    expected = Ridge((55 / 300) ** 2).fit(features, targets).coef_  # the features are centred
    found = (sol.x["weights"], run.params["weights_auto_loc"])
    return sol.success and all(np.allclose(weights, expected, atol=1) for weights in found)


def portfolio_is_right(sol, returns, **_):
    peer = scipy.optimize.minimize(
        lambda weights: -np.mean(returns @ weights),
        np.full(11, 1 / 11),
        bounds=scipy.optimize.Bounds(0, 0.3),
        constraints=[
            {"type": "eq", "fun": lambda weights: weights.sum() - 1},
            {"type": "ineq", "fun": lambda weights: 0.15 - np.std(returns @ weights)},
        ],
        tol=1e-12,
    )
    return sol.success and sol.multipliers[0] > 0 and np.allclose(sol.x, peer.x, atol=2e-3)


def peak_and_pixels_are_right(sol, pixels, errors, **_):
    """The first fit has NIST's certified values."""
    found = [(sol.x[name], sol.standard_errors[name]) for name in ("area", "width", "centre")]
    certified = [(1.5543827, 0.01540805), (4.0888322, 0.04680302), (451.54122, 0.04680052)]
    is_certified = np.allclose(found, certified, rtol=1e-3)
    return is_certified and pixels.success.mean() > 0.99 and errors[1] < 0.6 * errors[0]


CHECKS = {
    "peak_and_pixels": peak_and_pixels_are_right,
    "pendulum": lambda path, success, **_: success.all() and abs(path[-1, 0] - np.pi) < 0.1,
    "portfolio": portfolio_is_right,
    "total_variation": lambda sol, errors, **_: sol.success and errors[1] < 0.8 * errors[0],
    "fit": lambda sol, **_: sol.success and sol.aux > 0.95,
    "training_loop": lambda loss, weights, rough_loss, **_: (
        rough_loss < 0.3 and np.abs(jax.grad(loss)(weights)).max() < 1e-4
    ),
    "batch": batch_is_right,
    "lasso_path": lasso_path_is_right,
    "tune_lasso": lambda losses, **_: losses[-1] < 0.9 * losses[0],
    "deblurring": lambda sol, errors, **_: (
        sol.success and sol.x.min() > 0 and errors[1] < 0.9 * errors[0]
    ),
    "optimal_design": lambda sol, variances, **_: sol.success and variances.max() < 13.05,
    "statsmodels_fit": statsmodels_agrees,
    "numpyro_map": posterior_mode_is_right,
    "batch_norm": lambda sol, state, params, loss_of_params, **_: (
        sol.success
        and np.array_equal(sol.x["layers"][0]["mean"][...], state["layers"][0]["mean"][...])
        and abs(loss_of_params(params) - sol.value) < 1e-5
    ),
    "ode_fit": lambda sol, truth, **_: sol.success and np.allclose(np.exp(sol.x), truth, rtol=2e-3),
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path):
    with jax.enable_x64(False):
        assert CHECKS[path.stem](**runpy.run_path(str(path)))

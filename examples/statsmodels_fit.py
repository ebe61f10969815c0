"""Fit statsmodels' own NumPy likelihood through SciPy's interface, and get standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import statsmodels.api as sm

import gmm_jax

data = sm.datasets.spector.load()
model = sm.Logit(data.endog, sm.add_constant(data.exog))
result = scipy.optimize.minimize(
    lambda x: -model.loglike(x), np.zeros(4), jac=lambda x: -model.score(x), method=gmm_jax.minimize
)


# The exact Hessian needs the same likelihood in JAX.
def negative_log_likelihood(x, features, outcomes):
    return jnp.sum(jax.nn.softplus(features @ x) - outcomes * (features @ x))


covariance = gmm_jax.covariance(negative_log_likelihood, result.x, args=(model.exog, model.endog))
errors = np.sqrt(np.diag(covariance))
for name, estimate, error in zip(model.exog_names, result.x, errors):
    print(f"{name:6} {estimate:8.3f} +- {error:.3f}")

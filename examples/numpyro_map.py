"""The posterior mode of a numpyro model: by `solve` on its potential, and by SVI with `gmm()`."""

import jax
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.util import initialize_model
from sklearn.datasets import load_diabetes

import gmm_jax

features, targets = load_diabetes(return_X_y=True)


def model():
    weights = numpyro.sample("weights", dist.Normal(0, 300).expand([10]).to_event())
    intercept = numpyro.sample("intercept", dist.Normal(0, 300))
    numpyro.sample("seen", dist.Normal(features @ weights + intercept, 55), obs=targets)


start, potential, *_ = initialize_model(jax.random.key(0), model)
sol = gmm_jax.solve(potential, start.z)
print(sol)

# Leave `stable_update` off: gmm() backs away from a loss that is not finite by itself.
optimiser = numpyro.optim.optax_to_numpyro(gmm_jax.gmm())
run = SVI(model, AutoDelta(model), optimiser, Trace_ELBO()).run(
    jax.random.key(0), 100, progress_bar=False
)
print(run.params["weights_auto_loc"])

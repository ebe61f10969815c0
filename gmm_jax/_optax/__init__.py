"""The optax transformations."""

# Pickles of format 1 look for this class here.
from gmm_jax._stored.states import GMMState

__all__ = ["GMMState"]

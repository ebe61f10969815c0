"""The classes that pickles of earlier releases name, put where `pickle.load` looks for them."""

import collections
import importlib
import sys
import types
from typing import Any

from gmm_jax._model.states import State, Status

# The classes that pickles of format 1 name, by module.
_FORMAT_1 = {
    "_state": {
        "State": "x status residual num_steps num_evals num_dual_steps f psi gradient step_size "
        "bundle metric trial monitor version",
        "Trial": "point step_size weights decreases psi psi_change predicted length",
        "Monitor": "phase kinked roughness noise size grain origin reach first lowest marked "
        "marked_length quiet idle failures pending doubts",
    },
    "_bundle": {"Bundle": "gradients errors weights centre newest norms gram"},
    "_metric": {"Metric": "steps changes table stored newest diagonal scale boost"},
    "_optax": {"GMMState": "count value grad solver"},
    "_stochastic": {"StochasticState": "count intercept slope squares losses"},
}
# Those of format 2, where the module no longer holds a class of the same fields.
_FORMAT_2 = {
    "_model.state": {
        "State": "x status residual num_steps num_evals num_dual_steps f psi gradient step_size "
        "phase task bundle metric trial monitor checksum version",
        "Trial": "point aggregate step_size weights decreases psi psi_change predicted",
        "Monitor": "origin radii response noise grain first lowest marked shortest owed drift "
        "cornered quiet idle failures reading",
    },
    "_model.metric": {
        "Metric": "pairs diagonal level boost sizes in_doubt reach concavity",
        "Pairs": "steps changes weights following",
    },
}
# Modules whose classes have only moved. A pickle may hold a whole solution, or the options.
_MOVED = {
    "_solution": "_frontends.solution",
    "_method": "_problem.method",
    "_terms": "_problem.terms",
    "_mirror": "_problem.geometries",
}


def _old_module(name: str, classes: dict[str, str]) -> Any:
    module: Any = types.ModuleType(f"gmm_jax.{name}")
    for kind, fields in classes.items():
        setattr(module, kind, collections.namedtuple(kind, fields, module=module.__name__))
    if "State" in classes:
        module.State.value = State.value
        module.Status = Status
    sys.modules[module.__name__] = module
    return module


_OLD = {name: _old_module(name, classes) for name, classes in (_FORMAT_1 | _FORMAT_2).items()}
sys.modules.update(
    {f"gmm_jax.{old}": importlib.import_module(f"gmm_jax.{new}") for old, new in _MOVED.items()}
)

# The format of each class of solver states.
FORMATS: dict[Any, int] = {_OLD["_state"].State: 1, _OLD["_model.state"].State: 2}
OldState: Any = _OLD["_state"].State | _OLD["_model.state"].State
OldGMMState: Any = _OLD["_optax"].GMMState
OldStochasticState: Any = _OLD["_stochastic"].StochasticState

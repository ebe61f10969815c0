"""The classes that pickles of earlier releases name, put where `pickle.load` looks for them.

`pickle.load` runs before `migrate` can, and fills a named tuple by position.
"""

import collections
import importlib
import sys
import types
from typing import Any

from gmm_jax._stored import states

_POINT = "x status residual num_steps num_evals num_dual_steps f psi gradient "
_CLASSES = {
    # Format 1.
    "_state": {
        "State": _POINT + "step_size bundle metric trial monitor version",
        "Trial": "point step_size weights decreases psi psi_change predicted length",
        "Monitor": "phase kinked roughness noise size grain origin reach first lowest marked "
        "marked_length quiet idle failures pending doubts",
    },
    "_bundle": {"Bundle": "gradients errors weights centre newest norms gram"},
    "_metric": {"Metric": "steps changes table stored newest diagonal scale boost"},
    "_stochastic": {"StochasticState": "count intercept slope squares losses"},
    # Format 2.
    "_model.state": {
        "State": _POINT + "step_size phase task bundle metric trial monitor checksum version",
        "Trial": "point aggregate step_size weights decreases psi psi_change predicted",
        "Monitor": "origin radii response noise grain first lowest marked shortest owed drift "
        "cornered quiet idle failures reading",
    },
    "_model.metric": {
        "Metric": "pairs diagonal level boost sizes in_doubt reach concavity",
        "Pairs": "steps changes weights following",
    },
    # Format 3, whose bundle format 2 has too.
    "_model.bundle": {"Bundle": "gradients errors weights centre newest norms distances gram"},
    "_model.quasi_newton": {
        "Metric": "pairs diagonal scaling boost scales radius in_roots",
        "CompactPairs": "steps changes inverse weights following",
        "ExplicitPairs": "steps changes weights following",
    },
    "_model.states": {
        "State": _POINT + "origin first_value lowest_value rounding noise overshoot roughness "
        "step_size metric proposal outcome batch_end task bundle supervisor progress check "
        "checksum version acceleration rounds",
        "Proposal": "point aggregate error gain step_size weights dual_steps pending from_dual "
        "is_probe",
        "Outcome": "serious finite gradient_change change decrease predicted curvature error "
        "step_size length scaled_length",
        "Overshoot": "point gradient",
        "Progress": "last_value marked_value marked_length fell_at shortened_at slow_steps "
        "short_steps stretched travel",
        "Check": "stage probe_sizes gradient_changes closest idle_probes bracketing_probes "
        "failures",
        "Supervisor": "stored_at searched_at slopes spread concavity",
        "Acceleration": "weight anchor minimiser is_ahead ahead gradient error marked_weight "
        "marked_point threshold fall last_fall",
        "Evaluation": "f gradient values",
        "Units": "is_known point gradient largest steepest from_start scales force rows spans "
        "sizes rounding",
        "Rounds": "multipliers steps stiffness units at_x is_first has_ended began_at residual "
        "limit passed_at slow_rounds softenings",
    },
    # These hold no class that has changed.
    "_model": {},
    "_solution": {},
    "_frontends": {},
    "_frontends.solution": {},
    "_frontends.optimiser_states": {},
}


def _unchanged(name: str) -> Any:
    if name in ("GMMState", "StochasticState"):
        return getattr(states, name)
    if name in ("Solution", "History", "Status"):
        return getattr(importlib.import_module("gmm_jax"), name)
    raise AttributeError(name)


def _stand_in(name: str, classes: dict[str, str]) -> Any:
    module: Any = types.ModuleType(f"gmm_jax.{name}")
    module.__getattr__ = _unchanged
    for kind, fields in classes.items():
        setattr(module, kind, collections.namedtuple(kind, fields, module=module.__name__))
    sys.modules[module.__name__] = module
    return module


_MODULES = {name: _stand_in(name, classes) for name, classes in _CLASSES.items()}

# The format of each earlier class of solver states.
FORMATS: dict[Any, int] = {
    _MODULES["_state"].State: 1,
    _MODULES["_model.state"].State: 2,
    _MODULES["_model.states"].State: 3,
}

"""Count the loop and branch tests that a program runs. On a GPU, each waits for the device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

# Primitives that only call another jaxpr, with the name of that parameter.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


def _run(closed: Any, inputs: Any, tests: Array) -> tuple[list[Any], Array]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))

    def read(atom: Any) -> Any:
        return jnp.asarray(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        results, tests = _apply(eqn, list(map(read, eqn.invars)), tests)
        values.update(zip(eqn.outvars, results))
    return list(map(read, jaxpr.outvars)), tests


def _apply(eqn: Any, inputs: list[Any], tests: Array) -> tuple[list[Any], Array]:
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        return _run(params[_CALLS[name]], inputs, tests)
    if name == "while":
        i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda c: _run(params["cond_jaxpr"], inputs[:i] + c[0], c[1])[0][0],
            lambda c: _run(params["body_jaxpr"], inputs[i:j] + c[0], c[1] + 1),
            (inputs[j:], tests + 1),
        )
    # A choice by platform is made before the program runs.
    if name == "cond" and params.get("branches_platforms") is None:
        branches = [functools.partial(_run, branch, inputs[1:]) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, tests + 1)
    results = eqn.primitive.bind(*inputs, **params)
    return results if eqn.primitive.multiple_results else [results], tests


def loop_tests(fn: Callable[..., Array], *inputs: Array) -> tuple[Array, Array]:
    """The one result of `fn`, and its tests. A `scan` needs none."""
    closed = jax.make_jaxpr(fn)(*inputs)
    (result,), tests = jax.jit(lambda *inputs: _run(closed, inputs, jnp.int32(0)))(*inputs)
    return result, tests

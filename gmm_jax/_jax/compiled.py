"""`jax.jit`, with a bound on what the library keeps compiled.

Each kernel of a CPU program takes a few memory maps, and Linux ends a process that has too many.
So once the process has used half of them, all of ours are dropped. So are those of a function that
has very many. Those still in use compile once more.
The user's own programs are left alone.
"""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from gmm_jax._jax import control

# The programs kept at most for one function, and at least for all. The latter prevents a
# compilation at every call when it is the user's programs that fill the maps.
_MAX_PROGRAMS = 250
_MIN_PROGRAMS = 32


def _maps_are_scarce() -> bool:
    with contextlib.suppress(OSError, ValueError):  # only Linux has these files
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return 2 * Path("/proc/self/maps").read_bytes().count(b"\n") > limit
    return False


class _Registry:
    def __init__(self) -> None:
        self.programs: dict[Any, int] = {}  # by jitted function
        self.has_grown = False

    def trim(self) -> None:
        self.has_grown = False
        is_full = sum(self.programs.values()) > _MIN_PROGRAMS and _maps_are_scarce()
        for function, count in list(self.programs.items()):
            if is_full or count > _MAX_PROGRAMS:
                self.programs[function] = 0
                function.clear_cache()


_REGISTRY = _Registry()


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function`, whose arithmetic is the solver's own. `options` are for `jax.jit`."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        with control.own_rules():
            result = function(*arguments)
        _REGISTRY.programs[jitted] += 1
        _REGISTRY.has_grown = True
        return result

    jitted = jax.jit(traced, **options)
    _REGISTRY.programs[jitted] = 0

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _REGISTRY.has_grown:
            _REGISTRY.trim()
        return jitted(*arguments)

    return call

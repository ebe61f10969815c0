"""The noise in the values of a function, from a few of them along a line.

Over a short enough line a smooth function is a parabola, so what a parabola cannot fit is noise.
A function that is rounded, as to float32 or to a few decimals, is instead a staircase there, and
its noise is half the height of a stair.
"""

from collections.abc import Callable

import numpy as np

# The places of the values on the short line. They are irregular, so that the roundings of a linear
# function do not fall into a pattern.
_PLACES = 1e-6 * np.array([0.0, 0.13, 0.31, 0.43, 0.66, 0.83, 1.0])
# The search for a stair goes outwards by this factor, and then halves its bracket so many times.
_GROWTH = 30.0
_HALVINGS = 12


def _stair(change: Callable[[float], float], longest: float) -> float:
    """The height of the first jump in f. It is tiny if f leaves its plateau gradually."""
    level = 0.0
    changed = _PLACES[-1]
    while (height := change(changed)) == 0:
        if changed >= longest:
            return 0.0
        level = changed
        changed = min(_GROWTH * changed, longest)
    for _ in range(_HALVINGS):
        middle = (level + changed) / 2
        found = change(middle)
        if found == 0:
            level = middle
            continue
        changed = middle
        height = found
    return abs(height)


def estimate(change: Callable[[float], float], longest: float) -> float:
    """The standard deviation of the noise, or zero if none shows.

    `change(t)` is f at the relative distance t along the line, less f at its start. t may be up
    to `longest`.
    """
    changes = [0.0]
    for place in _PLACES[1:]:
        changes.append(change(place))
        if changes[-1] == changes[-2]:
            found = _stair(change, longest) / 2
            break
    else:
        powers = np.vander(_PLACES / _PLACES[-1], 3)
        misses = changes - powers @ (np.linalg.pinv(powers) @ changes)
        found = np.sqrt(misses @ misses / (len(_PLACES) - 3))
    return float(found) if np.isfinite(found) else 0.0

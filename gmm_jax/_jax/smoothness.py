"""Whether f is smooth or has corners, read from the jaxpr of its gradient.

A comparison or a sign makes a step function of x. A gradient that reads none, and no operation that
is unknown here, is continuous wherever it is finite. One that is a sum of step functions and of
continuous ones has jumps. The product of the two proves nothing: the continuous factor may vanish
where the other steps, as in Huber's loss.

A continuous gradient can still jump to rounding, as that of `log(cosh(x - y))` does for a huge y.
So a rounded corner only counts as smooth if no data shift it, and no unknown number scales it.
"""

import enum
import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from gmm_jax._jax import keys

# A corner that is rounded off over less than this may still be one to the solver.
_SLIGHT = 1e-3


class Smoothness(enum.IntEnum):
    """That of a sum is the greater of those of its terms."""

    SMOOTH = enum.auto()
    UNKNOWN = enum.auto()
    CORNERED = enum.auto()


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ADDING = _names("add add_any sub concatenate pad")
# Each entry of the result is one of the operand, or a sum of them.
_MOVING = _names(
    "broadcast_in_dim convert_element_type copy copy_p cumsum pvary reduce_sum reshape reshard rev "
    "sharding_constraint slice split squeeze stop_gradient transpose"
)
# The derivatives of these bring in a comparison, but they are continuous themselves.
_CREASING = _names("abs max min reduce_max reduce_min clamp")
# On complex numbers these jump across a branch cut.
_LOGARITHMS = _names("acos acosh asin asinh atan atanh log log1p")
# These turn a steep argument into a step. So does an exponential, in a logarithm or a quotient.
_SATURATING = _names("atan erf erfc logistic tanh")
_EXPONENTIALS = _names("cosh exp exp2 expm1 sinh")
_OTHER_CONTINUOUS = _names(
    "and bcoo_dot_general bessel_i0e bessel_i1e cholesky complex conj conv_general_dilated cos "
    "cumprod digamma div dot_general dynamic_slice dynamic_update_slice fft gather imag "
    "integer_pow is_finite lgamma mul neg not or polygamma psum psum_invariant real reduce_prod "
    "scatter scatter-add select_n sin square stack tan tile triangular_solve unstack"
)
_CONTINUOUS = _OTHER_CONTINUOUS.union(
    _ADDING, _MOVING, _CREASING, _LOGARITHMS, _SATURATING, _EXPONENTIALS
)
# A norm has a corner at zero, so the argument of these must be positive.
_ROOTS = _names("cbrt pow rsqrt sqrt")
_COMPARISONS = _names("eq ne lt le gt ge")
_STEPPING = _COMPARISONS | _names("argmax argmin ceil floor round sign")
_CALLS = _names("checkpoint closed_call custom_jvp_call custom_vjp_call jit remat2")


class _Part(enum.Flag):
    """What a function of x is made of. A constant has none of these."""

    NONE = 0
    CONTINUOUS = enum.auto()
    STEPPING = enum.auto()
    MIXED = enum.auto()  # a product of those two
    DOUBTFUL = enum.auto()  # an operation that may jump, or be sharp to rounding
    CREASED = enum.auto()  # it may touch zero as `|x|` does
    STEEP = enum.auto()  # its range may be huge
    EXPLOSIVE = enum.auto()  # an exponential of such a function


class _Sign(enum.IntEnum):
    UNKNOWN = 0
    NONNEGATIVE = 1
    POSITIVE = 2


class _Fact(NamedTuple):
    parts: _Part = _Part.NONE
    sign: _Sign = _Sign.UNKNOWN
    number: float | None = None  # every entry is this constant


def _of_literal(atom: Any) -> _Fact:
    if np.ndim(atom.val) or np.iscomplexobj(atom.val) or not np.isscalar(np.asarray(atom.val)[()]):
        return _Fact()
    number = float(atom.val)
    if number >= _SLIGHT:
        return _Fact(sign=_Sign.POSITIVE, number=number)
    return _Fact(sign=_Sign.NONNEGATIVE if number >= 0 else _Sign.UNKNOWN, number=number)


def _is_complex(eqn: Any) -> bool:
    return any(jnp.issubdtype(atom.aval.dtype, jnp.complexfloating) for atom in eqn.invars)


def _sign(eqn: Any, facts: list[_Fact]) -> _Sign:
    name = eqn.primitive.name
    signs = [fact.sign for fact in facts]
    if not facts or _is_complex(eqn):
        return _Sign.UNKNOWN
    is_square = name == "mul" and eqn.invars[0] is eqn.invars[1]
    is_square |= name == "integer_pow" and eqn.params["y"] % 2 == 0
    if is_square or name in ("square", "abs"):
        return max(signs[0], _Sign.NONNEGATIVE)
    if name in ("exp", "logistic", "cosh"):
        return _Sign.POSITIVE
    if name in _MOVING | _ROOTS:
        return signs[0]
    if name == "add" and min(signs):
        return max(signs)
    return min(signs) if name in ("mul", "div") else _Sign.UNKNOWN


def _steps(eqn: Any, facts: list[_Fact]) -> bool:
    name = eqn.primitive.name
    if name == "convert_element_type":
        return not jnp.issubdtype(eqn.params["new_dtype"], jnp.inexact)
    is_positive = facts[0].sign == _Sign.POSITIVE
    if name in _COMPARISONS:
        numbers = [fact.number for fact in facts if fact.number is not None]
        is_guard = eqn.invars[0] is eqn.invars[1] or any(np.isinf(numbers))  # for NaN or infinity
        return not (is_guard or (is_positive and numbers == [0]))
    return name in _STEPPING and not (name == "sign" and is_positive)


def _is_doubtful(eqn: Any, facts: list[_Fact]) -> bool:
    name = eqn.primitive.name
    first = facts[0]
    if name == "pow" and (not first.parts or float(facts[1].number or 0.5).is_integer()):
        return False
    if name in _ROOTS:
        return first.sign != _Sign.POSITIVE or _Part.STEEP in first.parts
    if name in _SATURATING and _Part.STEEP in first.parts:
        return True
    if name in _LOGARITHMS or name == "div":
        last = facts[-1]
        may_vanish = name == "div" and _Part.CREASED in last.parts and last.sign != _Sign.POSITIVE
        return may_vanish or _Part.EXPLOSIVE in last.parts or (name != "div" and _is_complex(eqn))
    return name not in _CONTINUOUS | _STEPPING


def _is_steep(eqn: Any, facts: list[_Fact]) -> bool:
    """Whether a constant may shift or scale the result so far that a width of 1 is lost."""
    name = eqn.primitive.name
    for atom, fact in zip(eqn.invars, facts):
        if fact.parts or name not in ("add", "sub", "mul", "div"):
            continue
        if fact.number is None:
            return name in _ADDING or atom.aval.size == 1
        size = abs(fact.number)
        return size < _SLIGHT if name == "div" and atom is eqn.invars[1] else size > 1 / _SLIGHT
    return False


def _parts(eqn: Any, facts: list[_Fact]) -> _Part:
    name = eqn.primitive.name
    varying = [fact.parts for fact in facts if fact.parts]
    if not varying:
        return _Part.NONE
    if _steps(eqn, facts):
        return _Part.STEPPING
    parts = _Part.NONE
    for own in varying:
        parts |= own
    if len(varying) > 1 and name not in _ADDING and (_Part.CONTINUOUS | _Part.STEPPING) in parts:
        parts |= _Part.MIXED
    if keys.inner_jaxprs(eqn) and name not in _CONTINUOUS:
        parts |= _Part.MIXED
    if _is_doubtful(eqn, facts):
        parts |= _Part.DOUBTFUL
    if _is_steep(eqn, facts):
        parts |= _Part.STEEP
    if name in _CREASING:
        parts |= _Part.CREASED
    if name in _EXPONENTIALS and _Part.STEEP in parts:
        parts |= _Part.EXPLOSIVE
    return parts & ~_Part.CREASED if name in _EXPONENTIALS else parts


def _either(*facts: _Fact) -> _Fact:
    parts = functools.reduce(operator.or_, (fact.parts for fact in facts))
    return _Fact(parts, min(fact.sign for fact in facts))


def _of_loop(eqn: Any, facts: list[_Fact]) -> list[_Fact]:
    """What holds for the carry after any number of trips."""
    params = eqn.params
    if eqn.primitive.name == "scan":
        body = params["jaxpr"]
        start = params["num_consts"]
        count = params["num_carry"]
    else:
        body = params["body_jaxpr"]
        start = params["body_nconsts"]
        count = len(eqn.outvars)
    skipped = params.get("cond_nconsts", 0)
    inputs = facts[skipped:]
    while True:
        carry = inputs[start : start + count]
        results = _of_jaxpr(body, inputs)
        widened = list(map(_either, carry, results))
        if widened == carry:
            break
        inputs[start : start + count] = widened
    if "cond_jaxpr" in params and _of_jaxpr(params["cond_jaxpr"], facts[:skipped] + carry)[0].parts:
        return [_Fact(_Part.DOUBTFUL)] * count  # the number of trips depends on x
    return carry + results[count:]


def _of_linear_solve(eqn: Any, facts: list[_Fact]) -> list[_Fact]:
    """It is continuous in the matrix and the right side, whatever pivots or steps it takes."""
    lengths = eqn.params["const_lengths"]
    operands = facts[: lengths.matvec] + facts[sum(lengths) :]
    images = _of_jaxpr(eqn.params["jaxprs"].matvec, operands)
    parts = _either(*operands, *images).parts
    return [_Fact(parts | _Part.MIXED if _Part.STEPPING in parts else parts)] * len(eqn.outvars)


def _of_equation(eqn: Any, facts: list[_Fact]) -> list[_Fact]:
    name = eqn.primitive.name
    if name in _CALLS:
        return _of_jaxpr(keys.inner_jaxprs(eqn)[0], facts)
    if name in ("scan", "while"):
        return _of_loop(eqn, facts)
    if name == "cond" and not facts[0].parts:
        branches = [_of_jaxpr(branch, facts[1:]) for branch in eqn.params["branches"]]
        return [_either(*results) for results in zip(*branches)]
    if name == "custom_linear_solve":
        return _of_linear_solve(eqn, facts)
    number = facts[0].number if name in ("broadcast_in_dim", "convert_element_type") else None
    return [_Fact(_parts(eqn, facts), _sign(eqn, facts), number)] * len(eqn.outvars)


def _of_jaxpr(closed: Any, inputs: list[_Fact]) -> list[_Fact]:
    jaxpr = keys.opened(closed)[0]
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Fact:
        return _of_literal(atom) if isinstance(atom, core.Literal) else known.get(atom, _Fact())

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _of_equation(eqn, list(map(read, eqn.invars)))))
    return list(map(read, jaxpr.outvars))


def of_gradient(closed: Any, data: int) -> Smoothness:
    """For a jaxpr to the gradient. Its inputs are so many arrays of `data`, and then x."""
    variables = len(keys.opened(closed)[0].invars) - data
    parts = _Part.NONE
    for fact in _of_jaxpr(closed, [_Fact()] * data + [_Fact(_Part.CONTINUOUS)] * variables):
        parts |= fact.parts
    if _Part.STEPPING in parts and _Part.MIXED not in parts:
        return Smoothness.CORNERED
    is_proven = not parts & (_Part.STEPPING | _Part.MIXED | _Part.DOUBTFUL)
    return Smoothness.SMOOTH if is_proven else Smoothness.UNKNOWN

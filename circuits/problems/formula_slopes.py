"""A function's slopes and curvatures along given directions, however faint they are beside its other terms.

A gradient or a Hessian adds a faint term to the strong ones, and loses it to their rounding. Here the directions go
through the formula itself, where a strong term that they leave unchanged drops out before anything is added to it.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from neurospice.circuits.problems.formulas import CURVES, Atom, Formula, Formulas
from neurospice.common.arrays import Array

# A sum below this share of its terms is 0, but for the rounding of its numbers and of the directions.
CANCELLED = 32 * np.finfo(float).eps
# The first and second derivatives, from the argument and the value.
DERIVATIVES: dict[str, Callable[[float, float], tuple[float, float]]] = {
    "exp": lambda _, value: (value, value),
    "log": lambda u, _: (1 / u, -1 / u**2),
    "sin": lambda u, value: (np.cos(u), -value),
    "cos": lambda u, value: (-np.sin(u), -value),
    "tanh": lambda u, value: (np.cosh(u) ** -2, -2 * value * np.cosh(u) ** -2),
}


class Slopes(NamedTuple):
    """By direction. A slope within its `rounding` might as well be 0."""

    slopes: Array
    rounding: Array
    curvatures: Array


class _Tangent(NamedTuple):
    """A value and its slopes. Each has the size of the terms that made it, to which its rounding is in proportion."""

    value: float
    size: float
    slopes: Array
    sizes: Array

    def cleaned(self) -> "_Tangent":
        is_real = np.abs(self.slopes) > CANCELLED * self.sizes
        return self._replace(slopes=self.slopes * is_real, sizes=self.sizes * is_real)


def _summed(formula: Formula, tangents: Mapping[int, _Tangent], count: int) -> _Tangent:
    value, size, slopes, sizes = np.float64(formula.constant), abs(formula.constant), np.zeros(count), np.zeros(count)
    for number, weight in formula.terms:
        term = tangents[number]
        value, size = value + weight * term.value, size + abs(weight) * term.size
        slopes, sizes = slopes + weight * term.slopes, sizes + abs(weight) * term.sizes
    return _Tangent(value, size, slopes, sizes)


def _derivatives(atom: Atom, arguments: list[_Tangent]) -> tuple[float, list[float], float]:
    """The value, its slope by each argument, and its second derivative by the first argument and the last."""
    if atom.operation == "product":
        left, right = (u.value * (abs(u.value) > CANCELLED * u.size) for u in arguments)
        return left * right, [right, left], 1.0
    u, power = arguments[0].value, atom.exponent
    if atom.operation == "power":
        return u**power, [power * u ** (power - 1)], power * (power - 1) * u ** (power - 2)
    value = CURVES[atom.operation](u)
    first, second = DERIVATIVES[atom.operation](u, value)
    return value, [first], second


@np.errstate(all="ignore")
def slopes_along(pool: Formulas, formula: Formula, x: Array, directions: Array, sizes: Array) -> Slopes:
    """`directions` has a column for each. Its entries are rounded in proportion to `sizes`."""
    count = directions.shape[1]
    tangents = {j: _Tangent(x[j], abs(x[j]), directions[j], sizes[j]).cleaned() for j in range(x.size)}
    steps = []
    for number in pool.needed([formula]):
        arguments = [_summed(u, tangents, count).cleaned() for u in pool.atoms[number].arguments]
        value, firsts, second = _derivatives(pool.atoms[number], arguments)
        size, slopes, rounded = abs(value), np.zeros(count), np.zeros(count)
        for u, other, first in zip(arguments, arguments[::-1], firsts, strict=True):
            size, slopes = size + abs(first) * u.size, slopes + first * u.slopes
            rounded = rounded + abs(first) * u.sizes + abs(second) * other.size * np.abs(u.slopes)
        tangents[number] = _Tangent(value, size, slopes, rounded)
        steps.append((number, arguments, firsts, second))

    shares, left, right = defaultdict[int, float](float), [np.zeros(count)], [np.zeros(count)]

    def spread(u: Formula, share: float) -> None:
        for number, weight in u.terms:
            shares[number] += share * weight

    spread(formula, 1.0)
    for number, arguments, firsts, second in reversed(steps):
        for argument, first in zip(pool.atoms[number].arguments, firsts, strict=True):
            spread(argument, shares[number] * first)
        left += [shares[number] * second * u.slopes for u in arguments]
        right += [u.slopes for u in arguments[::-1]]
    whole, curvatures = _summed(formula, tangents, count), np.transpose(left) @ right
    return Slopes(whole.slopes, CANCELLED * whole.sizes, np.nan_to_num(curvatures, posinf=0.0, neginf=0.0))

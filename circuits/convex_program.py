"""A convex program that keeps its model's structure: affine forms of the variables and of smooth terms.

Each term states its value and its gradient once, for signals and for numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import add
from typing import Any, ClassVar

import numpy as np
import scipy

from neurospice.circuits.ir import functions
from neurospice.circuits.ir.signals import Signal
from neurospice.circuits.problems import Problem
from neurospice.common.arrays import Array

# Below this, a logarithm's or a root's slope stops growing. It is far below any tolerance, yet ngspice resolves it.
FLOOR = 1e-8
# What is divided by stays above this, clear of the least that a divider takes.
LEAST_DIVISOR = 2 * functions.LEAST_DIVISOR


def _log(u: Any) -> Any:
    return functions.log(u, FLOOR) if isinstance(u, Signal) else np.log(np.maximum(u, FLOOR))


def _clip(u: Any, lower: float, upper: float) -> Any:
    return functions.clip(u, lower, upper) if isinstance(u, Signal) else np.clip(u, lower, upper)


def _power(u: Any, exponent: float) -> Any:
    """Of a positive argument, unless the exponent is whole and positive."""
    if exponent >= 1 and exponent == int(exponent):
        return u ** int(exponent)
    if isinstance(u, Signal):
        return (functions.pos(u) if exponent > 0 else u) ** exponent
    return np.maximum(u, 0.0 if exponent > 0 else LEAST_DIVISOR) ** exponent


def _join(parts: list[Any]) -> Any:
    return functions.concatenate(parts) if isinstance(parts[0], Signal) else np.concatenate(parts)


class Law:
    """`u` has one row for each entry of the argument. Numbers may have a column for each sample."""

    # A typical second derivative, from which the net's gains are chosen.
    curvature: ClassVar[float] = 1.0
    # Whether the argument is a pure number, which has the size 1 in any units.
    is_pure: ClassVar[bool] = False
    # Whether it is curved along every direction, so that in a cost it has the same argument at all optima.
    is_strict: ClassVar[bool] = True

    @property
    def has_pole(self) -> bool:
        """Whether the gradient is infinite at 0, so that the net must keep the argument above it."""
        return False

    def value(self, u: Any) -> Any:
        raise NotImplementedError

    def pull(self, u: Any, weight: Any) -> Any:
        """The gradient of weight'value(u)."""
        raise NotImplementedError


class SumSquares(Law):
    curvature = 2.0

    def value(self, u: Any) -> Any:
        return np.ones((1, u.shape[0])) @ (u * u)

    def pull(self, u: Any, weight: Any) -> Any:
        return u * (2 * weight)


class Exp(Law):
    is_pure = True

    def value(self, u: Any) -> Any:
        return np.exp(u)

    def pull(self, u: Any, weight: Any) -> Any:
        return np.exp(u) * weight


class Log(Law):
    has_pole = True

    def value(self, u: Any) -> Any:
        return _log(u)

    def pull(self, u: Any, weight: Any) -> Any:
        return _power(u, -1) * weight


class Entropy(Law):
    has_pole = True

    def value(self, u: Any) -> Any:
        return -(u * _log(u))

    def pull(self, u: Any, weight: Any) -> Any:
        return -(_log(u) + 1) * weight


class RelativeEntropy(Law):
    """a log(a / b), where the argument is a and then b."""

    has_pole = True
    is_strict = False

    def value(self, u: Any) -> Any:
        a, b = u[: u.shape[0] // 2], u[u.shape[0] // 2 :]
        return a * (_log(a) - _log(b))

    def pull(self, u: Any, weight: Any) -> Any:
        ratio = _log(u[: u.shape[0] // 2]) - _log(u[u.shape[0] // 2 :])
        return _join([(ratio + 1) * weight, -np.exp(ratio) * weight])


class Logistic(Law):
    curvature = 0.25
    is_pure = True

    def value(self, u: Any) -> Any:
        return _clip(u, 0.0, np.inf) + _log(1 + np.exp(-abs(u)))

    def pull(self, u: Any, weight: Any) -> Any:
        return (functions.sigmoid(u) if isinstance(u, Signal) else scipy.special.expit(u)) * weight


@dataclass(frozen=True)
class Power(Law):
    exponent: float
    curvature = 2.0

    @property
    def has_pole(self) -> bool:
        return self.exponent < 1

    def value(self, u: Any) -> Any:
        return _power(u, self.exponent)

    def pull(self, u: Any, weight: Any) -> Any:
        return _power(u, self.exponent - 1) * (self.exponent * weight)


@dataclass(frozen=True)
class LogSumExp(Law):
    """Over `count` vectors that stand end to end in the argument. The largest is taken off, or exp would overflow."""

    count: int
    is_pure = True
    is_strict = False

    def _shifted(self, u: Any) -> tuple[Any, list[Any], Any]:
        size = u.shape[0] // self.count
        vectors = [u[k * size : (k + 1) * size] for k in range(self.count)]
        top = reduce(np.maximum, vectors)
        powers = [np.exp(vector - top) for vector in vectors]
        return top, powers, reduce(add, powers)

    def value(self, u: Any) -> Any:
        top, _, total = self._shifted(u)
        return top + _log(total)

    def pull(self, u: Any, weight: Any) -> Any:
        _, powers, total = self._shifted(u)
        share = _power(total, -1) * weight
        return _join([power * share for power in powers])


@dataclass(frozen=True)
class Huber(Law):
    knee: float
    curvature = 2.0
    is_strict = False

    def value(self, u: Any) -> Any:
        inner = _clip(u, -self.knee, self.knee)
        return inner * (2 * u - inner)

    def pull(self, u: Any, weight: Any) -> Any:
        return _clip(u, -self.knee, self.knee) * (2 * weight)


@dataclass(frozen=True, eq=False)
class Form:
    """offset + the sum of blocks[k] @ part k. Part 0 is the variables, and part k is the value of term k."""

    blocks: dict[int, Array]
    offset: Array

    def at(self, part: Callable[[int], Any], columns: bool = False) -> Any:
        """With `columns`, each part has a column for each sample."""
        offset = self.offset[:, None] if columns else self.offset
        return reduce(add, (block @ part(k) for k, block in self.blocks.items() if k == 0 or block.any())) + offset

    def __neg__(self) -> "Form":
        return Form({k: -block for k, block in self.blocks.items()}, -self.offset)

    def rows(self, picked: Any) -> "Form":
        return Form({k: block[picked] for k, block in self.blocks.items()}, self.offset[picked])


@dataclass(frozen=True, eq=False)
class Term:
    law: Law
    argument: Form


@dataclass(frozen=True, eq=False)
class Optimum:
    """`x` holds the model's own variables. `is_unique` says whether the problem determines them."""

    outcome: Any
    x: Array | None = None
    cost: float = 0.0
    is_unique: bool = False


@dataclass(eq=False, repr=False)
class ConvexProgram(Problem):
    """Minimise p'x + cost + threshold'|x| with inequalities <= 0, equalities = 0, cones and lower <= x <= upper.

    The first row of a cone is at least the norm of its others. The first `n` variables are the model's own, and the
    rest are helpers. `exact` solves the model as the user wrote it, for a given p; only the checker calls it.
    """

    kind = "convex"
    input_names = ("p",)

    n: int
    p: Array
    cost: Form
    threshold: Array
    terms: dict[int, Term]  # by part, each after those in its argument
    inequalities: Form
    equalities: Form
    cones: list[Form]
    lower: Array
    upper: Array
    sign: float  # -1 if the model maximises
    exact: Callable[[Array], Optimum]
    labels: Sequence[str]  # of the model's own variables

    def __post_init__(self) -> None:
        self._describe("", None)

    def summary(self) -> str:
        rows = self.inequalities.offset.size + self.equalities.offset.size
        return f"convex program (variables: {self.n}, rows: {rows}, cones: {len(self.cones)})"

    def parts(
        self, x: Any, columns: bool = False, floor: Any = None
    ) -> tuple[Callable[[int], Any], Callable[[int], Any]]:
        """Each part and each term's argument, by number. They are made once, and only if they are asked for.

        The argument of a term with a pole is kept above `floor`.
        """

        @cache
        def argument(k: int) -> Any:
            u = self.terms[k].argument.at(part, columns)
            return np.maximum(u, floor) if floor is not None and self.terms[k].law.has_pole else u

        @cache
        def part(k: int) -> Any:
            return self.terms[k].law.value(argument(k)) if k else x

        return part, argument

    def pull(
        self, argument: Callable[[int], Any], p: Any, priced: Sequence[tuple[Form, Any]], columns: bool = False
    ) -> Any:
        """The gradient of the smooth cost plus each form times its multipliers, by the chain rule."""
        weights = {0: np.eye(self.lower.size, self.n) @ (p[:, None] if columns else p)}

        def spread(form: Form, weight: Any) -> None:
            for k, block in form.blocks.items():
                if block.any():
                    weights[k] = block.T @ weight + weights[k] if k in weights else block.T @ weight

        for form, weight in [(self.cost, np.ones((1, 1) if columns else 1)), *priced]:
            spread(form, weight)
        for k, term in reversed(self.terms.items()):
            if k in weights:
                spread(term.argument, term.law.pull(argument(k), weights[k]))
        return weights[0]

    def sizes(self, form: Form) -> tuple[Array, Array]:
        """Typical slopes and curvatures of each row along each variable. They come from the data, at no one point."""
        slopes, curvatures = np.abs(form.blocks[0]), np.zeros(form.blocks[0].shape)
        for k, block in form.blocks.items():
            if k and block.any():
                law, (inner, bent) = self.terms[k].law, self.sizes(self.terms[k].argument)
                # An entry of the value depends on every so-manyth entry of the argument.
                shape, weights = (-1, block.shape[1], self.lower.size), np.abs(block)
                curvatures = curvatures + weights @ (law.curvature * inner**2 + bent).reshape(shape).sum(axis=0)
        # A curved row has its slope where it has grown by as much as its constant.
        return slopes + np.sqrt(2 * curvatures * np.where(form.offset, np.abs(form.offset), 1.0)[:, None]), curvatures

    def typical_size(self) -> float:
        """Of a variable: how far from 0 the rows and bounds lie."""
        distances = [np.abs(self.lower), np.abs(self.upper)]
        for form in (self.inequalities, self.equalities, *self.cones):
            slopes = np.linalg.norm(self.sizes(form)[0], axis=1)
            distances.append(np.abs(form.offset[slopes > 0]) / slopes[slopes > 0])
        found = np.concatenate(distances)
        found = found[np.isfinite(found) & (found > 0)]
        return float(np.median(found)) if found.size else 1.0

    def stiffness(self) -> Array:
        """The cost's curvature along each variable or, if more, that which would balance its linear part."""
        curvatures = self.sizes(self.cost)[1][0]
        linear = np.abs(np.r_[self.p, self.cost.blocks[0][0]]).max() / self.typical_size()
        stiffness = np.maximum(curvatures, linear)
        return np.where(stiffness > 0, stiffness, stiffness.max() or self.threshold.max() / self.typical_size() or 1.0)

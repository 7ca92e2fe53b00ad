"""Nonlinear programs."""

import keyword
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from neurospice.circuits.problems.base import Problem
from neurospice.circuits.problems.checks import is_absent, numbers, vector
from neurospice.circuits.problems.formula_sizes import COMPLEX_STEP, Domain, Sums
from neurospice.circuits.problems.formula_slopes import Slopes, slopes_along
from neurospice.circuits.problems.formula_text import parse_formula
from neurospice.circuits.problems.formulas import ONE, Evaluator, Formula, Formulas, times, weighted
from neurospice.common.arrays import Array, Mask
from neurospice.common.errors import InputError
from neurospice.common.limits import check_limit

# The checker's dense solver takes some tens of operations for each unit of (variables + rows) cubed.
WORK_PER_CUBE = 16
# Slopes are sampled at this many points around a point; their typical size changes little with more.
PROBES = 33
# The objective's typical slope is at least this share of the steepest downhill.
DIP = 0.1
# A start that was given on the edge of the domain moves in by this share of the way that a missing one would.
OFF_THE_EDGE = 0.1


class NonlinearProgram(Problem):
    """Minimise objective(x) subject to inequalities(x) <= b, equalities(x) = d and lower <= x <= upper."""

    kind = "nlp"
    input_names = ("b", "d", "lower", "upper")
    # The net's gain on each variable's gradient, and on each row's part in it. Only conditioning sets them.
    steps: Array | float = 1.0
    prices: Array | float = 1.0

    def __init__(
        self,
        objective: Any,
        start: Any = None,
        inequalities: Any = None,
        equalities: Any = None,
        lower: Any = None,
        upper: Any = None,
        *,
        b: Any = 0.0,
        d: Any = 0.0,
        maximize: bool = False,
        name: str = "",
        names: Sequence[str] | None = None,
        ranges: Mapping[str, Any] | None = None,
    ) -> None:
        missing = [each is None for each in start] if isinstance(start, list | tuple) else []
        if any(missing):
            start = [0.0 if each is None else each for each in start]
        self.n, why = _variable_count(start, names, lower, upper, objective, inequalities, equalities)
        check_size(self.n)
        if not isinstance(maximize, bool | np.bool_):
            raise InputError(f"maximize must be true or false, not {maximize!r}.")
        self.maximize = bool(maximize)
        self.lower = vector("lower", -np.inf if is_absent(lower) else lower, self.n, why, infinite=True)
        self.upper = vector("upper", np.inf if is_absent(upper) else upper, self.n, why, infinite=True)
        self._describe(name, None, names, self.n)
        self._check_inputs()
        self.start = np.clip(0.0 if is_absent(start) else vector("start", start), self.lower, self.upper)

        pool = Formulas()
        x = pool.variables(self.n)
        given = {"objective": objective, "inequalities": inequalities, "equalities": equalities}
        objectives, self.inequalities, self.equalities = (self._read(*item, pool, x) for item in given.items())
        if len(objectives) != 1:
            raise InputError(f"objective must be one function with one value, but has {len(objectives)} values.")
        self.objective, self.atoms = objectives[0], tuple(pool.atoms)
        self.b = vector("b", b, len(self.inequalities), f"there are {len(self.inequalities)} inequalities")
        self.d = vector("d", d, len(self.equalities), f"there are {len(self.equalities)} equalities")
        check_size(self.n + self.b.size + self.d.size)
        self._describe(name, ranges, names, self.n)
        self._place_start(np.array(missing) if any(missing) else np.full(self.n, is_absent(start)))

    def _read(self, key: str, given: Any, pool: Formulas, x: list[Formula]) -> tuple[Formula, ...]:
        parts = [] if is_absent(given) else given if isinstance(given, list | tuple) else [given]
        try:
            return tuple(formula for part in parts for formula in self._formulas(part, pool, x))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def _formulas(self, given: Any, pool: Formulas, x: list[Formula]) -> list[Formula]:
        if isinstance(given, bool) or not isinstance(given, str | int | float):
            raise InputError(f'expected a formula, such as "x1^2 + x2", not a {type(given).__name__}.')
        names = self.symbols
        if len(set(names)) < self.n:
            raise InputError("two variables have the same name. Rename one.")
        return [parse_formula(str(given), pool, dict(zip(names, x, strict=True)))]

    def _check_inputs(self) -> None:
        for j in np.flatnonzero((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf))[:1]:
            raise InputError(
                f"variable {repr(self.names[j]) if self.names else j + 1} has lower > upper: no number lies from "
                f"{self.lower[j]:g} to {self.upper[j]:g}. Correct its bounds."
            )

    def _place_start(self, missing: Mask) -> None:
        """A missing start goes inside the domain. So does one on a bound where a root has no slope to follow."""
        functions = Functions(self)
        domain, ends = functions.domain, (self.lower, self.upper)
        start = domain.entered(self.start, missing, *ends)
        if not domain.holds(start).all() and domain.holds(functions.inside(start)).all():
            on_bound = (start == self.lower) | (start == self.upper)
            start = start + OFF_THE_EDGE * (domain.entered(start, on_bound, *ends) - start)
        self.start, inside = start, functions.inside(start)
        for k in np.flatnonzero(~np.isfinite(functions.values(inside)))[:1]:
            where = self.stated(start, domain.variables_at_fault(inside) or range(self.n))
            raise InputError(
                f"{self.row_labels[k]} is undefined or infinite at the start, where {where}. "
                "Give a start, or bounds, at which each logarithm, root and quotient is defined."
            )

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{j + 1}" for j in range(self.n))

    @property
    def symbols(self) -> list[str]:
        """The variables in a formula. One whose label cannot stand there, such as flow[2], goes by its number."""
        labels = enumerate(self.labels, 1)
        return [name if name.isidentifier() and not keyword.iskeyword(name) else f"x{j}" for j, name in labels]

    @property
    def row_labels(self) -> list[str]:
        labels = ["the objective", *(f"inequality {k + 1}" for k in range(self.b.size))]
        return labels + [f"equality {k + 1}" for k in range(self.d.size)]

    def stated(self, x: Array, variables: Sequence[Any]) -> str:
        """The first few of these entries of x, for a message."""
        return ", ".join(f"{self.labels[j]} = {x[j]:g}" for j in variables[:5])

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    def summary(self) -> str:
        counts = [(self.n, "variable", "variables"), (self.b.size, "inequality", "inequalities")]
        counts.append((self.d.size, "equality", "equalities"))
        return "nonlinear program, " + ", ".join(f"{n} {one if n == 1 else many}" for n, one, many in counts)


def check_size(count: int) -> None:
    what = f"the work of checking a nonlinear program of {count:,} variables and rows"
    check_limit("factoring_work", WORK_PER_CUBE * float(count) ** 3, what)


def _variable_count(start: Any, names: Any, lower: Any, upper: Any, *functions: Any) -> tuple[int, str]:
    """With the phrase that explains it."""
    if not is_absent(start):
        return (n := vector("start", start).size), f"start gives {n} variables"
    if isinstance(names, list | tuple) and names:
        return len(names), f"names gives {len(names)} variables"
    for key, bound in (("lower", lower), ("upper", upper)):
        if not is_absent(bound) and (ends := numbers(key, bound, infinite=True)).ndim:
            return ends.size, f"{key} gives {ends.size} variables"
    parts = [part for each in functions for part in (each if isinstance(each, list | tuple) else [each])]
    used = [int(k) for part in parts if isinstance(part, str) for k in re.findall(r"\bx([1-9]\d{0,8})\b", part)]
    if not used or any(map(callable, parts)):
        raise InputError("the number of variables is not known. Give start or names, with an entry for each.")
    return max(used), f"the formulas have {max(used)} variables"


class Functions:
    """A program in numbers. Row 0 is the objective to minimise; the inequalities and then the equalities follow."""

    def __init__(self, problem: NonlinearProgram) -> None:
        self.problem, self._pool = problem, Formulas(problem.atoms)
        self._rows = [times(problem.sign, problem.objective), *problem.inequalities, *problem.equalities]
        self._sides = np.r_[0.0, problem.b, problem.d]
        self._values = Evaluator(self._pool, self._rows)

    @cached_property
    def _gradients(self) -> list[Formula]:
        return [slope for row in self._rows for slope in self._pool.gradient([(row, ONE)], self.problem.n)]

    @cached_property
    def _slopes(self) -> Evaluator:
        return Evaluator(self._pool, self._gradients)

    @cached_property
    def _sums(self) -> Sums:
        rows = [weighted([(row, 1), (ONE, -side)]) for row, side in zip(self._rows, self._sides, strict=True)]
        return Sums(self._pool, rows[0], rows[1:], self.problem.n)

    @cached_property
    def units(self) -> Array:
        """The size that the problem's numbers suggest for each variable."""
        problem = self.problem
        widths = problem.upper - problem.lower
        natural = self._sums.natural_units(np.array([problem.start, problem.lower, problem.upper]))
        return np.minimum(natural, np.where(widths > 0, widths, np.inf))

    @cached_property
    def domain(self) -> Domain:
        return Domain(self._pool, self._rows, self.units)

    def variables_of(self, row: int) -> list[int]:
        return self._pool.variables_of([self._rows[row]])

    def own_scales(self, x: Array) -> Array:
        return self._sums.own_scales(self.inside(x), self.units)

    def values(self, x: Array) -> Array:
        """Less the right sides."""
        return self._values(x) - self._sides

    def jacobian(self, x: Array) -> Array:
        return self._slopes(x).reshape(*x.shape[:-1], len(self._rows), self.problem.n)

    def hessians(self, x: Array) -> Array:
        """One for each row."""
        steps = COMPLEX_STEP * self.units
        return self.jacobian(x + 1j * np.diag(steps)).imag.swapaxes(0, 1) / steps[:, None]

    def along(self, weights: Array, x: Array, directions: Array, sizes: Array) -> Slopes:
        """Of the rows' weighted sum. Their terms stay apart, so that those which cancel still show their rounding."""
        rows = zip(self._rows, weights, strict=True)
        terms = tuple((atom, weight * own) for row, weight in rows if weight for atom, own in row.terms)
        return slopes_along(self._pool, Formula(0.0, terms), x, directions, sizes)

    def inside(self, x: Array) -> Array:
        """Within the bounds by a hair, where a logarithm or a root that they guard has a slope."""
        hair = 1e-12 * self.units
        return np.clip(x, self.problem.lower + hair, np.maximum(self.problem.upper - hair, self.problem.lower))

    def typical_slopes(self, x: Array, units: Array) -> Array:
        """Of each row along each variable, per unit: the median within a unit of x, or 0 if there is none."""
        low, high = np.maximum(x - units, self.problem.lower), np.minimum(x + units, self.problem.upper)
        # Evenly spread, since an exponential's median would follow the luck of a draw.
        shares = np.random.default_rng(0).permuted(np.tile(np.arange(PROBES) + 0.5, (x.size, 1)), axis=1).T / PROBES
        probes = low + (high - low) * shares
        slopes = np.abs(self.jacobian(probes) * units)
        usable = np.isfinite(slopes) & (slopes > 0)
        ranked = np.sort(np.where(usable, slopes, np.inf), axis=0)
        typical = np.nan_to_num(np.take_along_axis(ranked, usable.sum(axis=0)[None] // 2, axis=0)[0], posinf=0.0)
        # Beside a narrow dip most slopes are all but 0, yet a path may go down it.
        downhill = usable[:, 0] & (self.values(probes)[:, :1] < self.values(x)[0])
        typical[0] = np.maximum(typical[0], DIP * slopes[:, 0].max(axis=0, where=downhill, initial=0.0))
        return typical

    def is_on_a_plateau(self, x: Array) -> bool:
        """Whether an exp or a tanh in the objective has levelled off so far that its slope rounds to 0."""
        atoms = [self._pool.atoms[number] for number in self._pool.needed(self._rows[:1])]
        arguments = {
            name: Evaluator(self._pool, [atom.arguments[0] for atom in atoms if atom.operation == name])(x)
            for name in ("exp", "tanh")
        }
        return bool(np.any(arguments["exp"] < -300) or np.any(np.abs(arguments["tanh"]) > 15))

    @cached_property
    def is_convex(self) -> bool:
        """Recognised only where every function is at most quadratic."""
        degrees = np.array([self._pool.degree(row) for row in self._rows])
        if degrees.max() > 2 or np.any(degrees[1 + self.problem.b.size :] > 1):
            return False
        for hessian in self.hessians(self.problem.start)[degrees == 2]:
            roots = np.sqrt(np.abs(hessian.diagonal()))
            gains = 1 / np.where(roots > 0, roots, 1.0)
            if hessian[roots == 0].any() or np.linalg.eigvalsh(hessian * np.outer(gains, gains))[0] < -1e-12:
                return False
        return True


def shared_stiffness(own: Array, rows: Array) -> tuple[Array, Array]:
    """How firmly each variable is held, by the objective or through a row, and the force that each row takes.

    `own` is the objective's part, and each of `rows` has the slopes of one row, of which the largest is 1.
    """
    stiffness, squares = own, rows**2
    prices = (own * np.abs(rows)).max(axis=1, initial=0.0)
    for _ in range(len(rows)):
        stiffness = np.maximum(own, (prices[:, None] * squares).max(axis=0))
        reached = np.where(prices > 0, prices, (stiffness * np.abs(rows)).max(axis=1))
        if np.array_equal(reached, prices):
            break
        prices = reached
    usual = own.max() or 1.0
    prices = np.where(prices > 0, prices, usual)
    stiffness = np.maximum(own, (prices[:, None] * squares).max(axis=0, initial=0.0))
    return np.where(stiffness > 0, stiffness, usual), prices

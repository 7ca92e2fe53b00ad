"""A nonlinear program is checked against the local minimum beside the end of the run, if a descent confirms one.

Each variable is measured on its own scale, and each force against the others on the same variable, all at the point in
question. So no unit plays a part, and neither does a variable that costs far more than the rest.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy.linalg import null_space

from neurospice.analysis.readings import Readings
from neurospice.analysis.reference.base import Checker
from neurospice.circuits.ir.system import System
from neurospice.circuits.problems.checks import INFINITE
from neurospice.circuits.problems.formula_slopes import Slopes
from neurospice.circuits.problems.nlp import Functions, NonlinearProgram, shared_stiffness
from neurospice.common.arrays import Array, Mask

# What Newton's method reaches with ease, and far below any circuit's tolerance.
FEASIBLE, ACTIVE, STATIONARY, CONVERGED = 1e-7, 1e-6, 1e-5, 1e-8
# A gradient cannot show a force this small beside the others, nor a Hessian such a curvature. The formulas still can.
NO_FORCE = FAINT = 1e-10
# Rows at a smaller angle are one.
PARALLEL = 1e-7
# Each takes a factor of 1e-6 or better off the error in a valley's direction.
REFINEMENTS = 2
# In the variables' scales, down a slope that has no curvature.
LONGEST_STEP = 10.0
# With less curvature than this, a multiplier or a direction proves nothing, and the point is tested by descents.
FLAT = 1e-3
# Those descents stay within this share of each scale, and count if they gain more than round-off.
NEIGHBOURHOOD, LOWER = 0.05, 1e-10
# From this far away a row may hold the minimum, and a curvature must still be about the same.
NEARBY = 0.02
# Newton's method takes most of its steps at a flat minimum, which it only nears.
DESCENT_STEPS, NEWTON_STEPS, RESTARTS, RANDOM_NUDGES = 300, 100, 3, 3


@dataclass(frozen=True, eq=False)
class Point:
    """`kind` is "strict" or "flat" for a local minimum, "saddle" for any other KKT point, and otherwise "none"."""

    x: Array
    value: float
    kind: str
    landscape: "Landscape"

    @property
    def is_minimum(self) -> bool:
        return self.kind in ("strict", "flat")


def descend(functions: Functions, x: Array) -> Point:
    """The KKT point just beside x, or else where SLSQP comes to rest. A restart clears a bad estimate of the Hessian.

    SLSQP alone would not do: it is blind to a cheap variable, and strays where the multipliers are not unique.
    """
    x = np.clip(x, functions.problem.lower, functions.problem.upper)
    for turn in range(1 + RESTARTS):
        here = Landscape(functions, x)
        if turn:
            x = here.descent(x, functions.problem.lower, functions.problem.upper)
            here = Landscape(functions, x)
        if (polished := here.polished(1.0 if turn else NEIGHBOURHOOD)) is not None:
            point = Landscape(functions, polished).point()
            if point.kind != "none":
                return point
        if turn and (point := here.point()).kind != "none":
            break
    return point


class _Forces:
    """The balance of forces at x, with the rows and bounds that are within `near` of it, in the scales `units`.

    `gains` give each variable a like stiffness, and `step` is that of Newton's method.
    """

    def __init__(self, functions: Functions, x: Array, units: Array, near: float) -> None:
        problem, axes = functions.problem, np.eye(x.size)
        at = _with_slopes(functions, x)
        self._functions, self._units, self._at = functions, units, at
        values, jacobian = functions.values(at), functions.jacobian(at) * units
        self.exist = bool(np.isfinite(values).all() and np.isfinite(jacobian).all())
        if not self.exist:
            return
        gradient, lengths = jacobian[0], np.abs(jacobian[1:]).max(axis=1)
        lengths = np.where(lengths > 0, lengths, np.inf)  # a row with no slope pushes nothing
        normals = np.vstack([jacobian[1:] / lengths[:, None], -axes, axes])
        excess = np.r_[values[1:] / lengths, (problem.lower - x) / units, (x - problem.upper) / units]
        equal = np.isin(np.arange(excess.size), problem.b.size + np.arange(problem.d.size))
        active = (equal | (excess > -near)) & normals.any(axis=1)

        own = np.nan_to_num(np.abs(gradient) + np.abs(self._hessians(at)[0]).sum(axis=1), posinf=0.0)
        multipliers = np.zeros(excess.size)
        multipliers[active] = _multipliers(gradient, normals[active], equal[active], own)
        self._weights = np.r_[1.0, multipliers[: lengths.size] / lengths]
        self.hessian = self.hessian_at(at)
        forces = np.abs(gradient) + np.abs(multipliers) @ np.abs(normals)
        self.unbalanced = gradient + multipliers @ normals
        self.own = forces + np.abs(self.hessian).sum(axis=1)
        self.stiffness, prices = shared_stiffness(self.own, normals[active])
        strengths = np.zeros(excess.size)
        strengths[active] = np.abs(multipliers[active]) / prices

        self._holding, self._excess = active & (equal | (strengths > NO_FORCE) | (excess > 0)), excess
        self.firm = active & (equal | (strengths > FLAT))
        self.gains, self.normals = 1 / np.sqrt(self.stiffness), normals
        self.is_balanced = bool(np.all(np.abs(self.unbalanced) <= STATIONARY * self.own + NO_FORCE * self.stiffness))
        self.step = self._newton_step(active)
        self.on_lower, self.on_upper = self._holding[lengths.size :].reshape(2, -1)

    def _hessians(self, x: Array) -> Array:
        return self._functions.hessians(x) * np.outer(self._units, self._units)

    def hessian_at(self, x: Array) -> Array:
        """Of the Lagrangian, with these multipliers."""
        hessians = np.nan_to_num(self._hessians(x), posinf=0.0, neginf=0.0)
        return np.tensordot(self._weights, hessians, 1)

    def _newton_step(self, loose: Mask) -> Array:
        """Onto the rows, and then along them. It goes downhill where the curvature is negative.

        A `loose` row is at hand but takes no force that the gradient shows. It holds if a fainter one pushes on it.
        """
        while True:
            normals = self.normals[self._holding] * self.gains
            lengths = np.linalg.norm(normals, axis=1)
            normals = normals / lengths[:, None]
            onto = self.gains * np.linalg.lstsq(normals, -self._excess[self._holding] / lengths, rcond=PARALLEL)[0]
            curvatures, directions = curvatures_along(self.hessian, self.gains, self.normals[self._holding])
            pulls, is_firm = (self.unbalanced + self.hessian @ onto) @ directions, np.abs(curvatures) > FAINT
            step = onto - directions[:, is_firm] @ (pulls[is_firm] / np.abs(curvatures[is_firm]))
            if is_firm.all():
                return step
            directions, found = self._valley(directions, ~is_firm, onto)
            if not found.slopes[~is_firm].any():
                return step
            rows, valley = np.flatnonzero(loose & ~self._holding), directions[:, ~is_firm] / self.gains[:, None]
            pushed = rows[_takes_force(self.normals[rows] * self.gains, valley, found.slopes[~is_firm])]
            if not pushed.size:
                faint = self._faint_step(directions, ~is_firm, onto, found.curvatures)
                return step + self._within_rows(faint, step, ~loose)
            self._holding[pushed] = True

    def _valley(self, directions: Array, is_faint: Mask, onto: Array) -> tuple[Array, Slopes]:
        """The directions, with the faint ones rid of any part of the firmer, and the Lagrangian's slopes along them.

        A slope is 0 if rounding could account for it, or the steps onto the rows and along the firmer directions.
        """
        weights = self._weights * np.r_[True, self._holding[: self._weights.size - 1]]
        sizes = np.c_[np.abs(onto), np.tile(self.gains[:, None], is_faint.size)] * self._units[:, None]
        both, firm, faint = np.c_[onto, directions], np.r_[False, ~is_faint], np.r_[False, is_faint]
        for left in reversed(range(1 + REFINEMENTS)):
            slopes, rounding, bends = self._functions.along(weights, self._at, both * self._units[:, None], sizes)
            own = bends.diagonal()[firm, None]
            shares = np.divide(bends[firm], own, out=np.zeros_like(bends[firm]), where=own != 0)
            if not (left and shares[:, faint].any()):
                break
            both[:, faint] -= both[:, firm] @ shares[:, faint]
        rounding = rounding + 2 * (np.abs(bends[0]) + (np.abs(slopes) + rounding)[firm] @ np.abs(shares))
        return both[:, 1:], Slopes(np.where(np.abs(slopes) > rounding, slopes, 0.0)[1:], rounding[1:], bends[1:, 1:])

    def _faint_step(self, directions: Array, is_faint: Mask, onto: Array, bends: Array) -> Array:
        """Along a valley. Its directions that are faint even beside the rest of it get a turn of their own."""
        step, left = np.zeros(onto.size), is_faint.copy()
        while left.any():
            curvatures, turned = np.linalg.eigh(bends[np.ix_(left, left)])
            directions[:, left] = directions[:, left] @ turned
            directions, (slopes, _, bends) = self._valley(directions, left, onto)
            is_firm = np.abs(curvatures) >= FAINT * np.abs(curvatures).max()
            least = np.abs(slopes * directions).max(axis=0)[left] / LONGEST_STEP + np.finfo(float).tiny
            step -= directions[:, left] @ (is_firm * slopes[left] / np.maximum(np.abs(curvatures), least))
            left[np.flatnonzero(left)[is_firm]] = False
        return step

    def _within_rows(self, more: Array, step: Array, ahead: Mask) -> Array:
        """As much of `more` as fits between the end of `step` and the rows `ahead`."""
        room, used = -(self._excess + self.normals @ step), self.normals @ more
        blocks = ahead & (room > 0) & (used > room)
        return more * np.min(room[blocks] / used[blocks], initial=1.0)


def _takes_force(normals: Array, directions: Array, pulls: Array) -> Mask:
    """Which of these rows stop the pulls along the directions, which are unit vectors."""
    along = normals @ directions / np.linalg.norm(normals, axis=1, keepdims=True)
    along[np.linalg.norm(along, axis=1) < PARALLEL] = 0.0
    if not along.any():
        return np.zeros(len(normals), dtype=bool)
    return scipy.optimize.nnls(along.T, -pulls / np.abs(pulls).max(), maxiter=100 * len(along))[0] > NO_FORCE


def curvatures_along(hessian: Array, gains: Array, normals: Array) -> tuple[Array, Array]:
    """The curvatures along the rows with these normals, from the least, and a column for the direction of each."""
    normals = normals * gains
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    free = gains[:, None] * (null_space(normals, PARALLEL) if len(normals) else np.eye(gains.size))
    curvatures, directions = np.linalg.eigh(free.T @ hessian @ free)
    return curvatures, free @ directions


def _multipliers(gradient: Array, normals: Array, equal: Mask, own: Array) -> Array:
    """Of those that balance the gradient best, the least. Rows that are all but parallel could balance anything."""
    if not len(normals):
        return np.zeros(0)
    stiffness, prices = shared_stiffness(own, normals)
    columns = (normals * prices[:, None] / stiffness).T
    lengths = np.linalg.norm(columns, axis=0)
    signed = np.hstack([columns, -columns[:, equal]]) / np.r_[lengths, lengths[equal]]
    count = signed.shape[1]
    ridge = np.vstack([signed, PARALLEL * np.eye(count)])
    found, opposed = np.split(
        scipy.optimize.nnls(ridge, np.r_[-gradient / stiffness, np.zeros(count)], maxiter=100 * count)[0],
        [len(normals)],
    )
    found[equal] -= opposed
    return found * prices / lengths


def _with_slopes(functions: Functions, x: Array) -> Array:
    """x, unless it is on a bound where a root or a logarithm has no slope."""
    return x if functions.domain.holds(x).all() else functions.inside(x)


class Landscape:
    """A program as it looks from x. `units` are the variables' own scales there."""

    def __init__(self, functions: Functions, x: Array) -> None:
        self.functions, self.problem = functions, functions.problem
        self.x, self.units = x, functions.own_scales(x)
        self._inequalities, self._equalities = slice(1, 1 + self.problem.b.size), slice(1 + self.problem.b.size, None)

    @cached_property
    def slopes(self) -> Array:
        """Typical ones, of each row along each variable."""
        return self.functions.typical_slopes(self.x, self.units)

    @cached_property
    def _steepest(self) -> Array:
        return np.where(self.slopes.any(axis=1), self.slopes.max(axis=1), 1.0)

    def _values(self, x: Array) -> Array:
        values = self.functions.values(x)
        return values if np.isfinite(values).all() else self.functions.values(self.functions.inside(x))

    def _jacobian(self, x: Array) -> Array:
        return self.functions.jacobian(_with_slopes(self.functions, x)) * self.units

    def violation(self, x: Array) -> Array:
        """For each row of x, about how far it is from meeting every row and bound. Slopes are those here."""
        lengths = np.fmax(np.abs(self._jacobian(self.x)).sum(axis=1), CONVERGED * self._steepest)
        with np.errstate(invalid="ignore"):  # on a pole, a value and its slope are both infinite
            values = self._values(x) / lengths
        beyond = np.maximum(self.problem.lower - x, x - self.problem.upper) / self.units
        parts = [values[:, self._inequalities], np.abs(values[:, self._equalities]), beyond]
        return np.hstack(parts).max(axis=1, initial=0.0)

    def _newton_path(self, x: Array) -> Iterator[tuple[Array, _Forces]]:
        """The end of each step from x, with the forces that led there. The last is NaN if a function has no value."""
        problem = self.problem
        for count in range(NEWTON_STEPS):
            forces = _Forces(self.functions, x, self.units, ACTIVE if count else NEARBY)
            if not forces.exist:
                yield np.full(x.size, np.nan), forces
                return
            moved = np.clip(x + self.units * forces.step, problem.lower, problem.upper)
            before, x = x, np.where(forces.on_lower, problem.lower, np.where(forces.on_upper, problem.upper, moved))
            yield x, forces
            if np.abs((x - before) / self.units).max() <= CONVERGED:
                return

    def _distance(self, x: Array) -> float:
        return float(np.abs((x - self.x) / self.units).max())

    def polished(self, reach: float) -> Array | None:
        """Where Newton's method goes from here, if that is within `reach`."""
        for x, _ in self._newton_path(self.x):
            if not self._distance(x) <= reach:
                return None
        return x

    def descent(self, x: Array, lower: Array, upper: Array, slope: float = 0.0) -> Array:
        """By SLSQP. `slope` is the objective's, if it is not the typical one."""
        units, gains = self.units, 1 / np.r_[slope or self._steepest[0], self._steepest[1:]]
        rows = [
            {
                "type": kind,
                "fun": lambda u, part=part: -(gains * self._values(u * units))[part],
                "jac": lambda u, part=part: -(gains[:, None] * self._jacobian(u * units))[part],
            }
            for kind, part in (("ineq", self._inequalities), ("eq", self._independent_equalities(x)))
            if gains[part].size
        ]
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = scipy.optimize.minimize(
                lambda u: np.nan_to_num(gains[0] * self._values(u * units)[0], nan=1e30),
                np.clip(x, lower, upper) / units,
                jac=lambda u: gains[0] * self._jacobian(u * units)[0],
                method="SLSQP",
                bounds=scipy.optimize.Bounds(lower / units, upper / units),
                constraints=rows,
                options={"maxiter": DESCENT_STEPS, "ftol": 1e-15},
            )
        return np.clip(found.x * units, lower, upper) if np.all(np.abs(found.x) < INFINITE / units) else x

    def _independent_equalities(self, x: Array) -> list[int]:
        """SLSQP stops at a row that repeats others. The conditions are still checked on all of them."""
        jacobian = np.nan_to_num(self._jacobian(x) / self._steepest[:, None], posinf=0.0, neginf=0.0)
        rows, kept = list(range(len(jacobian))[self._equalities]), list[int]()
        if not rows or np.linalg.matrix_rank(jacobian[rows], tol=ACTIVE) == len(rows):
            return rows
        for row in rows:
            if np.linalg.matrix_rank(jacobian[[*kept, row]], tol=ACTIVE) > len(kept):
                kept.append(row)
        return kept

    def point(self) -> Point:
        return Point(self.x, float(self._values(self.x)[0]), self._kind(), self)

    def _kind(self) -> str:
        x, units = self.x, self.units
        forces = _Forces(self.functions, x, units, ACTIVE)
        if not (forces.exist and self._is_feasible(x)):
            return "none"
        # The step must be short too, or this is only a gentle slope.
        if not (forces.is_balanced and np.abs(forces.step).max() <= STATIONARY):
            return "none"
        # Just short of an inflection the curvature is positive too, but far less than it is nearby.
        nudge = NEARBY * units * np.random.default_rng(0).choice([-1.0, 1.0], x.size)
        nearby = [self.functions.inside(x + nudge), self.functions.inside(x - nudge)]
        bends = np.max([np.abs(forces.hessian_at(each)).sum(axis=1) for each in nearby], axis=0)
        stiffness = shared_stiffness(np.maximum(forces.own, bends), forces.normals[forces.firm])[0]
        curvatures, directions = curvatures_along(forces.hessian, stiffness**-0.5, forces.normals[forces.firm])
        # A row that all but loses its slope here hides its shape.
        firm = 1 + np.flatnonzero(forces.firm[: len(self.slopes) - 1])
        slopes = np.abs([self._jacobian(each)[firm] for each in (x, *nearby)]).max(axis=2)
        if np.all(curvatures > FLAT) and not np.any(slopes[0] < FLAT * slopes[1:]):
            return "strict"
        if self.functions.is_on_a_plateau(x) and not np.all(curvatures > FLAT):
            return "none"
        if self._slides_away(directions[:, curvatures <= FLAT]):
            return "saddle"
        if self.functions.is_convex:
            return "flat"
        return "saddle" if self._has_lower_neighbour(directions.T[:1], stiffness.min()) else "flat"

    def _is_feasible(self, x: Array) -> bool:
        return bool(self.violation(x[None])[0] <= FEASIBLE)

    def _slides_away(self, valley: Array) -> bool:
        """Whether, after a nudge along these directions, forces too faint for a descent to see lead out of reach."""
        mixed = valley @ np.random.default_rng(0).uniform(-1, 1, valley.shape[1])
        nudges = [*valley.T[:1], mixed] if valley.shape[1] > 1 else [*valley.T]
        for nudge in (way * each / np.abs(each).max() for each in nudges for way in (1, -1)):
            start, slides = np.clip(self.x + NEARBY * self.units * nudge, self.problem.lower, self.problem.upper), False
            for x, forces in self._newton_path(start):
                slides |= forces.exist and forces.is_balanced and np.abs(forces.step).max() > STATIONARY
                if self._distance(x) > NEIGHBOURHOOD:
                    if slides:
                        return True
                    break
        return False

    def _has_lower_neighbour(self, weakest: Array, stiffness: float) -> bool:
        """Second derivatives cannot tell x^4 from x^3, nor which way a bound with no multiplier lets x go."""
        x, reach = self.x, NEIGHBOURHOOD * self.units
        lower, upper = np.maximum(self.problem.lower, x - reach), np.minimum(self.problem.upper, x + reach)
        here, pull = self._values(x)[0], np.abs(self._jacobian(x)[0]).sum()
        nudges = np.vstack([weakest, np.random.default_rng(0).uniform(-1, 1, (RANDOM_NUDGES, x.size))])
        for nudge in (*nudges, *-nudges):
            start = np.clip(x + reach * nudge / np.abs(nudge).max() / 2, lower, upper)
            slope = float(np.nan_to_num(np.abs(self._jacobian(start)[0]).max()))
            for other in (start, self.descent(start, lower, upper, slope)):
                # Either point may owe some of its value to being just outside a row.
                excuse = 10 * pull * sum(self.violation(np.array([x, other])))
                noise = LOWER * stiffness + excuse + 1e-14 * abs(here)
                if self._is_feasible(other) and self._values(other)[0] < here - noise:
                    return True
        return False


# A run that ends this near a strict minimum already found is checked against it. That spares a study its descents.
SAME_MINIMUM = 0.03
# Another point is better if it gains this share of the objective, which is the ideal level's tolerance.
BETTER = 1e-3
# An objective below this share of its change over the scale of x is 0, as far as the descent can tell.
CANCELLED = 1e-6
# A variable that has gone this many times its own size from the start has run away.
RUNAWAY = 100


class NlpChecker(Checker):
    kind = "nlp"
    needs = ("x",)
    outcome = "optimal"
    problem: NonlinearProgram

    def __init__(self, problem: NonlinearProgram, system: System) -> None:
        super().__init__(problem, system)
        self._functions = Functions(problem)
        self._is_convex = self._functions.is_convex
        self._strict: list[Point] = []
        self._latest: tuple[Array, Point] | None = None  # the last end that was judged, which the remarks are about
        self._optimum = "maximum" if problem.maximize else "minimum"
        self.target = "the optimum" if self._is_convex else f"a local {self._optimum}"  # type: ignore[misc]

    @cached_property
    def _rival(self) -> Point:
        """The second opinion: a solver from the same start."""
        return descend(self._functions, self.problem.start)

    def _beside(self, readings: Readings) -> Point:
        x = readings.outputs["x"][-1].ravel()
        if self._latest is None or not np.array_equal(x, self._latest[0]):
            self._latest = x, self._found_from(x)
        return self._latest[1]

    def _found_from(self, x: Array) -> Point:
        if not np.all(np.abs(x) < INFINITE):
            return Point(self.problem.start, np.nan, "none", Landscape(self._functions, self.problem.start))
        for known in self._strict:
            if self._distance(x[None], known)[0] <= SAME_MINIMUM:
                return known
        point = descend(self._functions, x)
        if point.kind == "strict":
            self._strict.append(point)
        return point

    def _distance(self, x: Array, point: Point) -> Array:
        return np.abs((x - point.x) / point.landscape.units).max(axis=1)

    def _violation(self, x: Array, point: Point) -> Array:
        """A row with no slope at the minimum overstates how far off x is. The minimum itself meets every row."""
        violation = point.landscape.violation(x)
        return np.fmin(violation, self._distance(x, point)) if point.is_minimum else violation

    def _value(self, x: Array) -> Array:
        """A circuit may rest a hair outside a bound, where the objective has no value."""
        functions = self._functions
        values = functions.values(x)[:, 0]
        return np.where(np.isfinite(values), values, functions.values(functions.inside(x))[:, 0])

    def _objective_scale(self, point: Point) -> float:
        """The objective itself, unless it is 0, or is mostly a constant."""
        change = point.landscape.slopes[0].max() or 1.0
        return min(abs(point.value), 1e3 * change) if abs(point.value) > CANCELLED * change else change

    def errors(self, readings: Readings) -> dict[str, Array]:
        x, point = readings.outputs["x"].reshape(-1, self.problem.n), self._beside(readings)
        if not point.is_minimum:  # there is nothing to be near, so the answer is wholly wrong
            return {"solution_error": np.ones(len(x)), "x_error": np.ones(len(x))}
        gap = np.abs(self._value(x) - point.value) / self._objective_scale(point)
        return {"solution_error": np.maximum(gap, self._violation(x, point)), "x_error": self._distance(x, point)}

    def answer(self, near: Readings | None = None) -> dict[str, Array]:
        point = self._rival if near is None else self._beside(near)
        return {"x": point.x} if point.is_minimum else {}

    def own_scales(self) -> dict[str, Array]:
        return {"x": self._rival.landscape.units}

    def solution(self, final: Readings) -> Array:
        return final.outputs["x"][0].ravel()

    def objective(self, final: Readings) -> float:
        return self.problem.sign * float(self._value(self.solution(final)[None])[0])

    def details(self, final: Readings) -> dict[str, Any]:
        point = self._beside(final)
        reach = "global" if self._is_convex else "local"
        is_there = max(errors[0] for errors in self.errors(final).values()) <= SAME_MINIMUM
        found: dict[str, Any] = {"optimality": "saddle" if point.kind == "saddle" else reach if is_there else "none"}
        found["violation"] = float(self._violation(self.solution(final)[None], point)[0])
        if self._is_beaten(point):
            found |= {"better_objective": self.problem.sign * self._rival.value, "better_solution": self._rival.x}
        return found

    def _is_beaten(self, point: Point) -> bool:
        if self._rival.kind == "none":
            return False
        return point.kind == "none" or self._rival.value < point.value - BETTER * self._objective_scale(point)

    def _culprits(self, x: Array) -> list[str]:
        """The variables of a function that has no value at x, or else of the row that x misses most, or a runaway."""
        problem, functions = self.problem, self._functions
        with np.errstate(all="ignore"):
            if at_fault := functions.domain.variables_at_fault(functions.inside(x)):
                return [f"A logarithm, root or quotient is undefined at {problem.stated(x, at_fault)}. Add a bound."]
            excess, slopes = functions.values(x)[1:], np.abs(functions.jacobian(x)[1:])
            excess[problem.b.size :] = np.abs(excess[problem.b.size :])
            misses = np.nan_to_num(excess / (slopes @ functions.own_scales(x)))
        if misses.max(initial=0.0) > SAME_MINIMUM:
            row = 1 + int(misses.argmax())
            return [f"The run misses {problem.row_labels[row]}, at {problem.stated(x, functions.variables_of(row))}."]
        travelled = np.abs(x - problem.start) / np.maximum(functions.units, np.abs(problem.start))
        if travelled.max() > RUNAWAY:
            return [f"The run has gone as far as {problem.stated(x, [travelled.argmax()])}."]
        return []

    def remarks(self) -> list[str]:
        if self._latest is None:
            return []
        point, remarks = self._latest[1], []
        if point.kind == "saddle":
            remarks.append(
                f"The run ends at or near a stationary point that is no {self._optimum}, such as a saddle: there are "
                "better points beside it. Give another start."
            )
        elif point.kind == "none":
            remarks.append(
                "No point near the end of the run meets the optimality conditions. The problem may be infeasible or "
                "unbounded; if not, try another start or a larger rho."
            )
            remarks += self._culprits(self._latest[0])
        elif (errors := np.abs(self._latest[0] - point.x) / point.landscape.units).max() > SAME_MINIMUM:
            j = errors.argmax()
            remarks.append(
                f"{self.problem.labels[j]} ends at {self._latest[0][j]:.6g}, but is {point.x[j]:.6g} at {self.target}."
                + " The objective is all but flat there, so the circuit hardly moves." * (point.kind == "flat")
            )
        if self._is_beaten(point):
            remarks.append(
                "From the same start, the solver SLSQP found a better point, with the objective "
                f"{self.problem.sign * self._rival.value:.6g}."
            )
        return remarks

"""Convex programs, checked by cost and violation, by x where it is unique, and by each variable on its own scale."""

import numpy as np
from scipy import linalg

from neurospice.analysis.readings import Readings
from neurospice.analysis.reference.base import Checker
from neurospice.analysis.reference.solvers import ROUNDING
from neurospice.circuits.convex_program import ConvexProgram, Form, Law
from neurospice.circuits.ir.system import System
from neurospice.common.arrays import Array

# An optimum below this share of its typical size is 0, as far as the exact solver can tell.
VANISHED = 1e-6
# Nor can it tell a change below this share of the optimum, in a sum whose terms may all vanish.
UNRESOLVED = 1e-4
# A row within this share of its terms of its limit may hold the optimum.
ACTIVE = 1e-3
# This far off on its own scale, a variable is not at its optimum at any tolerance.
FAR_OFF = 0.03
# Along a flat valley the exact solver may be off by the first share of a scale. It is no guide at all to a variable
# that costs less than the second share of the dearest.
VAGUE, CHEAP = 0.01, 1e-3


class _Variables:
    """The model's own variables at the optimum. Beside the largest, an error in a small or cheap one would not show."""

    def __init__(self, problem: ConvexProgram, best: Array, size: float) -> None:
        self._problem, self._best, self._size = problem, best, size
        x = np.r_[best, np.full(problem.lower.size - problem.n, size)]  # the helpers' values are not known
        self._part = problem.parts(x)[0]
        rows, cones = problem.inequalities, problem.cones
        near = rows.at(self._part) > -ACTIVE * self._terms(rows) - UNRESOLVED * size * self._reach(rows).sum(axis=1)
        active = [rows.rows(near | self._reach(rows)[:, problem.n :].any(axis=1)), problem.equalities, *cones]
        self._is_free = np.vstack([self._reach(form) for form in active]).sum(axis=0) == 0

        changes = [self._least_change(term.argument, term.law) for term in problem.terms.values()]
        changes += [self._least_change(form.rows([k])) for form in active[:2] for k in range(form.offset.size)]
        self.scales = np.maximum(np.abs(x), np.min([np.full(x.size, size), *changes], axis=0))
        # The cost's slope along each variable, a scale away from the optimum on its gentler side.
        steps = np.diag(self.scales)
        around = np.clip(x[:, None] + np.hstack([steps, -steps]), problem.lower[:, None], problem.upper[:, None])
        slopes = np.abs([half.diagonal() for half in np.hsplit(self._slopes(around), 2)])
        self._usual_slopes = np.fmin(*np.where(slopes > 0, slopes, np.nan)) + problem.threshold
        # The exact solver is itself blind to a variable that costs far less than the rest.
        self._is_missed = self._pushes(x[:, None]) > FAR_OFF
        self._pinned = self._pinned_directions()

    def _pinned_directions(self) -> Array:
        """An orthonormal basis, on the variables' scales, of the moves that no optimum makes.

        Those change an equality, or the argument of a curved term of the cost, however faint that term is.
        """
        problem, costs = self._problem, np.nan_to_num(self._usual_slopes * self.scales)
        forms = [problem.equalities]
        for k, weights in problem.cost.blocks.items():
            if k and (term := problem.terms[k]).law.is_strict:
                forms.append(term.argument.rows(np.resize(weights[0] != 0, term.argument.offset.size)))
        plain = (form for form in forms if not any(block.any() for k, block in form.blocks.items() if k))
        rows = np.vstack([np.zeros(costs.size), *(form.blocks[0] for form in plain)]) * self.scales
        is_unknown = (costs < CHEAP * costs.max()) | (np.arange(costs.size) >= problem.n)
        rows = rows[rows.any(axis=1) & ~rows[:, is_unknown].any(axis=1), : problem.n]
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return linalg.orth(rows.T, ROUNDING) if len(rows) else rows.T

    def _terms(self, form: Form) -> Array:
        """The sum of their sizes, in each row."""
        return np.abs(form.offset) + sum(np.abs(block) @ np.abs(self._part(k)) for k, block in form.blocks.items())

    def _reach(self, form: Form) -> Array:
        """Each row's typical slopes, which are 0 only along the variables that it does not hold."""
        return self._problem.sizes(form)[0]

    def _least_change(self, form: Form, law: Law | None = None) -> Array:
        """In each variable, that is as large as the terms on either side of each of these rows that holds it."""
        weights, is_pure = np.abs(form.blocks[0]), law is not None and law.is_pure
        changes = (self._terms(form) / 2 + is_pure)[:, None] / weights
        has_size = (form.offset != 0) | is_pure
        is_sum = (np.count_nonzero(weights, axis=1) > 1) | (law is not None and law.has_pole)
        counts = (weights > 0) & (has_size[:, None] | is_sum[:, None] & (changes > UNRESOLVED * self._size))
        return np.where(counts.any(axis=0), changes.max(axis=0, where=counts, initial=0.0), np.inf)

    def _slopes(self, x: Array) -> Array:
        problem = self._problem
        return np.broadcast_to(problem.pull(problem.parts(x, columns=True)[1], problem.p, [], columns=True), x.shape)

    def _pushes(self, x: Array) -> Array:
        """How far the cost would move each entry of each column, were there no rows. It is 0 at any optimum."""
        problem, gains = self._problem, np.nan_to_num(self.scales / self._usual_slopes)[:, None]
        moved, kinks = x - gains * self._slopes(x), gains * problem.threshold[:, None]
        moved = np.clip(moved - np.clip(moved, -kinks, kinks), problem.lower[:, None], problem.upper[:, None])
        return np.abs(moved - x) / self.scales[:, None]

    def errors(self, x: Array, is_unique: bool) -> Array:
        """For each entry of each column. Where no row holds a variable, only a push makes a distance an error."""
        n, scales = self._problem.n, self.scales[: self._problem.n, None]
        distances = np.abs(x[:n] - self._best[:, None]) / scales
        free = np.fmin(self._pushes(x)[:n], np.where(self._is_missed[:n], np.inf, distances))
        held = np.maximum(distances - VANISHED * self._size / scales, 0.0) * is_unique
        pinned = np.abs(self._pinned @ (self._pinned.T @ ((x[:n] - self._best[:, None]) / scales))) - VAGUE
        return np.maximum(np.where(self._is_free[:n, None], free, held), pinned)


class ConvexChecker(Checker):
    kind = "convex"
    needs = ("x",)
    target = "the optimum"
    problem: ConvexProgram

    def __init__(self, problem: ConvexProgram, system: System) -> None:
        super().__init__(problem, system)
        self._optimum = problem.exact(problem.p)
        self.outcome, self.checks_outputs = self._optimum.outcome, self._optimum.is_unique
        largest = 0.0 if self._optimum.x is None else np.abs(self._optimum.x).max()
        self._size = largest if largest > VANISHED * problem.typical_size() else problem.typical_size()
        self._latest: Readings | None = None  # the last end that was judged, which the remarks are about
        if self._optimum.x is not None:
            with np.errstate(all="ignore"):
                self._each = _Variables(problem, self._optimum.x, self._size)

    def answer(self, near: Readings | None = None) -> dict[str, Array]:
        return {} if self._optimum.x is None else {"x": self._optimum.x}

    def own_scales(self) -> dict[str, Array]:
        return {"x": np.full(self.problem.n, self._size)}

    def solution(self, final: Readings) -> Array:
        return final.outputs["x"][0]

    def objective(self, final: Readings) -> float:
        return self.problem.sign * float(self._cost(_variables(final))[0][0])

    def errors(self, readings: Readings) -> dict[str, Array]:
        best, x = self._optimum, _variables(readings)
        if best.x is None:
            return {}
        with np.errstate(all="ignore"):
            cost, terms = self._cost(x)
            # Where the optimal cost is 0, its terms vanish too, and give no scale.
            typical = self.problem.stiffness().min() * self._size**2
            scale = terms if abs(best.cost - self.problem.cost.offset[0]) > VANISHED * typical else typical
            off = [np.abs(cost - best.cost) / scale, self._violation(x), *self._each.errors(x, best.is_unique)]
        errors, self._latest = {"solution_error": np.max(off, axis=0)}, readings.at(-1)
        if best.is_unique:
            errors["x_error"] = np.abs(readings.outputs["x"] - best.x).max(axis=1) / self._size
        return errors

    def remarks(self) -> list[str]:
        best = self._optimum
        if self._latest is None or best.x is None:
            return []
        x = _variables(self._latest)
        with np.errstate(all="ignore"):
            errors = self._each.errors(x, best.is_unique)[:, 0]
        j = int(errors.argmax())
        remark = f"{self.problem.labels[j]} ends at {x[j, 0]:.6g}, which is far from its optimum."
        return [remark] if errors[j] > FAR_OFF else []

    def _cost(self, x: Array) -> tuple[Array, Array]:
        """For each column of x, the cost and the sum of the sizes of its terms."""
        problem, part = self.problem, self.problem.parts(x, columns=True)[0]
        own, kinks = x[: problem.n], problem.threshold @ np.abs(x)
        terms = sum(np.abs(block[0]) @ np.abs(part(k)) for k, block in problem.cost.blocks.items())
        cost = problem.cost.at(part, columns=True)[0] + problem.p @ own + kinks
        return cost, terms + np.abs(problem.p) @ np.abs(own) + kinks

    def _violation(self, x: Array) -> Array:
        """About how far each column of x lies outside the constraints, on the variables' own scales."""
        problem, part = self.problem, self.problem.parts(x, columns=True)[0]
        scales = self._each.scales
        distances = [np.maximum(problem.lower[:, None] - x, x - problem.upper[:, None]) / scales[:, None]]
        for form in (problem.inequalities, problem.equalities, *problem.cones):
            rows, slopes = form.at(part, columns=True), np.linalg.norm(problem.sizes(form)[0] * scales, axis=1)
            if form is problem.equalities:
                rows = np.abs(rows)
            elif form is not problem.inequalities:
                rows, slopes = np.linalg.norm(rows[1:], axis=0) - rows[:1], slopes.max(keepdims=True)
            distances.append(rows / np.where(slopes > 0, slopes, self._size)[:, None])
        return np.vstack(distances).max(axis=0, initial=0.0)


def _variables(readings: Readings) -> Array:
    """With the helpers, and a column for each sample."""
    return np.hstack(list(readings.outputs.values())).T

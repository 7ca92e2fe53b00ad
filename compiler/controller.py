"""Chooses what a whole controller's loop needs: the limits that its law keeps, and the speed of its observer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from neurospice.analysis.closed_loop import IDEAL_PERIOD, Course
from neurospice.analysis.loop_run import linearised, run_whole, stand_in_for
from neurospice.analysis.loop_specification import FIGURES, Figures, LoopSpecification, law_of
from neurospice.analysis.loop_trial import Plant, at_corner, corner_signs, switched_trial, the_model, trial
from neurospice.circuits.controller import QUICKEST_OBSERVER, Controller
from neurospice.circuits.design import Design, write_design
from neurospice.common.arrays import Array
from neurospice.compiler.ranges import SEARCH_SEED
from neurospice.netlist_gen.continuous_loop import ContinuousBench
from neurospice.netlist_gen.ideal import IdealCircuit
from neurospice.netlist_gen.loop import LinearPlant
from neurospice.sim.continuous_loop import LoopEquations

# A law is compared with the exact one from this many starts in the ranges. Its loop may cost this share more, and may
# pass a limit by this share of what is allowed.
STARTS, MORE_COST, MORE_VIOLATION = 16, 0.25, 0.1
# The ideal controller should use at most these shares of what is allowed, which leaves the rest for real parts.
MARGINS = Figures(steady_error=0.5, violation=0.5, overshoot=0.75, recovery_time=0.75)
# An observer is made quicker until the loop has this phase margin on every plant, in degrees.
PHASE_MARGIN = 30.0
# The slowest observer that is tried takes this share of the recovery time, and on a board at most these seconds.
SLOWEST_SHARE, SLOWEST_ON_BOARD = 0.125, 4.0
# An observer must average the ripple of a PWM, and so takes at least this many of its periods.
PWM_PERIODS = 2.0
# A quicker observer that takes less than this share off the worst figure is not worth its noise and its errors.
WORTHWHILE = 0.05
# No plant is the hardest for a figure that stays below this share of what is allowed.
NOTICEABLE = 0.01
# The search for the observer is repeated at most so often with more corners.
MOST_ROUNDS = 4

Choice = tuple[int, tuple[float, ...]]  # the law's steps, and the observer's times


@dataclass(frozen=True, eq=False)
class Tuned:
    """`benches` are the trials of the model, the user's plants and the hardest others. `figures` are the worst."""

    design: Design
    specification: LoopSpecification
    benches: Sequence[ContinuousBench]  # the hardest first, and last any with a PWM
    figures: Figures
    phase_margin: float  # the least on those benches, in degrees
    tau_is_stated: bool
    plants: Sequence[Plant]  # the user's

    @property
    def shortfall(self) -> float:
        """At most 1 for a loop that keeps its margins."""
        if not self.phase_margin:
            return np.inf
        return max(*np.divide(self.figures, MARGINS), min(PHASE_MARGIN / self.phase_margin, 1 / max(MARGINS)))

    @property
    def controller(self) -> Controller:
        return self.specification.controller


class Tuner:
    """Runs ideal controllers through the trials of the model, the user's plants and the corners of the mismatch.

    It searches on few of them, and adds those corners on which its choice proves to do worst.
    """

    def __init__(self, design: Design, plants: Sequence[Plant] = (), kept: Choice | None = None) -> None:
        """The `kept` choice is that of a board that exists."""
        assert isinstance(design.problem, Controller)
        self.design, self.controller, self._kept = design, design.problem, kept
        named = [plant.state_names for plant in plants if not isinstance(plant, LinearPlant)]
        if named and not self.controller.mpc.state_names:
            self.controller = self.controller.with_state_names(named[0])
        self.specification = specification = LoopSpecification(self.controller)
        self.plants = [with_stand_in(design, specification, plant) for plant in plants]
        self._own = [trial(specification, plant) for plant in (the_model(self.controller), *self.plants)]
        self._corners: list[ContinuousBench] = []
        self._corner = cache(lambda signs: trial(specification, at_corner(self.controller, signs)))
        self._candidate, self._figures = cache(self._written), cache(self._measured)

    def best(self) -> Tuned:
        """The smallest law that is as good as the exact one, and the slowest observer that leaves a margin."""
        found = []
        for steps in self._kept[:1] if self._kept else self._laws():
            found.append(self._on_all_corners(steps))
            if found[-1].figures.violation <= 1 or not found[-1].phase_margin:  # all laws are alike at rest
                break
        is_better = found[-1].shortfall < (1 - WORTHWHILE) * found[0].shortfall
        return self._with_pwm(found[-1] if is_better else found[0])

    def without_solver(self) -> Tuned | None:
        """If such a law exists and is as good as the exact one, but for passing a limit by all that is allowed."""
        is_free = self.design.settings.parameters["steps"] is None and not self.controller.steps
        if is_free and self._is_as_good(0, 1.0):
            return self._with_pwm(self._on_all_corners(0))
        return None

    def _with_pwm(self, tuned: Tuned) -> Tuned:
        return replace(tuned, benches=[*tuned.benches, *switched_trial(self.specification)])

    def _on_all_corners(self, steps: int) -> Tuned:
        for _ in range(MOST_ROUNDS):
            hoped = self._with_observer(steps)
            choice = steps, tuple(hoped.controller.observer_times)
            hardest = self._hardest_corners(choice)
            self._corners += [bench for bench in hardest if bench not in self._corners]
            found = self._tried(choice, hardest)
            if found.shortfall <= max(1, (1 + WORTHWHILE) * hoped.shortfall):
                break
        return found

    def _hardest_corners(self, choice: Choice) -> list[ContinuousBench]:
        """For each figure and the phase margin. Where corners were left out, it climbs one sign at a time."""
        corners, hardest = [tuple(row) for row in corner_signs(self.controller).tolist()], []
        for k in range(len(FIGURES) + 1) if corners else ():

            def share(signs: tuple[int, ...], k: int = k) -> float:
                figures, phase = self._figures(choice, self._corner(signs))
                return (*figures, PHASE_MARGIN / phase if phase else np.inf)[k]

            signs = max(corners, key=share)
            if share(signs) > NOTICEABLE:
                for place in range(len(signs)):
                    signs = max(signs, (*signs[:place], -signs[place], *signs[place + 1 :]), key=share)
                hardest.append(self._corner(signs))
        return list(dict.fromkeys(hardest))

    def _laws(self) -> list[int]:
        """The fewest steps of limits that will do with every state known, and then all of them."""
        controller, asked = self.controller, self.design.settings.parameters["steps"]
        horizon = controller.mpc.horizon
        if asked is not None:
            return [controller.steps]
        if not controller.core.condensed.limits:
            return [0]
        choices = [0] * (not controller.steps) + [2**k for k in range(horizon.bit_length()) if 2**k < horizon]
        return [*[steps for steps in choices if self._is_as_good(steps, MORE_VIOLATION)][:1], horizon]

    @cached_property
    def _starts(self) -> list[tuple[Array, Course]]:
        """Set points, and the exact loops that reach them."""
        controller, specification, random = self.controller, self.specification, np.random.default_rng(SEARCH_SEED)
        points = [(specification.start, controller.mpc.setpoint)]
        for k in range(STARTS):
            points.append((random.uniform(*controller.box), specification.setpoints[k % len(specification.setpoints)]))
        loops = [(goal, specification.sampled(specification.exact_policy, x, goal)) for x, goal in points]
        return [(setpoint, course) for setpoint, course in loops if specification.arrives(course, setpoint)]

    def _is_as_good(self, steps: int, violation: float) -> bool:
        policy, mpc = law_of(self.controller.tuned(steps, self.controller.observer_times)), self.controller.mpc
        slack = violation * self.controller.allowed_violation()
        for setpoint, exact in self._starts:
            own = self.specification.sampled(policy, exact.x[0], setpoint, len(exact.u))
            y, target = own.x[1:] @ mpc.C.T, np.r_[exact.x[0], setpoint, mpc.disturbance, mpc.u_previous]
            if len(own.u) < len(exact.u) or np.any((y < mpc.y_lower - slack[0]) | (y > mpc.y_upper + slack[1])):
                return False
            costs = [course.cost(mpc, mpc.condensed.target @ target, mpc.u_previous) for course in (own, exact)]
            if costs[0] > (1 + MORE_COST) * costs[1]:
                return False
        return True

    def _with_observer(self, steps: int) -> Tuned:
        """Halves the times of the estimates that a missed figure depends on, from the slowest down. A slow observer
        passes on less noise, and its terms cancel less.
        """
        controller, mpc = self.controller, self.controller.mpc
        if mpc.observer_time is not None or not controller.observer.size:
            return self.tried(steps, tuple(controller.observer_times))
        if self._kept and len(self._kept[1]) == controller.observer.size:
            return self.tried(*self._kept)
        least, most = self._least_time(), SLOWEST_SHARE * self.specification.recovery_time
        most = min(most, SLOWEST_ON_BOARD) if self.design.settings.real_parts else most
        slowest = least * 2.0 ** max(int(np.log2(most / least)), 0)
        times = np.full(controller.observer.size, slowest)
        guards = controller.observer.drives(mpc.C[np.isfinite(controller.allowed_violation()).any(axis=0)])
        best = latest = self.tried(steps, tuple(times))
        while latest.shortfall > 1 and times.max() > least:
            for_limits = latest.figures.violation > MARGINS.violation and np.isfinite(latest.figures.worst)
            slow = guards & (times > least)
            times = np.where(slow if for_limits and slow.any() else times == times.max(), times / 2, times)
            latest = self.tried(steps, tuple(times))
            if latest.shortfall <= max(1, (1 - WORTHWHILE) * best.shortfall):
                best = latest
        while best.shortfall > 1:  # an overshoot may need one estimate slow and another quick
            others = [each for each in self.neighbours(best, 2.0) if each.controller.observer_times.max() <= slowest]
            latest = min(others, key=lambda each: each.shortfall, default=best)
            if not latest.shortfall < (1 - WORTHWHILE) * best.shortfall:
                break
            best = latest
        for k in range(times.size) if best.shortfall <= 1 else ():  # each may have been halved for another's sake
            while (times := best.controller.observer_times * (1 + np.eye(times.size)[k]))[k] <= slowest:
                if (latest := self.tried(steps, tuple(times))).shortfall > 1:
                    break
                best = latest
        return best

    def _least_time(self) -> float:
        mpc = self.controller.mpc
        return max(QUICKEST_OBSERVER * mpc.dt, PWM_PERIODS / mpc.pwm if mpc.pwm else 0.0)

    def neighbours(self, tuned: Tuned, factor: float) -> list[Tuned]:
        """With one estimate slower or quicker by this factor, unless the user has stated their times."""
        steps, times = tuned.controller.steps, tuned.controller.observer_times
        powers = (
            np.vstack([np.eye(times.size), -np.eye(times.size)]) if self.controller.mpc.observer_time is None else ()
        )
        others = (times * factor**each for each in powers)
        return [self.tried(steps, tuple(each)) for each in others if each.min() >= self._least_time()]

    def tried(self, steps: int, times: tuple[float, ...]) -> Tuned:
        return self._tried((steps, times), self._corners)

    def _tried(self, choice: Choice, corners: Sequence[ContinuousBench]) -> Tuned:
        design, equations = self._candidate(choice)
        found = {bench: self._figures(choice, bench) for bench in (*self._own, *corners)}
        benches = sorted(found, key=lambda bench: -found[bench][0].worst)
        figures, phases = zip(*found.values(), strict=True)
        specification, tau_is_stated = self.specification.of(equations.model.controller), bool(self.design.settings.tau)
        return Tuned(design, specification, benches, Figures.over(figures), min(phases), tau_is_stated, self.plants)

    def _written(self, choice: Choice) -> tuple[Design, LoopEquations]:
        controller, settings = self.controller.tuned(choice[0], np.array(choice[1])), self.design.settings
        design = write_design(self.design.net, controller, replace(settings, tau=settings.tau or ideal_tau(controller)))
        return design, LoopEquations(ideal_circuit(design, controller)[1], controller)

    def _measured(self, choice: Choice, bench: ContinuousBench) -> tuple[Figures, float]:
        """With the phase margin."""
        if not bench.linear:
            return Figures(), np.inf
        equations = self._candidate(choice)[1]
        figures = self.specification.measure(bench, equations.run(bench))
        return figures, linearised(equations, bench).margins(with_gains=False).phase if figures.worst < np.inf else 0.0


def with_stand_in(design: Design, specification: LoopSpecification, plant: Plant) -> Plant:
    """A subcircuit with loads that come and go has none."""
    if isinstance(plant, LinearPlant) or plant.events:
        return plant
    design, circuit = ideal_circuit(design, specification.controller)
    run = run_whole(design, specification, circuit, trial(specification, plant), "ngspice")
    return replace(plant, stand_in=stand_in_for(run))


def ideal_circuit(design: Design, controller: Controller) -> tuple[Design, IdealCircuit]:
    """What the design's settings make of this controller with no real parts, which would have a tau of their own."""
    settings = design.settings
    tau = settings.tau if settings.tau and not settings.real_parts else ideal_tau(controller)
    ideal = write_design(design.net, controller, replace(settings, tau=tau, real_parts=False))
    return ideal, IdealCircuit(ideal.system, tau)


def ideal_tau(controller: Controller) -> float:
    """A law with no solver has no use for it."""
    return controller.dt / IDEAL_PERIOD if controller.steps else controller.dt

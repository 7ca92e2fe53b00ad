"""What a whole controller's loop must do, and how nearly one run does it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from neurospice.analysis.closed_loop import Course
from neurospice.analysis.limit_cycles import is_shaken, lasting_swings
from neurospice.circuits.controller import Controller
from neurospice.circuits.controller_net import NearestLaw
from neurospice.circuits.ir.stimulus import Drive
from neurospice.circuits.problems.condensed import Condensed
from neurospice.circuits.reductions.mpc.regions import Solver
from neurospice.common.arrays import Array
from neurospice.common.units import name_and_unit, seconds
from neurospice.netlist_gen.continuous_loop import ContinuousBench
from neurospice.sim.continuous_loop import ContinuousTrace

# The usual steady error. With offset_free it is a share of the set point, but at least the second share of the
# output's span. Without, it is the third share of that span.
OF_SETPOINT, OF_SPAN, WITH_OFFSET = 0.005, 0.002, 0.03
# An output has recovered once it stays within this share of its span, or within twice its steady error.
BAND = 0.01
# Usually a loop may overshoot by this share of a step more than the exact MPC on its model, and take so many times as
# long. That time counts as at least a few samples, and as many if the exact loop never arrives.
MORE_OVERSHOOT, SLOWER, FEWEST_SAMPLES, MOST_SAMPLES = 0.25, 3.0, 10, 3000
# A loop is at rest for this last share of the time between two changes.
RESTING_SHARE = 0.1
# Times outside the band count as one if they are less than this share of the recovery time apart.
SAME_EXCURSION = 0.25
# A state that is this many spans outside its range is lost.
LOST = 10.0
# A move that keeps swinging by this share of its span is not at rest. A limit cycle takes it to a limit.
MOVE_SWING = 0.05
# A loop that is never at rest counts as taking at least so many recovery times, which is what a trial gives it.
NEVER = 1.5

FIGURES = ("steady_error", "violation", "overshoot", "recovery_time")
Stretch = tuple[float, float, slice]  # its start and end in seconds, and its samples

Policy = Callable[[Array], Array | None]  # from the core's inputs to a move, if there is one


class Figures(NamedTuple):
    """Each as a share of what is allowed. All are infinite for a loop that is lost."""

    steady_error: float = 0.0
    violation: float = 0.0
    overshoot: float = 0.0
    recovery_time: float = 0.0

    @property
    def worst(self) -> float:
        return max(self)

    @classmethod
    def over(cls, runs: Sequence["Figures"]) -> "Figures":
        return cls(*np.max([cls(), *runs], axis=0).tolist())


class Swing(NamedTuple):
    """Of a loop that does not come to rest: the signal, its size from peak to peak, and for how long it was watched."""

    label: str
    size: float
    seconds: float


@dataclass(frozen=True, eq=False)
class LoopSpecification:
    """The tracked outputs are H x if there is a set point, and otherwise the states."""

    controller: Controller

    def of(self, tuned: Controller) -> "LoopSpecification":
        """The same for the controller with another law or observer, which change nothing that is asked."""
        other = LoopSpecification(tuned)
        vars(other).update(vars(self), controller=tuned)
        return other

    @cached_property
    def spans(self) -> Array:
        return np.abs(self.controller.mpc.H) @ self.controller.spans

    def steady_error(self, goal: Array) -> Array:
        mpc = self.controller.mpc
        if mpc.steady_error is not None:
            return mpc.steady_error
        if mpc.offset_free and mpc.setpoint.size:
            return np.maximum(OF_SETPOINT * np.abs(goal), OF_SPAN * self.spans)
        return WITH_OFFSET * self.spans

    def band(self, goal: Array) -> Array:
        return np.maximum(BAND * self.spans, 2 * self.steady_error(goal))

    def goal(self, setpoint: Array, disturbance: Array) -> Array:
        """Of the tracked outputs."""
        mpc = self.controller.mpc
        if setpoint.size:
            return setpoint
        return mpc.condensed.target[: mpc.x0.size] @ np.r_[mpc.x0, disturbance, mpc.u_previous]

    def goal_at(self, bench: ContinuousBench, time: float) -> Array:
        held = {name: drive.at(np.array([time]))[0] for name, drive in bench.drives.items()}
        return self.goal(*(held.get(name, np.zeros(0)) for name in ("setpoint", "disturbance")))

    @cached_property
    def own_goal(self) -> Array:
        return self.goal(self.controller.mpc.setpoint, self.controller.mpc.disturbance)

    @cached_property
    def setpoints(self) -> list[Array]:
        """The problem's own, and then the ends of its range."""
        own = self.controller.mpc.setpoint
        ends = self.controller.ranges.get("setpoint", ())[::-1]
        return [own, *(end for end in ends if not np.array_equal(end, own))]

    @cached_property
    def start(self) -> Array:
        """x0, unless the loop would then have nothing to do."""
        mpc = self.controller.mpc
        is_idle = len(self.setpoints) == 1 and np.all(
            np.abs(mpc.H @ mpc.x0 - self.own_goal) <= self.band(self.own_goal)
        )
        return np.clip(mpc.x0 + is_idle * self.controller.spans / 10, *self.controller.box)

    @cached_property
    def exact_policy(self) -> Policy:
        return _solving(self.controller.core.condensed, self.controller.mpc.B.shape[1])

    def sampled(self, policy: Policy, x0: Array, setpoint: Array, count: int = 0) -> Course:
        """A law's loop on the model with every state known, for `count` samples or until it arrives or has no move."""
        core, goal = self.controller.core, self.goal(setpoint, self.controller.mpc.disturbance)
        x, u, near = [x0], [core.u_previous], self.steady_error(goal) / 4
        for _ in range(count or MOST_SAMPLES):
            move = policy(np.concatenate([x[-1], setpoint, core.disturbance, u[-1][: core.u_previous.size]]))
            if move is None or not np.all(np.abs(x[-1]) < 1e9 * self.controller.spans):
                break
            u.append(move)
            x.append(core.A @ x[-1] + core.B @ move + core.E @ core.disturbance)
            if not count and len(x) > FEWEST_SAMPLES and np.all(np.abs(x[-FEWEST_SAMPLES:] @ core.H.T - goal) <= near):
                break
        return Course(np.array(x), np.reshape(u[1:], (-1, core.B.shape[1])))

    def arrives(self, course: Course, setpoint: Array) -> bool:
        goal = self.goal(setpoint, self.controller.mpc.disturbance)
        return bool(len(course.u)) and bool(
            np.all(np.abs(self.controller.mpc.H @ course.x[-1] - goal) <= self.band(goal))
        )

    @cached_property
    def _exact(self) -> tuple[int, float]:
        """The most samples that the exact MPC takes to recover from a step, and its most overshoot."""
        mpc, x, samples, overshoot = self.controller.mpc, self.start, [], 0.0
        for setpoint in self.setpoints:
            course, goal = self.sampled(self.exact_policy, x, setpoint), self.goal(setpoint, mpc.disturbance)
            if self.arrives(course, setpoint):
                errors, x = course.x @ mpc.H.T - goal, course.x[-1]
                samples.append(np.flatnonzero((np.abs(errors) > self.band(goal)).any(axis=1)).max(initial=0) + 1)
                overshoot = max(overshoot, _overshoot(errors, self.band(goal)))
        return max(*samples, FEWEST_SAMPLES) if samples else MOST_SAMPLES // 10, overshoot

    @cached_property
    def recovery_time(self) -> float:
        mpc = self.controller.mpc
        return mpc.recovery_time or float(f"{SLOWER * self._exact[0] * mpc.dt:.2g}")

    @cached_property
    def overshoot(self) -> float:
        """As a share of a step. A regulator has none to keep, unless the user states one."""
        mpc = self.controller.mpc
        return mpc.max_overshoot or (round(self._exact[1] + MORE_OVERSHOOT, 2) if mpc.setpoint.size else np.inf)

    def measure(self, bench: ContinuousBench, trace: ContinuousTrace) -> Figures:
        """Nothing is asked while `enable` is low. A stretch too short to recover in has a steady error only if last.

        A loop that swings on until a stretch ends has not recovered.
        """
        controller, time, x = self.controller, trace.seconds, self.averaged(bench, trace)
        if trace.cut_short or not np.all(np.abs(x - np.mean(controller.box, axis=0)) < LOST * controller.spans):
            return Figures(*[np.inf] * len(FIGURES))
        found, stretches = [], list(self._stretches(bench, time, x))
        for start, end, part in stretches:
            goal = self.goal_at(bench, end)
            errors, band = x[part] @ controller.mpc.H.T - goal, self.band(goal)
            rests = end - start >= self.recovery_time or end == bench.seconds
            resting = errors[min(time[part].searchsorted(end - RESTING_SHARE * (end - start)), len(errors) - 1) :]
            steady = float(np.max(np.abs(resting) / self.steady_error(goal))) if rests else 0.0
            late = self._longest_excursion(time[part], (np.abs(errors) / band).max(axis=1))
            found.append(Figures(steady, 0.0, _overshoot(errors, band) / self.overshoot, late / self.recovery_time))
        if swing := self._first_swing(bench, trace, stretches):
            found.append(Figures(recovery_time=max(swing.seconds / self.recovery_time, NEVER)))
        return Figures.over(found)._replace(violation=self._violation(x, bench.drives["enable"].at(time)[:, 0]))

    def _stretches(self, bench: ContinuousBench, time: Array, x: Array) -> Iterator[Stretch]:
        """Between two changes, with their samples.

        While a subcircuit's passing overload, such as a short, holds an output at its limit, only the limit counts.
        """
        for start, end in pairwise(bench.changes()):
            part = slice(time.searchsorted(start * (1 - 1e-9)), time.searchsorted(end * (1 + 1e-9)))
            if bench.drives["enable"].at(np.array([end]))[0, 0] < 0.5 or not time[part].size:
                continue
            if start in bench.events and end in bench.events and self.excess(x[part][-1:]).max(initial=-1.0) > -1:
                continue
            yield start, end, part

    def lasting_swing(self, bench: ContinuousBench, trace: ContinuousTrace) -> Swing | None:
        """A limit cycle may hide within the steady error, or in signals that are not tracked. This finds the first."""
        return self._first_swing(bench, trace, self._stretches(bench, trace.seconds, self.averaged(bench, trace)))

    def _first_swing(
        self, bench: ContinuousBench, trace: ContinuousTrace, stretches: Iterable[Stretch]
    ) -> Swing | None:
        controller, mpc, time = self.controller, self.controller.mpc, trace.seconds
        signals, period = np.c_[trace.x @ mpc.H.T, trace.u], bench.ripple_period(controller)
        # Twice, since a real PWM's period is a little off, and one mean leaves that share of its ripple.
        signals = _period_means(time, _period_means(time, signals, period), period)
        for start, end, part in stretches:
            tracked = np.minimum(BAND * self.spans, self.steady_error(self.goal_at(bench, end)))
            swings = lasting_swings(time[part], signals[part])
            swinging = np.flatnonzero(swings > np.r_[tracked, MOVE_SWING * 2 * controller.full_scales()["u"]])
            if swinging.size and not is_shaken(bench.plant, trace.u.shape[1], controller.dt):
                names = [name or f"tracked output {k}" for k, name in enumerate(mpc.labels_of(mpc.H), 1)]
                names += mpc.names or [f"u_{k + 1}" for k in range(trace.u.shape[1])]
                return Swing(names[swinging[0]], float(swings[swinging[0]]), end - start)
        return None

    def averaged(self, bench: ContinuousBench, trace: ContinuousTrace) -> Array:
        """The states. If the plant switches, they are means over the last period."""
        return _period_means(trace.seconds, trace.x, bench.ripple_period(self.controller))

    def excess(self, x: Array) -> Array:
        """By sample, past each lower and then each upper limit that is specified, as a share of what is allowed."""
        mpc, allowed = self.controller.mpc, self.controller.allowed_violation().ravel()
        y, limited = x @ mpc.C.T, np.isfinite(allowed)
        return np.hstack([mpc.y_lower - y, y - mpc.y_upper])[:, limited] / allowed[limited]

    def _violation(self, x: Array, enable: Array) -> float:
        """A plant that is past a limit when the controller takes over may be so until it has come back."""
        shares, worst = self.excess(x), 0.0
        for run in np.split(np.arange(len(x)), np.flatnonzero(np.diff(enable >= 0.5)) + 1):
            if enable[run[0]] >= 0.5:
                own = shares[run]
                returning = (own[0] > 0) & (np.minimum.accumulate(own, axis=0) > 0) & (own <= own[0] + 1)
                returning[-1] = False
                worst = max(worst, float(own[~returning].max(initial=0.0)))
        return worst

    def _longest_excursion(self, time: Array, shares: Array) -> float:
        """A plant's subcircuit may have load steps of its own, whose times show only in the loop."""
        outside = np.flatnonzero(shares > 1)
        if not outside.size:
            return 0.0
        gaps = np.flatnonzero((np.diff(outside) > 1) & (np.diff(time[outside]) > SAME_EXCURSION * self.recovery_time))
        firsts, lasts = outside[np.r_[0, gaps + 1]], outside[np.r_[gaps, -1]]
        return float(np.max(time[np.minimum(lasts + 1, time.size - 1)] - time[firsts]))

    def allowed(self) -> dict[str, float | Array]:
        """By figure. The steady errors are those at the problem's own set point."""
        limited = np.isfinite(self.controller.allowed_violation()).any()
        shares = (self.controller.violation_share if limited else np.inf, self.overshoot)
        return dict(zip(FIGURES, (self.steady_error(self.own_goal), *shares, self.recovery_time), strict=True))

    def in_words(self, figure: str, share: float = 1.0) -> str:
        """That share of what the figure is allowed."""
        value = share * self.allowed()[figure]
        if figure == "steady_error":
            mpc = self.controller.mpc
            pairs = zip(np.ravel(value), mpc.labels_of(mpc.H), strict=True)
            return ", ".join(f"{each:.3g} {name_and_unit(label)[1]}".rstrip() for each, label in pairs)
        return seconds(float(value)) if figure == "recovery_time" else f"{100 * value:.3g}%"


def law_of(controller: Controller) -> Policy:
    """What the controller's net computes from the states and loads."""
    if controller.steps:
        return _solving(controller.solver_problem().needed, controller.mpc.B.shape[1])
    law = NearestLaw.of(controller.core)
    return lambda s: law.at(s, np.clip)


def _solving(qp: Condensed, size: int) -> Policy:
    solver = Solver(qp, size)
    return lambda s: None if (plan := solver.solve(s).plan) is None else plan[:size]


def _period_means(time: Array, signals: Array, period: float) -> Array:
    if not period:
        return signals
    areas = ((signals[1:] + signals[:-1]) / 2 - signals[0]) * np.diff(time)[:, None]
    sums = np.cumsum(np.vstack([0 * signals[0], areas]), axis=0)
    return signals[0] + (sums - Drive(time, sums).at(time - period)) / period


def _overshoot(errors: Array, band: Array) -> float:
    """The most by which an output passes its goal, as a share of how far from it it began."""
    stepped = np.abs(errors[0]) > 2 * band
    return float((-errors[:, stepped] / errors[0, stepped]).max(initial=0.0))

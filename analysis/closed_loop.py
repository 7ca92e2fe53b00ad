"""Runs a controller's circuit in closed loop, and judges it by its moves, the exact MPC's loop and the plant's fate."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurospice.analysis.faults import MOST_NAMED
from neurospice.analysis.limit_cycles import is_shaken, lasting_swings
from neurospice.analysis.reference.mpc import exact_moves
from neurospice.analysis.run import ODE_NOTE
from neurospice.analysis.verdict import FINAL_STRETCH
from neurospice.circuits.design import Design
from neurospice.circuits.problems import MPC
from neurospice.circuits.reductions.mpc.regions import Solver
from neurospice.common.arrays import Array
from neurospice.common.errors import InputError
from neurospice.common.units import seconds
from neurospice.netlist_gen.ideal import IdealCircuit
from neurospice.netlist_gen.loop import LinearPlant, LoopBench, loop_deck
from neurospice.netlist_gen.spice.deck import Deck
from neurospice.netlist_gen.target import Circuit
from neurospice.sim.loop import LoopTrace, run_loop, stepping_matrix

# The states may stray from the exact loop's by this share of their range, or by twice the tolerance if that is more.
PATH_TOLERANCE = 0.02
# Time constants in a period of an ideal circuit, so that a net which needs hundreds still delays the move very little.
IDEAL_PERIOD = 1e4
# An ideal circuit stands for the exact MPC if each of its moves is within this share of full scale.
EXACT_ENOUGH = 1e-3
# Settling that takes this share of the period can by itself move the states by their tolerance.
NOTICEABLE_DELAY = 0.05
# No net settles in fewer time constants than this, and no chain of amplifiers in fewer of its lags.
FEWEST_LAGS = 3.0
# A state may pass its range, or a subcircuit miss its start, by this share without remark.
SLACK = 0.02
# The exact loop is followed for this many samples past the run's end, unless its fate is clear before.
FORESIGHT = 4000
# A loop diverges if it gets this many times further from its goal than it began, and is still leaving. After the second
# factor it is not followed any further.
ASTRAY, LOST = 10.0, 1e9
# These find the least easing of a limit to 1e-6 of what is allowed.
HALVINGS = 20


@dataclass(frozen=True, eq=False)
class Course:
    """A loop's samples: one more row of states than of moves."""

    x: Array
    u: Array

    def cost(self, problem: MPC, targets: Array, u_previous: Array) -> float:
        """The sum of the stage costs. `targets` holds the steady state and its move, for all samples or for each."""
        x, u = np.split(np.c_[self.x[:-1], self.u] - targets, [self.x.shape[1]], axis=1)
        change = np.diff(np.vstack([u_previous if u_previous.size else self.u[:1], self.u]), axis=0)
        return float(np.sum(x @ problem.Q * x) + np.sum(u @ problem.R * u) + np.sum(change @ problem.S * change))


def check_start(began: Array, x0: Array, spans: Array) -> None:
    """A subcircuit sets its own."""
    if np.any(np.abs(began - x0) > SLACK * spans):
        raise InputError(
            f"the plant starts at {np.round(began, 6).tolist()}, but x0 is {x0.tolist()}. Set x0 to "
            "that, or give the subcircuit the parameters x0_1, x0_2, ... and use them in its initial conditions."
        )


@dataclass(frozen=True, eq=False)
class Loop:
    """A controller's problem on a bench: all that is the same for every circuit that runs it."""

    design: Design
    problem: MPC
    bench: LoopBench
    tolerance: float

    def inputs(self, step: int, x: Array, u_previous: Array) -> Array:
        values = self.bench.pin_values(step, x, u_previous)
        return np.concatenate([values[name] for name in self.problem.input_names])

    def exact_move(self, step: int, x: Array, u_previous: Array, allowance: Array) -> Array:
        """NaN where no moves meet the limits. Those that are missed by no more than their allowance give way."""
        qp, size, inputs = self.problem.condensed, self.bench.u_previous.size, self.inputs(step, x, u_previous)
        if not np.abs(inputs).max() < 1e18:
            return np.full(size, np.nan)
        moves = exact_moves(qp, size, inputs)[1]
        return self._eased_move(inputs, allowance) if moves is None else moves[0]

    def _eased_move(self, inputs: Array, allowance: Array) -> Array:
        """The first move under the least easing that leaves one."""
        qp, size = self.problem.condensed, self.bench.u_previous.size
        move, low, high = np.full(size, np.nan), 0.0, 2.0
        for _ in range(HALVINGS):
            share = (low + high) / 2
            if (plan := Solver(qp.eased(share * allowance), size).solve(inputs).plan) is not None:
                move, high = plan[:size], share
            elif (low := share) == 1:
                break
        return move

    def allowance(self, x: Array) -> Array:
        """By how much each output may pass a hard limit in a loop through these states.

        As for the states themselves it is twice the tolerance, as a share of the span that the output rightly covers.
        """
        problem, spans = self.problem, self.state_ranges(x)
        if "x0" in problem.ranges:
            spans = np.minimum(spans, problem.ranges["x0"][1] - problem.ranges["x0"][0])
        spans = np.minimum(np.abs(problem.C) @ spans, problem.y_upper - problem.y_lower)
        return np.where(problem.soft > 0, 0.0, 2 * self.tolerance * spans)

    def _goal(self, step: int, x: Array) -> Array:
        return self.problem.condensed.target[: x.size] @ self.inputs(step, x, self.bench.u_previous)

    def exact_moves(self, course: Course) -> Array:
        """What the exact MPC would do at each of the course's own states."""
        before, allowance = np.vstack([self.bench.u_previous, course.u]), self.allowance(course.x)
        return np.array([self.exact_move(k, course.x[k], before[k], allowance) for k in range(len(course.u))])

    def move_scales(self, exact: Array) -> Array:
        """Half the span of a move's bounds. One without both is measured against its largest exact value."""
        stated, largest = self.problem.full_scales()["u"], np.nan_to_num(np.abs(exact)).max(axis=0)
        return np.where(np.isfinite(stated), stated, np.where(largest > 0, largest, largest.max() or 1.0))

    @cached_property
    def ideal(self) -> Course:
        """The exact MPC's loop on the same plant. It ends early if a state has no move."""
        bench = self.bench
        if not isinstance(bench.plant, LinearPlant):
            return self._ideal_in_ngspice()
        step, x, u = stepping_matrix(bench.plant, bench.dt), [bench.x0], [bench.u_previous]
        for k in range(bench.steps):
            if np.isnan(move := self.exact_move(k, x[-1], u[-1], self.allowance(np.array(x)))).any():
                break
            u.append(move)
            x.append(step @ np.r_[x[-1], move, bench.disturbance[k]])
        return Course(np.array(x), np.array(u)[1:])

    def _ideal_in_ngspice(self) -> Course:
        """Only ngspice can run a subcircuit, so a fast ideal circuit stands in for as long as its moves are exact."""
        trace = self.trace(IdealCircuit(self.design.system, self.bench.dt / IDEAL_PERIOD), "ngspice")
        check_start(trace.x_waveform[0], self.bench.x0, self.state_ranges(trace.x))
        exact = self.exact_moves(Course(trace.x, trace.u))
        right = np.all(np.abs(trace.u - exact) <= EXACT_ENOUGH * self.move_scales(exact), axis=1)
        steps = len(right) if right.all() else int(right.argmin())
        return Course(trace.x[: steps + 1], trace.u[:steps])

    @cached_property
    def future(self) -> Course:
        """The exact loop, on past the run's end with the inputs held, since a short run can hide its fate."""
        bench, x, u = self.bench, list(self.ideal.x), list(self.ideal.u)
        if not isinstance(bench.plant, LinearPlant) or len(self.ideal.u) < bench.steps:
            return self.ideal
        step, move, last = stepping_matrix(bench.plant, bench.dt), self.ideal.u[-1], bench.steps - 1
        solver, spans = Solver(self.problem.condensed, move.size), self.state_ranges(self.ideal.x)
        for _ in range(FORESIGHT):
            if (plan := solver.solve(self.inputs(last, x[-1], move)).plan) is None:
                break
            u.append(move := plan[: move.size])
            x.append(step @ np.r_[x[-1], move, bench.disturbance[last]])
            if not 1 / LOST < np.max(np.abs(x[-1] - x[-2]) / spans) < LOST:
                break
        return Course(np.array(x), np.array(u))

    def diverging_state(self, x: Array) -> int | None:
        """A state that leaves for good. One without a cost may drift, as a motor's angle does, but not explode."""
        problem, start = self.problem, x[: x.shape[1] + 1]
        goals = np.array([self._goal(step, x[0]) for step in range(self.bench.steps)])
        spans, away = self.state_ranges(np.r_[start, goals]), x - goals[-1]
        shares = np.abs(away) / spans
        weight = problem.Q if problem.Q.any() else problem.P
        distances = np.sqrt(np.abs(np.sum(away @ weight * away, axis=1)))
        earlier, latest = distances[: (len(x) + 1) // 2].max(), distances[3 * len(x) // 4 :].max()
        if shares[-1].max() > LOST / 2:
            return int(shares[-1].argmax())
        if latest > max(1.5 * earlier, ASTRAY * np.sqrt(np.diag(weight)) @ spans):
            return int(np.argmax(shares[-1] * (np.diag(weight) > 0)))
        return None

    def lasting_swing(self, course: Course) -> str:
        """The state with a cost, or else the move, that swings on by more than the tolerance once the inputs rest."""
        problem, bench = self.problem, self.bench
        changes = np.flatnonzero(np.diff(np.c_[bench.setpoint, bench.disturbance], axis=0).any(axis=1))
        events = () if isinstance(bench.plant, LinearPlant) else np.ceil(np.array(bench.plant.events) / bench.dt)
        first = int(max([0, *(changes + 1), *(event for event in events if event < bench.steps)]))
        x, u = course.x[first:-1], course.u[first:]
        if not len(u):
            return ""
        weight = problem.Q if problem.Q.any() else problem.P
        sizes = np.r_[self.state_ranges(self.ideal.x) @ np.abs(weight), 2 * self.move_scales(course.u)]
        swings = lasting_swings(np.arange(len(u), dtype=float), np.c_[x @ weight, u])
        swinging = np.flatnonzero(swings > self.tolerance * sizes)
        if not swinging.size or is_shaken(bench.plant, u.shape[1], bench.dt):
            return ""
        names = [*(f"x0_{k + 1}" for k in range(x.shape[1])), *(f"u_{k + 1}" for k in range(u.shape[1]))]
        late = np.c_[x, u][2 * len(u) // 3 :, swinging[0]]
        return f"{names[swinging[0]]} keeps swinging between {late.min():.4g} and {late.max():.4g}"

    def trace(self, circuit: Circuit, engine: str) -> LoopTrace:
        return run_loop(circuit, self.bench, engine, time.monotonic() + self.design.settings.time_limit)

    def run(self, circuit: Circuit, engine: str) -> "LoopRun":
        return LoopRun(self, self.ideal, self.future, circuit, engine, self.trace(circuit, engine))

    def state_ranges(self, x: Array) -> Array:
        """The span that each state covers. One that hardly moves is measured against what it might have covered."""
        problem = self.problem
        if "x0" in problem.ranges:
            least = (problem.ranges["x0"][1] - problem.ranges["x0"][0]) / 2
        else:
            push = problem.B * np.nan_to_num(problem.full_scales()["u"], posinf=0.0)
            least = (np.abs(push) + np.abs(problem.A @ push)).sum(axis=1)
        spans = np.maximum(np.ptp(x, axis=0), least)
        return np.where(spans > 0, spans, spans.max() or 1.0)

    def cost(self, course: Course) -> float:
        """Measured from each sample's steady state, as the MPC's own is."""
        before, target = np.vstack([self.bench.u_previous, course.u]), self.problem.condensed.target
        inputs = [self.inputs(k, course.x[k], before[k]) for k in range(len(course.u))]
        return course.cost(self.problem, np.reshape(inputs, (-1, target.shape[1])) @ target.T, before[0])

    def violation(self, course: Course) -> float:
        """The most by which a limited output passes its limit, at any sample after the first."""
        return float(self.excess(course).max(initial=0.0))

    def excess(self, course: Course) -> Array:
        """Of each output over its limits, at each sample after the first."""
        y = course.x[1:] @ self.problem.C.T
        return np.maximum(self.problem.y_lower - y, y - self.problem.y_upper)


@dataclass(frozen=True, eq=False)
class LoopRun:
    """One circuit's loop and its verdict. Times are in seconds."""

    loop: Loop
    ideal: Course
    future: Course
    circuit: Circuit
    engine: str
    trace: LoopTrace

    @property
    def design(self) -> Design:
        return self.loop.design

    def deck(self) -> Deck:
        return loop_deck(self.circuit, self.loop.bench)

    @property
    def course(self) -> Course:
        return Course(self.trace.x, self.trace.u)

    @property
    def ideal_is_whole(self) -> bool:
        return len(self.ideal.u) == self.loop.bench.steps

    @cached_property
    def exact_moves(self) -> Array:
        return self.loop.exact_moves(self.course)

    @cached_property
    def _full_scales(self) -> Array:
        return self.loop.move_scales(self.exact_moves)

    @cached_property
    def move_errors(self) -> Array:
        """At each sample, as a share of full scale. NaN where there is no exact move."""
        return np.max(np.abs(self.trace.u - self.exact_moves) / self._full_scales, axis=1)

    @property
    def move_error(self) -> float:
        return float(np.fmax.reduce(self.move_errors))

    @property
    def state_error(self) -> float:
        """The largest distance from the exact loop, as a share of each state's range."""
        rows = min(len(self.trace.x), len(self.ideal.x))
        return float(np.max(np.abs(self.trace.x[:rows] - self.ideal.x[:rows]) / self.loop.state_ranges(self.ideal.x)))

    def _period(self, step: int) -> slice:
        """Of the waveforms, without the clock's edges."""
        bench = self.loop.bench
        return slice(*self.trace.seconds.searchsorted([step * bench.dt, (step + 1) * bench.dt - bench.edge / 2]))

    def _distances(self, step: int) -> tuple[Array, Array]:
        """The seconds into a period, and how far the output then is from where it ends."""
        period = self._period(step)
        distances = np.abs(self.trace.u_waveform[period] - self.trace.u[step]) / self._full_scales
        return self.trace.seconds[period] - step * self.loop.bench.dt, distances.max(axis=1)

    @cached_property
    def settling_time(self) -> float:
        """The longest that a move takes to come within the tolerance of where it ends."""
        longest = 0.0
        for times, distances in map(self._distances, range(len(self.trace.u))):
            for last in np.flatnonzero(distances > self.loop.tolerance)[-1:]:
                longest = max(longest, np.append(times, self.loop.bench.dt)[last + 1])
        return float(longest)

    @cached_property
    def verdict(self) -> tuple[str, str]:
        """The status and its message. A fault of the circuit names the status, and one of the loop is told too."""
        status, message = self._against_exact_loop()
        faults = {"diverged": self._divergence(), "limit_broken": self._broken_limit()}
        if status == "solved":
            faults |= {"out_of_range": next(iter(self._out_of_range()), ""), "not_settled": self._limit_cycle()}
        for name, fault in faults.items():
            if fault:
                return (name, fault) if status == "solved" else (status, f"{message} {fault}")
        return status, message

    @property
    def _longest_course(self) -> Course:
        """Only a linear plant's loop is known past the run's end."""
        return self.future if isinstance(self.loop.bench.plant, LinearPlant) else self.course

    def _limit_cycle(self) -> str:
        if not (swing := self.loop.lasting_swing(self._longest_course)):
            return ""
        return (
            f"The loop does not come to rest, even under the exact MPC: after {len(self._longest_course.u)} samples "
            f"{swing}. Bring A and B nearer to the plant, raise R, or lengthen the horizon."
        )

    def _divergence(self) -> str:
        loop = self.loop
        if (entry := loop.diverging_state(self._longest_course.x)) is None:
            return ""
        low, high = loop.problem.u_lower, loop.problem.u_upper
        last = self.trace.u[-1]
        if np.any(np.minimum(last - low, high - last) <= loop.tolerance * self._full_scales):
            cause = "The move is at its limit, and is too weak. Start nearer the goal, or widen u_lower and u_upper."
        else:
            cause = "This MPC does not hold this plant. Bring A and B nearer to it, or lengthen the horizon."
        return (
            f"The loop diverges: x0_{entry + 1} goes from {self.trace.x[0, entry]:.4g} to "
            f"{self.trace.x[-1, entry]:.4g}, and grows without bound under the exact MPC too. {cause}"
        )

    def _broken_limit(self) -> str:
        """A soft limit is only a cost, and may be passed."""
        loop, problem, allowance = self.loop, self.loop.problem, self.loop.allowance(self.trace.x)
        beyond = np.where(problem.soft > 0, -np.inf, loop.excess(self.course) - allowance)
        if beyond.max() <= 0:
            return ""
        entry = int(np.argwhere(beyond > 0)[0, 1])
        step = int(beyond[:, entry].argmax()) + 1
        y = problem.C[entry] @ self.trace.x[step]
        limit = np.clip(y, problem.y_lower[entry], problem.y_upper[entry])
        if np.any(loop.excess(self.ideal)[:, entry] > allowance[entry]):
            cause = "So does the exact MPC's loop, since the plant differs from its model. Correct the model, or move"
        else:
            cause = "The circuit's errors carry it past. Use finer or faster parts, or move"
        return (
            f"At sample {step} y_{entry + 1} is {y:.4g}, and passes its hard limit of {limit:g} by more than the "
            f"{allowance[entry]:.2g} that the tolerance allows. {cause} the limit in by {abs(y - limit):.2g}."
        )

    def _against_exact_loop(self) -> tuple[str, str]:
        tolerance, dt = self.loop.tolerance, self.loop.bench.dt
        allowed, wrong = max(PATH_TOLERANCE, 2 * tolerance), np.flatnonzero(self.move_errors > tolerance)
        unsolvable = np.flatnonzero(np.isnan(self.move_errors))
        too_slow = f"The circuit is too slow for dt = {seconds(dt)}"
        remedy = f"Use a longer dt, or a {'shorter tau' if self.circuit.exact else 'faster op-amp'}."
        if self.trace.cut_short:
            return "not_settled", f"The run was cut short: {self.trace.cut_short}."
        if unsolvable.size and not np.any(wrong < unsolvable[0]):
            return "infeasible", (
                f"At sample {unsolvable[0]} the plant is in a state from which the exact solver finds no moves that "
                "meet the limits. Start elsewhere, or make the limits soft."
            )
        if wrong.size and (held := self._at_rail(wrong[0])):
            return "saturated", (
                f"At sample {wrong[0]} the move is {self.move_errors[wrong[0]]:.2g} of full scale off, with {held} at "
                "the rail. State `ranges` that cover the whole loop."
            )
        if self._outlasts_period() or (wrong.size and self._still_moves(wrong[0])):
            return "not_settled", f"{too_slow}, or it oscillates: its move does not settle within a sample. {remedy}"
        if wrong.size:
            return "inaccurate", (
                f"From sample {wrong[0]} on, moves are up to {self.move_error:.2g} of full scale from the exact MPC's; "
                f"the tolerance is {tolerance:g}.{self._blamed_range(wrong[0])}"
            )
        strays = f"the states stray from the exact loop's by {self.state_error:.2g} of their range"
        if (
            self.state_error > allowed
            and not self.loop.bench.is_discrete
            and self.settling_time > NOTICEABLE_DELAY * dt
        ):
            late = f"its moves are right, but take up to {seconds(self.settling_time)}"
            return "inaccurate", f"{too_slow}: {late}, and {strays}, where {allowed:g} is allowed. {remedy}"
        if self.state_error > allowed:
            return "inaccurate", f"Each move is within {tolerance:g}, but {strays}, where {allowed:g} is allowed."
        if not self.ideal_is_whole:
            return "not_settled", (
                f"The exact loop could be followed for only {len(self.ideal.u)} samples, so the rest is unconfirmed. "
                "Widen `ranges`, or make the limits soft."
            )
        return "solved", (
            f"Over {len(self.trace.u)} samples each move is within {tolerance:g} of the exact MPC's, and the states "
            f"follow its loop to {self.state_error:.2g} of their range."
        )

    @property
    def status(self) -> str:
        return self.verdict[0]

    @property
    def exit_code(self) -> int:
        return int(self.status != "solved")

    def _outlasts_period(self) -> bool:
        """A board's equations have no lag, so in them it is added to the settling."""
        unseen = FEWEST_LAGS * self.circuit.delay() if self.engine == "ode" else 0.0
        return self.settling_time + unseen > FINAL_STRETCH * self.loop.bench.dt

    def _still_moves(self, step: int) -> bool:
        """Whether a wrong move was on its way: in the period's second half it covers a tenth of the tolerance."""
        (times, distances), dt = self._distances(step), self.loop.bench.dt
        creeps = distances[times > dt / 2].max(initial=0.0) > self.loop.tolerance / 10
        has_states = any(state.size for state in self.circuit.system.states)
        return bool(creeps) or (has_states and FEWEST_LAGS * self.circuit.tau > dt)

    def _blamed_range(self, step: int) -> str:
        """A limit that never matters within the stated range is not built, so a move outside it may be wrong."""
        x = self.trace.x[step]
        low, high = self.loop.problem.ranges.get("x0", (x, x))
        outside = np.flatnonzero((x < low) | (x > high))
        if not outside.size:
            return ""
        return f" By then x0_{outside[0] + 1} is {x[outside[0]]:.4g}, outside the circuit's range. Widen ranges.x0."

    def _at_rail(self, step: int) -> str:
        end, volts = self._period(step).stop - 1, self.trace.monitors
        held = [cell for cell in self.circuit.amplifiers if cell.is_held(volts[cell.output][end])]
        return ", ".join(f"{cell.part} ({cell.output})" for cell in held[:MOST_NAMED])

    @property
    def warnings(self) -> list[str]:
        design, notes = self.loop.design, list(self.trace.notes)
        if not self.circuit.exact:
            notes += [*([ODE_NOTE] if self.engine == "ode" else []), *self.circuit.notes]
        notes += [note for note in self._out_of_range() if note != self.verdict[1]]
        if not self.circuit.exact and "x0" not in design.problem.ranges:
            notes.append("The board is scaled for its first state only. State ranges.x0 to cover the whole loop.")
        return [*design.problem.assumptions, *design.system.declared.warnings, *notes]

    def _out_of_range(self) -> list[str]:
        """The circuit also serves its problem's own inputs, should they lie outside the ranges."""
        bench, problem = self.loop.bench, self.loop.problem
        seen = {"x0": self.trace.x, "u_previous": self.trace.u[:-1]}
        seen |= {"setpoint": bench.setpoint, "disturbance": bench.disturbance}
        notes = []
        for name, (low, high) in problem.ranges.items():
            own, slack = getattr(problem, name), SLACK * np.where(high > low, high - low, np.abs(high))
            beyond = np.maximum(np.minimum(low, own) - seen[name], seen[name] - np.maximum(high, own)) - slack
            for _, entry in np.argwhere(beyond > 0)[:1]:
                notes.append(
                    f"{name}_{entry + 1} reaches {seen[name][beyond[:, entry].argmax(), entry]:.4g}, outside the range "
                    f"from {low[entry]:g} to {high[entry]:g} that the circuit was made for. Widen ranges.{name}."
                )
        return notes

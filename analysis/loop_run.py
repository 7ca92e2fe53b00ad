"""One run of a whole controller around one plant, and its verdict."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neurospice.analysis.closed_loop import SLACK, Course, check_start
from neurospice.analysis.loop_margins import LinearLoop
from neurospice.analysis.loop_specification import FIGURES, RESTING_SHARE, Figures, LoopSpecification
from neurospice.circuits.controller import Controller
from neurospice.circuits.controller_net import OBSERVER_STATES
from neurospice.circuits.design import Design
from neurospice.circuits.ir.stimulus import Drive
from neurospice.common.arrays import Array
from neurospice.common.errors import InputError
from neurospice.common.units import name_and_unit, seconds
from neurospice.netlist_gen.continuous_loop import ContinuousBench, continuous_deck
from neurospice.netlist_gen.loop import LinearPlant, SpicePlant
from neurospice.netlist_gen.spice.deck import Deck
from neurospice.netlist_gen.target import Circuit
from neurospice.sim.continuous_loop import ContinuousTrace, LoopEquations, loop_in_ngspice

# By figure: the status of a loop that misses it, its name in a sentence, and the key that states it.
MISSES = {
    "violation": ("limit_broken", "a limit is passed by", "max_violation"),
    "steady_error": ("inaccurate", "the steady error is", "steady_error"),
    "recovery_time": ("not_settled", "a recovery takes", "recovery_time"),
    "overshoot": ("inaccurate", "the overshoot is", "max_overshoot"),
}
MOST_RECORDED = 20_000


@dataclass(frozen=True, eq=False)
class WholeRun:
    design: Design
    specification: LoopSpecification
    circuit: Circuit
    bench: ContinuousBench
    engine: str
    trace: ContinuousTrace
    others: tuple[Figures, ...] = ()  # of the easier plants that ran beside it

    @property
    def controller(self) -> Controller:
        return self.specification.controller

    def deck(self) -> Deck:
        return continuous_deck(self.circuit, self.controller, self.bench)

    @cached_property
    def figures(self) -> Figures:
        return self.specification.measure(self.bench, self.trace)

    @property
    def overall(self) -> Figures:
        return Figures.over([self.figures, *self.others])

    @property
    def settling_time(self) -> float | None:
        """The longest recovery."""
        late = self.overall.recovery_time * self.specification.recovery_time
        return late if np.isfinite(late) else None

    @cached_property
    def course(self) -> Course:
        """The states at each multiple of dt, and the move at the end of each."""
        time, dt = self.trace.seconds, self.controller.dt
        instants = dt * np.arange(int(time[-1] / dt + 1e-3) + 1, dtype=float)
        return Course(Drive(time, self.trace.x).at(instants), Drive(time, self.trace.u).at(instants[1:]))

    @cached_property
    def estimates(self) -> dict[str, Array]:
        """The waveform of each unknown, by its name. A load is in its state's units per second."""
        controller, observer = self.controller, self.controller.observer
        if not observer.size:
            return {}
        y = np.clip(self.trace.x @ controller.sensors.T, *controller.ranges[controller.sensed])
        unknowns = self.trace.states[OBSERVER_STATES] * controller.observer_units() + y @ controller.gains.L.T
        return dict(zip(observer.names(), unknowns.T, strict=True))

    @cached_property
    def verdict(self) -> tuple[str, str]:
        specification, shares, plant = self.specification, self.figures._asdict(), self.bench.plant.label
        if "time limit" in self.trace.cut_short or "oscillates" in self.trace.cut_short:
            return "not_settled", f"On {plant}, the loop could not be finished: {self.trace.cut_short}."
        if np.isinf(self.figures.worst):
            remedy = "Start nearer the goal, widen u_lower and u_upper, or bring the model nearer to the plant."
            return "diverged", f"On {plant}, the loop diverges. {remedy}"
        missed = [figure for figure in MISSES if shares[figure] > 1]
        if not missed:
            kept = [figure for figure in FIGURES if np.isfinite(specification.allowed()[figure]).all()]
            shares, plant = self.overall._asdict(), f"{len(self.others) + 1} plants" if self.others else plant
            found = "; ".join(f"{MISSES[name][1]} {specification.in_words(name, shares[name])}" for name in kept)
            return "solved", f"On {plant}, the loop meets its specification: at most, {found}."
        if missed[0] != "violation" and (swing := specification.lasting_swing(self.bench, self.trace)):
            name, unit = name_and_unit(swing.label)
            return "not_settled", (
                f"On {plant}, the loop does not come to rest: after {seconds(swing.seconds)} {name} keeps swinging by "
                f"{f'{swing.size:.3g} {unit}'.rstrip()}. Bring the model nearer to the plant, or raise R."
            )
        last = float(np.diff(self.bench.changes())[-1])
        if missed[0] == "steady_error" and last < specification.recovery_time and not self._rests():
            return "not_settled", (
                f"On {plant}, the loop is still on its way after {seconds(last)}, and may take "
                f"{specification.in_words('recovery_time')}. Run it for longer."
            )
        status = "not_settled" if missed[0] == "steady_error" and not self._rests() else MISSES[missed[0]][0]
        mpc = self.controller.mpc
        remedy = (
            " Set offset_free = true." if status == "inaccurate" and mpc.setpoint.size and not mpc.offset_free else ""
        )
        return status, f"On {plant}, {shortfall(specification, self.figures)}.{remedy}"

    def _rests(self) -> bool:
        time, specification = self.trace.seconds, self.specification
        start = self.bench.seconds - 2 * RESTING_SHARE * np.diff(self.bench.changes())[-1]
        late = specification.averaged(self.bench, self.trace)[min(time.searchsorted(start), time.size - 2) :]
        moved = np.ptp(late @ self.controller.mpc.H.T, axis=0)
        return bool(np.all(moved <= specification.steady_error(specification.own_goal) / 4))

    @property
    def status(self) -> str:
        return self.verdict[0]

    @property
    def exit_code(self) -> int:
        return int(self.status != "solved")

    @property
    def warnings(self) -> list[str]:
        controller, notes = self.controller, [*self.circuit.notes, *self.trace.notes]
        seen = {name: drive.values for name, drive in self.bench.drives.items()}
        seen[controller.sensed] = self.trace.x @ controller.sensors.T
        for name, (low, high) in controller.ranges.items():
            beyond = np.maximum(low - seen[name], seen[name] - high) - SLACK * (high - low)
            for entry in np.flatnonzero((beyond > 0).any(axis=0)):
                key, effect = ("x0", ", where its sensor saturates") if name == controller.sensed else (name, "")
                notes.append(
                    f"{name}_{entry + 1} reaches {seen[name][beyond[:, entry].argmax(), entry]:.4g}, outside the range "
                    f"from {low[entry]:g} to {high[entry]:g}{effect}. Widen ranges.{key}."
                )
        return [*controller.assumptions, *self.design.system.declared.warnings, *notes]


def shortfall(specification: LoopSpecification, figures: Figures) -> str:
    """The figures that are missed, in words."""
    if np.isinf(figures.worst):
        return "the loop is unstable"
    shares, words = figures._asdict(), specification.in_words
    return ", and ".join(
        f"{phrase} {words(figure, shares[figure])}, where {key} is {words(figure)}"
        for figure, (_, phrase, key) in MISSES.items()
        if shares[figure] > 1
    )


def linearised(equations: LoopEquations, bench: ContinuousBench) -> LinearLoop:
    """Where the latest run, which was on this bench, first came to rest."""
    assert bench.linear
    return LinearLoop(equations.model.controller, bench.linear.matrix, *equations.linearised(bench.first_rest()))


def stand_in_for(run: WholeRun) -> LinearPlant | None:
    """A linear plant with a constant load, fitted to a subcircuit's run. None unless its own loop runs alike."""
    controller, trace, time = run.controller, run.trace, run.trace.seconds
    n, m = controller.mpc.B.shape
    if np.isinf(run.figures.worst):
        return None
    # Integrals need no derivatives of the samples, and over whole periods they lose a PWM's ripple.
    period = run.bench.ripple_period(controller) or controller.dt
    ends, sizes = np.arange(0, time[-1], period), np.r_[controller.spans, controller.full_scales()["u"], 1.0]
    signals = np.c_[trace.x, trace.u, np.ones(time.size)] / sizes
    sums = np.cumsum(np.vstack([0 * sizes, (signals[1:] + signals[:-1]) / 2 * np.diff(time)[:, None]]), axis=0)
    causes, changes = (np.diff(Drive(time, each).at(ends), axis=0) for each in (sums, trace.x))
    fitted = np.linalg.lstsq(causes, changes)[0].T / sizes
    matrix = np.c_[fitted[:, :-1], np.zeros((n, controller.model.shape[1] - n - m))]
    plant = LinearPlant(matrix, True, run.bench.plant.label, fitted[:, -1])
    assert isinstance(run.bench.plant, SpicePlant)
    bench = replace(run.bench, plant=replace(run.bench.plant, stand_in=plant))
    own = LoopEquations(run.circuit, controller).run(bench, times=ends)
    if own.cut_short:
        return None
    return plant if np.all(np.abs(own.x - Drive(time, trace.x).at(ends)) <= SLACK * controller.spans) else None


def run_whole(
    design: Design, specification: LoopSpecification, circuit: Circuit, bench: ContinuousBench, engine: str
) -> WholeRun:
    controller = specification.controller
    if engine == "ode":
        if isinstance(bench.plant, SpicePlant):
            raise InputError("a plant that is a subcircuit runs only in ngspice. Leave out '--engine ode'.")
        even = np.linspace(0, bench.seconds, min(round(4 * bench.seconds / controller.dt), MOST_RECORDED) + 1)
        times = np.union1d(bench.sample_times(controller.dt, 200), even)
        trace = LoopEquations(circuit, controller).run(bench, times=times)
    else:
        trace = loop_in_ngspice(circuit, controller, bench, time.monotonic() + design.settings.time_limit)
        check_start(trace.x[0], bench.x0, controller.spans)
    return WholeRun(design, specification, circuit, bench, engine, trace)

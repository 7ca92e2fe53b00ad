"""Measures a chip: its corners and a few of the foundry's draws in ngspice, and its yield in the behavioural model.

Transistors are slow to simulate. So only the typical corner sees many inputs, and the rest see its hardest.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from neurospice.analysis.run import Run, bench_for, run_case
from neurospice.analysis.settling import UNSEEN_MARGIN, Settling
from neurospice.analysis.tolerance.findings import YieldAnalysis, yield_interval
from neurospice.analysis.tolerance.nominal import nominal_run
from neurospice.analysis.tolerance.study import run_study, with_grades
from neurospice.analysis.tolerance.testbenches import GOOD, TransientTest
from neurospice.analysis.tolerance.workers import Workers
from neurospice.analysis.tolerance.worst_inputs import SEARCH
from neurospice.analysis.verdict import FINAL_STRETCH, Verdict, worst
from neurospice.circuits.design import Design
from neurospice.circuits.ir.stimulus import Stimulus
from neurospice.common.arrays import Array
from neurospice.common.errors import SimulatorError
from neurospice.compiler.ranges import input_space
from neurospice.compiler.targets import Compiled
from neurospice.compiler.worst_case import WorstCase, covering_cases, worst_case
from neurospice.netlist_gen.cmos.cells import COMPARATOR_NOISE
from neurospice.netlist_gen.cmos.circuit import CELSIUS, MOST_SUPPLY_TOLERANCE, SUPPLY_AMPS, ChipCircuit
from neurospice.netlist_gen.cmos.mismatch import whole_codes
from neurospice.netlist_gen.cmos.options import read_chip_options
from neurospice.netlist_gen.cmos.process import PROCESSES, SUPPLY
from neurospice.netlist_gen.target import Corner, Testbench
from neurospice.sim.ngspice.run import run_ngspice
from neurospice.sim.trace import Trace

CORNERS = [
    Corner(1 + side * MOST_SUPPLY_TOLERANCE, celsius, process)
    for process, side, celsius in product(filter(None, PROCESSES), (-1, 1), CELSIUS)
]
# Transistors times inputs, and the least inputs: for the typical corner's long steps, and as many more; for each other
# corner, besides the slowest step; and for each drawn chip.
WORK = {"timed": (3000, 6), "corner": (500, 2), "drawn": (1200, 4)}
# In the corners and the draws each step is held for this many times the typical corner's slowest.
PATIENCE = 3.0
# The deviations of noise that the tolerance must leave room for: 19 readings in 20.
NOISE_DEVIATIONS = 2.0


class Measured(NamedTuple):
    """The nominal chip in one corner: its worst over the inputs that were run there."""

    corner: Corner
    status: str
    error: float
    settling_time: float  # infinite if it missed
    power: float
    worst_input: int  # among the sign-off's tests
    times: Sequence[float] = ()  # of each step
    hungriest_input: int = 0


class Draw(NamedTuple):
    """One chip of the foundry's mismatch: its worst error, before its trim and after."""

    seed: int
    untrimmed: float
    trimmed: float


@dataclass(frozen=True, eq=False)
class ChipSignOff:
    """A chip that fails on its own problems is not measured any further, and then has only its `results`."""

    compiled: Compiled[ChipCircuit]
    results: Sequence[Run]
    study: YieldAnalysis | None = None
    untrimmed: YieldAnalysis | None = None  # of the same chips, if they have a trim
    tests: Sequence[TransientTest] = ()
    corners: Sequence[Measured] = ()  # the typical one first
    draws: Sequence[Draw] = ()
    noises: Sequence[Array] = ()  # of each output, at each of the design's inputs
    counts: dict[str, int] = field(default_factory=dict)  # of the inputs in each kind of run

    @property
    def design(self) -> Design:
        return self.compiled.design

    @property
    def tolerance(self) -> float:
        return self.results[0].case.tolerance

    @property
    def settling_time(self) -> float | None:
        """What is promised, in every corner."""
        slowest = max((each.settling_time for each in self.corners), default=np.inf)
        return Settling(slowest, 1.0, UNSEEN_MARGIN).promised if np.isfinite(slowest) else None

    @property
    def noise(self) -> float | None:
        """The rms on the noisiest output, in the measure of the errors; for comparators, as a share of their gap."""
        circuit = self.compiled.circuit
        if circuit.chip.ranker:
            gain = abs(next(port for ports in circuit.chip.inputs.values() for port in ports).window.gain)
            return COMPARATOR_NOISE / (circuit.supply * gain * (self.design.problem.resolution or 1.0))
        return float(np.max(np.array(self.noises) / self._scales)) if self.noises else None

    @property
    def _scales(self) -> Array:
        """Of each output: the error at which it is off by 1. Without ranges, that is its own size."""
        scales = self.design.settings.specification.scales or self.results[0].case.checker.own_scales()
        return np.concatenate([scales.get(out.name, np.full(out.size, np.inf)) for out in self.design.system.outputs])

    @property
    def full_scale_share(self) -> float:
        """The most of an output's full scale that an error of 1 is. Only max_error makes it other than 1."""
        asked = self.design.settings.specification
        return max((float(np.max(asked.scales[name] / asked.full_scales[name])) for name in asked.scales), default=1.0)

    @property
    def worst_case(self) -> WorstCase | None:
        """That of the corners in ngspice, or the behavioural model's, whose search sees more inputs."""
        if not self.study:
            return None
        furthest = max(self.corners, key=lambda each: each.error)
        seen = WorstCase(
            furthest.error * self.full_scale_share, self.tests[furthest.worst_input].stimulus.point, SEARCH
        )
        return max(seen, worst_case(self.study)._replace(method=SEARCH), key=lambda each: each.error)

    @cached_property
    def driver_gain(self) -> float:
        """The most error for each share by which the drivers' resistance weakens the weights on all the input pins."""
        if not self.study:
            return max(stage.noise_gain for stage in self.compiled.circuit.chip.stages)
        chip, monte_carlo = self.compiled.circuit.chip, self.study.monte_carlo
        pins = [port.net for ports in chip.inputs.values() for port in ports]
        on_pin = {stage.part_name(feed.source): feed.source for stage in chip.stages for feed in stage.feeds}
        sources = monte_carlo.population.variations.sources
        by_pin = np.array([[on_pin.get(source.part) == pin for pin in pins] for source in sources], dtype=float)
        gains = (np.abs(model.slopes @ by_pin).sum(axis=1) / self._scales for model in monte_carlo.models if model)
        return max([1.0, *(float(each.max()) for each in gains)])

    @property
    def good_draws(self) -> int:
        return sum(draw.trimmed <= self.tolerance for draw in self.draws)

    @property
    def faults(self) -> Iterator[tuple[str, str]]:
        """Each status with its reason, the gravest first."""
        for run in (run for run in self.results if run.exit_code):
            yield run.status, run.verdict.message
        if not self.study:
            return
        for each in (each for each in self.corners if each.status != GOOD):
            found = f"is {each.error:.2g} off" if each.status == "inaccurate" else "does not settle"
            yield (
                each.status,
                f"At {corner_name(each.corner)} the nominal chip {found}; the tolerance is {self.tolerance:g}.",
            )
        asked, error = self.design.settings.specification, self.corners[0].error
        if not self.compiled.circuit.chip.ranker and error + NOISE_DEVIATIONS * (self.noise or 0.0) > self.tolerance:
            yield "inaccurate", f"Noise of {self.noise:.2g} rms takes the chip past its tolerance. Widen --tol."
        if self.draws and yield_interval(self.good_draws, len(self.draws))[1] < self.study.interval[0]:
            found = f"Only {self.good_draws} of {len(self.draws)} chips are right in ngspice"
            yield "mismatch", f"{found}, so the behavioural model's yield of {self.study.yield_:.0%} cannot be trusted."
        if self.study.yield_ < asked.min_yield:
            yield (
                "target_missed",
                f"The yield is {self.study.yield_:.1%}, and min_yield is {asked.min_yield:.1%}. "
                "Widen --tol, narrow the ranges, or lower min_yield.",
            )
        if (self.settling_time or 0.0) > (asked.deadline or np.inf):
            yield (
                "target_missed",
                f"The chip needs {self.settling_time:.3g} s, and the deadline is {asked.deadline:.3g} s.",
            )


def corner_name(corner: Corner) -> str:
    return f"{corner.process or 'tt'}, {SUPPLY * corner.supply:.3g} V, {corner.celsius:g} C"


def sign_off_chip(compiled: Compiled[ChipCircuit]) -> ChipSignOff:
    circuit, design, analysis = compiled.circuit, compiled.design, compiled.range_analysis
    assert analysis
    results = [run_case(circuit, case, "ngspice") for case in analysis.problems]
    if any(run.exit_code for run in results):
        return ChipSignOff(compiled, results)
    others = [*analysis.problems[1:], *covering_cases(compiled, 0)]
    study = run_study(circuit, analysis.problems[0], others=others, space=input_space(design), engine="ode")
    if study.interrupted:
        raise KeyboardInterrupt
    untrimmed = with_grades(study, replace(circuit, trim=None)) if circuit.trim else None

    noises = [nominal_run(study.monte_carlo.population, case).noise() for case in analysis.cases if case.scorable]
    tests, cases = [*study.transients], [analysis.problems[0], *others]
    found = ChipSignOff(
        compiled, results, study, untrimmed, tests, noises=[each for each in noises if each is not None]
    )

    counts = {run: max(work // circuit.counts()["transistors"], least) for run, (work, least) in WORK.items()}
    slowness = [case.verdict(case.transient.trace).settling_time() or 0.0 for case in cases]
    steps = _long_steps(tests, slowness, counts["timed"])
    # The worst inputs of drawn chips come last among the tests, and the vertices first.
    hard = [k for pair in zip(reversed(range(len(tests))), range(len(tests)), strict=True) for k in pair]
    crowded = _crowded(study, counts["drawn"])
    hard = [*dict.fromkeys([*range(len(tests), len(tests) + len(crowded)), *hard])]
    tests += crowded
    bench = _Bench(tests, max(bench_for(circuit, cases[k]).horizon for k in steps), design.settings.time_limit)
    steps += [k for k in hard if k not in steps][: counts["timed"]]
    typical = bench.corner(circuit, Corner(), steps)
    if typical.status != GOOD:
        return replace(found, corners=[typical], counts={"timed": len(steps)})

    slowest = int(np.argmax(typical.times)) + (len(steps) > 1)
    hard = [*dict.fromkeys([*([typical.worst_input] if typical.error else []), *hard])]
    # No input runs twice, since a step from one to itself would take no time.
    again = [*steps[max(slowest - 1, 0) : slowest + 1], *hard[: counts["corner"]], typical.hungriest_input]
    again = [*dict.fromkeys(again)]
    bench = replace(bench, hold=max(PATIENCE * typical.settling_time / circuit.tau, bench.hold / 10))
    workers, seeds, drawn = Workers(), range(1, read_chip_options(design).draws + 1), hard[: counts["drawn"]]
    corners = workers.map(bench.corner, [(circuit, each, again) for each in CORNERS], "corners in ngspice", heavy=True)
    draws = workers.map(_drawn, [(bench, circuit, seed, drawn) for seed in seeds], "chips in ngspice", heavy=True)
    counts = {"timed": len(steps), "corner": len(again), "drawn": len(drawn)}
    return replace(found, corners=[typical, *corners], draws=draws, counts=counts)


def _long_steps(tests: Sequence[TransientTest], slowness: Sequence[float], count: int) -> list[int]:
    """The inputs at which the net's equations are slowest, each after the one that is furthest from it."""
    places = np.array([np.concatenate([*test.stimulus.point.values()]) for test in tests[: len(slowness)]])
    places = places / np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1.0)
    slowest = np.argsort(-np.array(slowness), kind="stable")[: count // 2].tolist()
    steps = [each for k in slowest for each in (int(np.abs(places - places[k]).sum(axis=1).argmax()), k)]
    return steps if len(places) > 1 else [0]


def _crowded(study: YieldAnalysis, count: int) -> list[TransientTest]:
    """All the entries of a ranked input at the edges of the least gap, where any two offsets can close it."""
    name, search, space = study.design.problem.tied_input, study.monte_carlo.search, input_space(study.design)
    if not search or name not in space.ranges:
        return []
    random, level = np.random.default_rng(0), space.ranges[name][0]
    points = (space.admitted({**space.nominal, name: level}, random) for _ in range(count))
    return [search.test_at(point) for point in points if space.promises(point)]


@dataclass(frozen=True, eq=False)
class _Bench:
    """`hold` is the time constants for which each step is held."""

    tests: Sequence[TransientTest]
    hold: float
    time_limit: float

    def corner(self, circuit: ChipCircuit, corner: Corner, steps: Sequence[int]) -> Measured:
        """The first step starts from no input at all, and is not timed unless it is the only one."""
        circuit = circuit.at(corner)
        parts = self.stepped(circuit, [self.tests[k].stimulus for k in steps])
        verdicts = [self.tests[k].verdict(part) for k, part in zip(steps, parts, strict=True)]
        times = [(each.settling_time() or 0.0) * circuit.tau if each.status == GOOD else np.inf for each in verdicts]
        errors, timed = [*map(_last_error, verdicts)], times[len(times) > 1 :]
        status = next((each.status for each in verdicts if each.status != GOOD), GOOD)
        powers = [circuit.supply * float(part.monitors[SUPPLY_AMPS][-1]) for part in parts]
        furthest, hungriest = (steps[int(np.argmax(each))] for each in (errors, powers))
        return Measured(corner, status, max(errors), max(timed), max(powers), furthest, timed, hungriest)

    def stepped(self, circuit: ChipCircuit, stimuli: Sequence[Stimulus]) -> list[Trace]:
        deck, windows = circuit.deck_in_turn([Testbench(each, self.hold) for each in stimuli])
        trace = run_ngspice(deck, time.monotonic() + self.time_limit)
        if trace.cut_short:
            raise SimulatorError(f"ngspice did not finish the chip's sign-off: {trace.cut_short}. Raise time_limit.")
        return trace.split((start / deck.tau, end / deck.tau) for start, end in windows)


def _last_error(verdict: Verdict) -> float:
    """Over the end of the run, so that a chip which oscillates cannot pass by luck."""
    return float(worst(verdict.errors)[verdict.time >= FINAL_STRETCH * verdict.time[-1]].max())


def _drawn(bench: _Bench, circuit: ChipCircuit, seed: int, steps: Sequence[int]) -> Draw:
    """The trim procedure is carried out as on a tester: from this chip's own readings alone."""
    circuit, trim, tests = replace(circuit, foundry_seed=seed), circuit.trim, [bench.tests[k] for k in steps]

    def error(parts: Sequence[Trace]) -> float:
        return max(_last_error(test.verdict(part)) for test, part in zip(tests, parts, strict=False))

    stimuli = [test.stimulus for test in tests]
    parts = bench.stepped(circuit, [*stimuli, *map(stimuli[0].held_at, trim.points if trim else ())])
    if not trim:
        return Draw(seed, error(parts), error(parts))
    volts = np.array([[part.monitors[net][-1] for net in circuit.chip.probed] for part in parts[len(tests) :]])
    trimmed = replace(circuit, moves=whole_codes(circuit.chip, trim.moves(volts / circuit.supply)))
    return Draw(seed, error(parts), error(bench.stepped(trimmed, stimuli)))

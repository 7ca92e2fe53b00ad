"""The search for a board's slowest steps from one input to another, and their times on drawn boards.

Slewing, overload recovery and the rectifiers' dead zones decide which steps are slow, and only ngspice has them all.
So the search runs there, with many steps in each transient. A board that is reset has only the new input to search
over, and its net's own motion takes most of the time, so there a longer climb in its equations comes first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, cycle, islice, pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from neurospice.analysis.case import Case
from neurospice.analysis.reference.choice import checker_for
from neurospice.analysis.run import Run, run_in_turn
from neurospice.analysis.settling import PARTS_MARGIN, UNSEEN_MARGIN, Settling, held_for, run_steps, settled_after
from neurospice.analysis.tolerance.findings import YieldAnalysis
from neurospice.analysis.tolerance.nominal import nominal_run
from neurospice.analysis.tolerance.testbenches import GOOD, LATE, Measurement, Population
from neurospice.analysis.tracking import problem_at
from neurospice.circuits.problems.base import Inputs
from neurospice.circuits.problems.input_space import InputSpace, key_of
from neurospice.common.progress import progress
from neurospice.netlist_gen.target import NOMINAL, Circuit

# The steps in each round of the search. After a reset a step hardly depends on the input before it, and takes fewer.
ROUND_STEPS, ROUND_RESETS = 12, 4
# A board of more parts than this gets fewer steps and drawn boards, down to a third.
SMALL_BOARD, LEAST_EFFORT = 200, 1 / 3
# The search varies the slowest few steps, once with each of these strides, as shares of the ranges.
VARIED_STEPS, STRIDES = 3, (0.3, 0.1)
# The climb in the equations starts from so many of the slowest inputs, and takes so many steps from each.
CLIMBS, CLIMBING_STEPS = 2, 30
# So many drawn boards run so many of the slowest steps.
DRAWN_BOARDS, DRAWN_STEPS = 4, 3
# An input within this many resolutions of a tie is beside it.
BESIDE = 1.01
# An input is held for so many of the slowest times yet seen: the next, if its step ends after the share LATEST.
HOLDS, LATEST = (2.5, 8.0, 25.0), 0.8

Pair = tuple[Case, Case]  # the inputs before and after a step


class Step(NamedTuple):
    """`run` is the board's at the new input. `seconds` is None if its outputs do not settle there."""

    start: Case
    run: Run
    seconds: float | None

    @property
    def pair(self) -> Pair:
        return self.start, self.run.case


@dataclass(frozen=True)
class Timing:
    """`failures` are the steps that did not settle, on the nominal board or on a drawn one that should be good."""

    settling: Settling | None
    failures: Sequence[Run] = ()
    rings: bool = False  # whether they are a drawn board's, which a longer time constant may cure


def time_board(circuit: Circuit, runs: Sequence[Run], study: YieldAnalysis | None, space: InputSpace) -> Timing:
    """`runs` are the nominal board's from its start: the problems' own, and any over the ranges."""
    times = [settled_after(run) for run in runs]
    if None in times:
        return Timing(None)
    known = {run.case: time or 0.0 for run, time in zip(runs, times, strict=True)}
    slowest, unseen = max(known.values()), UNSEEN_MARGIN if space.ranges else 1.0
    boards = _promised_boards(study) if study else []
    drawn = max((board.settling_time for board in boards), default=0.0)
    if circuit.system.clocks or any(run.exit_code or run.case.stimulus.moves for run in runs):
        return Timing(_settling(slowest, drawn, unseen))
    effort = float(np.clip(SMALL_BOARD / circuit.counts().get("total", 1), LEAST_EFFORT, 1.0))
    cases = sorted(known, key=known.__getitem__, reverse=True)
    count = ceil(effort * (ROUND_RESETS if circuit.has_reset else ROUND_STEPS))
    least = max(slowest, circuit.delay(slewing=True))
    if circuit.has_reset and space.ranges and cases[0].checker.outcome == "optimal":
        length = ceil(effort * CLIMBING_STEPS)
        climbs = [_climbed(circuit, case, space, length, seed) for seed, case in enumerate(cases[:CLIMBS])]
        least = max(least, *(seconds for _, seconds in climbs))
        cases = [*(case for case, _ in climbs), *cases]
    if circuit.has_reset and len(runs) == 1 and not space.ranges and runs[0].trace.deck:  # the only step there is
        steps = [Step(cases[0], runs[0], slowest)]
    else:
        steps = _search(circuit, cases, space, least, count)
    if failures := [_failed(step.run) for step in steps if step.seconds is None]:
        return Timing(None, failures)
    slowest = max(slowest, _longest(steps))
    pairs = [step.pair for step in _slowest(steps, ceil(effort * DRAWN_STEPS))]
    if space.ties and (resolution := space.problem.resolution):  # the parts move a tie, and so slow a board beside it
        pairs += islice(((case, case) for case in cases if space.gap(case.stimulus.point) < BESIDE * resolution), 1)
    chosen = _worth_confirming(boards, ceil(effort * DRAWN_BOARDS))
    with progress(len(chosen), "drawn boards in ngspice") as bar:
        for board in chosen:
            assert study
            own = _timed(study.monte_carlo.population.drawn(board.number), pairs, max(least, slowest, drawn))
            if ringing := [_of_board(step.run, board) for step in own if step.seconds is None and _rings(step.run)]:
                return Timing(None, ringing, rings=True)
            drawn = max(drawn, _longest(own))
            bar.update()
    return Timing(replace(_settling(slowest, drawn, unseen), steps=len(steps), drawn_boards=len(chosen)))


def _settling(nominal: float, drawn: float, unseen: float) -> Settling:
    """A nominal board may be right as its reset ends, and no factor on that covers a drawn one that is later."""
    slowest = nominal or drawn
    return Settling(slowest, max(PARTS_MARGIN, drawn / slowest) if slowest else PARTS_MARGIN, unseen)


def _promised_boards(study: YieldAnalysis) -> list[Measurement]:
    """The good boards, slowest first, less the very slowest: half as many as min_yield could spare."""
    good = [board for board in study.boards if board.status in (GOOD, LATE) and np.isfinite(board.settling_time)]
    spare = max(len(good) - ceil(study.design.settings.specification.min_yield * study.runs), 0) // 2
    return sorted(good, key=lambda board: -board.settling_time)[spare:]


def _worth_confirming(boards: Sequence[Measurement], count: int) -> list[Measurement]:
    """In turn the slowest in the equations and the least exact, whose outputs have furthest to go into tolerance."""
    pairs = zip(boards, sorted(boards, key=lambda board: -board.error), strict=True)
    return list({board.number: board for pair in pairs for board in pair}.values())[:count]


def _search(circuit: Circuit, cases: Sequence[Case], space: InputSpace, seconds: float, count: int) -> list[Step]:
    """`cases` are in order of their times from the start. The first round steps to them from afar."""
    random, strides = np.random.default_rng(0), STRIDES[circuit.has_reset :] if space.ranges else ()
    inputs = np.array([np.concatenate([np.zeros(0), *case.stimulus.point.values()]) for case in cases])
    shares = inputs / np.where(np.ptp(inputs, axis=0) > 0, np.ptp(inputs, axis=0), 1.0)
    furthest = [cases[int(np.linalg.norm(shares - own, axis=1).argmax())] for own in shares]
    pairs = list(zip(furthest, cases, strict=True))
    with progress(1 + len(strides), "the slowest steps") as bar:
        steps = _timed(circuit, pairs[:count], seconds)
        for stride in strides:
            bar.update()
            if any(step.seconds is None for step in steps):
                break
            varied = []
            for step in islice(cycle(_slowest(steps, VARIED_STEPS)), count):
                start = step.start if circuit.has_reset else _near(step.start, space, stride, random)
                varied.append((start, _near(step.run.case, space, stride, random)))
            steps += _timed(circuit, varied, max(seconds, _longest(steps)))
    return steps


def _climbed(circuit: Circuit, start: Case, space: InputSpace, steps: int, seed: int) -> tuple[Case, float]:
    """The slowest input that a climb in the board's equations finds, and its seconds."""
    population = Population(circuit)
    test, times = replace(nominal_run(population, start).test, open_ended=False), dict[bytes, float]()
    longest = HOLDS[-1] * test.horizon

    def seconds(point: Inputs) -> float:
        nonlocal test
        case = _moved(start, point)
        while True:
            moved = replace(test, stimulus=case.stimulus, checker=case.checker)
            found = moved.measure(population.nominal, NOMINAL, "ode")
            if found.status != "not_settled" or test.horizon >= longest:
                break
            test = test.stepped(times=HOLDS[0] * test.stepping.times)
        # One that never settles is the worst there is, and ngspice then has the last word on it.
        slowest = test.horizon * circuit.tau if found.status == "not_settled" else found.settling_time
        return times.setdefault(key_of(point), float(np.nan_to_num(slowest)))

    point = space.worst_case(seconds, start.stimulus.point, steps, np.random.default_rng(seed))
    return _moved(start, point), times[key_of(point)]


def _near(case: Case, space: InputSpace, stride: float, random: np.random.Generator) -> Case:
    point = space.nearby(case.stimulus.point, stride, random)
    return _moved(case, point) if space.promises(point) else case


def _moved(case: Case, point: Inputs) -> Case:
    """It is only ever held for a given time, so it needs no reference transient of its own."""
    design = case.design
    stimulus = case.stimulus.held_at(point)
    checker = checker_for(problem_at(design.problem, design.system, stimulus, 0), design.system)
    return replace(case, stimulus=stimulus, checker=checker) if checker.outcome == case.checker.outcome else case


def _timed(circuit: Circuit, pairs: Sequence[Pair], seconds: float) -> list[Step]:
    """Those that have not settled run again, for longer. With no reset, the steps between the pairs count too."""
    steps: list[Step] = []
    for hold in HOLDS:
        if circuit.has_reset:
            runs = run_in_turn(circuit, held_for(circuit, [end for _, end in pairs], hold * seconds), cross_check=False)
        else:
            path = [case for pair in pairs for case in pair]
            pairs, runs = list(pairwise(path)), run_steps(circuit, path, hold * seconds)
        found = [Step(start, run, _seconds(run)) for (start, _), run in zip(pairs, runs, strict=True)]
        is_open = [step.seconds is None and step.run.status != "inaccurate" and hold < HOLDS[-1] for step in found]
        steps += [step for step, again in zip(found, is_open, strict=True) if not again]
        if not (pairs := [step.pair for step in compress(found, is_open)]):
            break
    return steps


def _seconds(run: Run) -> float | None:
    seconds = settled_after(run)
    return seconds if seconds is not None and seconds <= LATEST * run.trace.time[-1] * run.circuit.tau else None


def _longest(steps: Sequence[Step]) -> float:
    return max((step.seconds or 0.0 for step in steps), default=0.0)


def _slowest(steps: Sequence[Step], count: int) -> list[Step]:
    return sorted(steps, key=lambda step: -(step.seconds or 0.0))[:count]


def _rings(run: Run) -> bool:
    """Whether its error still swings by half the tolerance. A board that is only wrong counts against the yield."""
    late = run.verdict.time > run.verdict.time[-1] / 2
    return any(np.ptp(errors[late]) > run.verdict.tolerance / 2 for errors in run.verdict.errors.values())


def _failed(run: Run) -> Run:
    message = f"After a step from another input: {run.verdict.message if run.exit_code else 'it settles too late.'}"
    status = run.status if run.exit_code else "not_settled"
    return replace(run, verdict=replace(run.verdict, status=status, message=message))


def _of_board(run: Run, board: Measurement) -> Run:
    message = (
        f"Drawn board {board.number} is right in its equations, but keeps ringing in ngspice. Try a longer tau, or a "
        "faster op-amp."
    )
    return replace(run, verdict=replace(run.verdict, status="not_settled", message=message))

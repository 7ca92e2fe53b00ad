"""Range analysis: the cases that a circuit must serve, and the values that its signals take in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from neurospice.analysis.case import Case
from neurospice.analysis.reference.base import NO_OPTIMUM
from neurospice.analysis.reference.choice import checker_for
from neurospice.analysis.reference.ties import nearest_ties, price_slopes
from neurospice.analysis.tracking import problem_at
from neurospice.circuits.design import Design
from neurospice.circuits.inputs import make_stimulus
from neurospice.circuits.ir.stimulus import Stimulus
from neurospice.circuits.problems import Problem
from neurospice.circuits.problems.base import Inputs, Ranges
from neurospice.circuits.problems.input_space import InputSpace, Ties, key_of
from neurospice.common.arrays import Array
from neurospice.common.errors import InputError
from neurospice.common.progress import mapped
from neurospice.compiler.cases import make_case
from neurospice.sim.rest import is_piecewise_affine, states_at_rest

# Of the inputs and the parts that choose a board. The figures that are reported come from other seeds.
SEARCH_SEED = 1_000_000
# Every cell keeps its value at each sample, and more than this add nothing to the peaks.
MOST_SAMPLES = 1000
# All are run at once, in about a second for 2,000 weights. Signals are mostly largest at vertices, so half are there.
# The rest are on the faces and inside. These are each entry's chances to be at an end of its range.
INPUTS, AT_AN_END = 1600, (1.0, 0.5, 1.0, 0.0)


def input_space(design: Design, ranges: Ranges | None = None) -> InputSpace:
    """By default that of the design's own ranges."""
    ranges = stated_ranges(design) if ranges is None else ranges
    slopes, known = price_slopes(design.problem, ranges), dict[bytes, Ties]()

    def has_answer(point: Inputs) -> bool:
        try:
            return checker_for(problem_for(design, point), design.system).outcome not in NO_OPTIMUM
        except InputError:  # such as a lower bound above the upper
            return False

    def ties(point: Inputs) -> Ties:
        assert slopes is not None
        if (key := key_of(point)) not in known:
            size = np.concatenate([np.maximum(-low, high) for low, high in ranges.values()])[slopes.any(axis=0)].max()
            try:
                known[key] = nearest_ties(problem_for(design, point), slopes, size)
            except InputError:
                known[key] = Ties(slopes[:0], np.zeros(0))
        return known[key]

    nominal = Stimulus.nominal(design.system).point
    return InputSpace(design.problem, nominal, ranges, has_answer, None if slopes is None else ties)


def stated_ranges(design: Design) -> dict[str, tuple[Array, Array]]:
    """For each input with a stated range, the ends on its pins."""
    ends = {}
    for pins in design.system.pins:
        stated = [
            problem.ranges[pins.name] for problem in (design.problem, *design.others) if pins.name in problem.ranges
        ]
        if stated and pins.size:
            values = np.array([np.ravel(end)[pins.entries] for pair in stated for end in pair])
            ends[pins.name] = values.min(axis=0), values.max(axis=0)
    return ends


def stimulus_for(design: Design, point: Inputs) -> Stimulus:
    return Stimulus.nominal(design.system).held_at(point)


def case_at(design: Design, point: Inputs) -> Case:
    return make_case(design, stimulus_for(design, point))


def problem_for(design: Design, point: Inputs) -> Problem:
    return problem_at(design.problem, design.system, stimulus_for(design, point), 0)


@dataclass(frozen=True, eq=False)
class RangeAnalysis:
    problems: Sequence[Case]  # one for each problem, the design's own first
    vertices: Sequence[Case] = ()  # of the stated ranges
    fitted: Sequence[Case] = ()  # a run that the board was refitted to, which also sets its start
    notes: Sequence[str] = ()

    @property
    def cases(self) -> list[Case]:
        return [*self.fitted, *self.problems, *self.vertices]

    @cached_property
    def samples(self) -> dict[str, Array]:
        """What the pins, clocks and states take, with every state's extremes and every range's ends."""
        design, cases = self.problems[0].design, self.cases
        parts: list[Mapping[str, Array]] = []
        for case in cases:
            trace = case.transient.trace
            count = max(int(np.searchsorted(trace.time, case.transient.horizon, side="right")), 1)
            states = np.hstack([values[:count] for values in trace.states.values()])
            spread = np.linspace(0, 1, min(count, MOST_SAMPLES // min(len(cases), 5))) ** 2 * (count - 1)
            extremes = np.r_[states.argmax(axis=0), states.argmin(axis=0)][:MOST_SAMPLES]
            parts.append(trace.at(np.unique(np.r_[spread.astype(int), extremes])).sources(design.system, case.stimulus))
        start = {name: values[:1] for name, values in parts[0].items()}
        parts += [start | {name: pair[side][None] for name, pair in stated_ranges(design).items()} for side in (0, 1)]
        if design.problem.peaks_at_vertices and (vertices := input_space(design).all_vertices()):
            count = len(next(iter(vertices.values())))
            parts.append({name: np.repeat(values, count, axis=0) for name, values in start.items()} | vertices)
        for name, rows in design.problem.overrun().items():
            parts += [start | {name: row[None]} for row in rows if name in start]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def analyse_ranges(design: Design) -> RangeAnalysis:
    """Runs the net's equations on each problem and at vertices of the stated ranges."""
    problems = [make_case(design), *mapped(partial(_case_of, design), design.others, "design runs")]
    vertices = mapped(partial(case_at, design), input_space(design).vertices(), "design runs")
    # No scale could hold a state that runs away.
    lost = [case.transient.trace.cut_short for case in vertices if case.transient.trace.cut_short]
    notes = [
        f"At {len(lost)} of {len(vertices)} vertices of the stated ranges the net's own equations fail ({reason}), so "
        "the board does not cover those. Narrow the ranges, or start the net nearer its answer."
        for reason in lost[:1]
    ]
    return RangeAnalysis(problems, [case for case in vertices if not case.transient.trace.cut_short], notes=notes)


def sample_cases(design: Design, count: int, seed: int) -> list[Case]:
    """Cases for judging a board over its ranges. They play no part in its design."""
    return mapped(partial(case_at, design), list(input_space(design).sample(count, seed)), "inputs in range")


def _case_of(design: Design, problem: Problem) -> Case:
    system = design.system
    inputs = {p.name: problem.value_of(p.name) for p in system.pins if p.size and p.name in problem.input_names}
    case = make_case(design, make_stimulus(system, inputs, {}, 1.0, lambda: 1.0))
    return replace(case, design=replace(design, coordinates=replace(design.coordinates, original=problem)))


def operating_points(design: Design) -> dict[str, Array]:
    """The pins and states at rest, for very many inputs. That shows each signal's own range, as a few runs cannot.

    Each input has a row. It is empty unless all pins have ranges, and the net is piecewise affine and always rests.
    """
    points = points_at_rest(design)
    return points if all(len(values) == INPUTS for values in points.values()) else {}


@lru_cache(maxsize=4)
def points_at_rest(design: Design, *, may_hold: bool = False) -> dict[str, Array]:
    """The same for those inputs at which the net comes to rest. It does not where the problem has no answer.

    With `may_hold`, a pin with no range keeps its own value.
    """
    system, space = design.system, input_space(design)
    is_plain = is_piecewise_affine(system) and not any(state.bounded for state in system.states)
    has_ranges = space.ranges and all(pins.name in space.ranges for pins in system.pins if pins.size)
    if not is_plain or not (has_ranges or may_hold):
        return {}
    points = {pins.name: np.tile(space.nominal[pins.name], (INPUTS, 1)) for pins in system.pins}
    points |= space.draw(np.resize(AT_AN_END, INPUTS), np.random.default_rng(SEARCH_SEED))
    resting = states_at_rest(system, points)
    return resting if len(next(iter(resting.values()))) else {}

"""The yield of a whole controller: the share of drawn boards whose loop meets its specification on every plant.

Boards run in their equations. Whatever ngspice finds beyond those for the nominal board, such as the time that an
amplifier takes to leave its rail, is added to every board's figures. The worst boards then run in ngspice too.
On a plant that only ngspice can run, a board is expected to lose as much to the nominal one as on the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from neurospice.analysis.loop_run import WholeRun, run_whole
from neurospice.analysis.loop_specification import FIGURES, Figures, LoopSpecification
from neurospice.analysis.tolerance.findings import yield_interval
from neurospice.analysis.tolerance.testbenches import Population
from neurospice.analysis.tolerance.workers import Workers
from neurospice.circuits.design import Design
from neurospice.common.arrays import Array
from neurospice.common.progress import mapped, progress
from neurospice.netlist_gen.continuous_loop import ContinuousBench
from neurospice.netlist_gen.target import NOMINAL, Circuit, Corner
from neurospice.sim.continuous_loop import LoopEquations

# The boards that are compiled together.
BATCH = 100
# Starting processes pays from so many runs in the equations, or so many boards in ngspice.
HEAVY_RUNS, HEAVY_BOARDS = 2000, 8
# Checks in ngspice go on while they find failures that were not expected, for up to this share of the boards.
MOST_CHECKED = 0.1
# What the resistance of the pins' drivers may add to the steady error and the violation, as a share of what is allowed.
LOOP_DRIVER_SHARE = 0.05
FOR_DRIVERS = np.array(Figures(LOOP_DRIVER_SHARE, LOOP_DRIVER_SHARE))


@dataclass(frozen=True, eq=False)
class LoopStudy:
    """`drawn` has the figures by board, bench and figure."""

    population: Population
    nominal: Sequence[WholeRun]  # one for each bench
    drawn: Array
    unseen: Array  # what ngspice adds to the equations' figures, by bench
    checked: Sequence[int]  # the numbers of the boards that ran in ngspice, counted from 1
    engine: str
    corners: Sequence[Corner]
    worst_corner: Corner  # that of the worst board

    @property
    def specification(self) -> LoopSpecification:
        return self.nominal[0].specification

    @property
    def worst(self) -> WholeRun:
        return max(self.nominal, key=lambda run: run.figures.worst)

    @cached_property
    def by_board(self) -> Array:
        """Each board's figures on its worst plants."""
        return self.drawn.max(axis=1)

    @property
    def runs(self) -> int:
        return len(self.drawn)

    @property
    def good(self) -> int:
        return int(np.sum(self.by_board.max(axis=1) <= 1))

    @property
    def yield_(self) -> float:
        return self.good / self.runs

    @property
    def interval(self) -> tuple[float, float]:
        return yield_interval(self.good, self.runs)

    def quantile(self, share: float) -> Figures:
        """What that share of the boards stay within, figure by figure."""
        return Figures(*np.quantile(self.by_board, share, axis=0, method="inverted_cdf").tolist())

    @property
    def worst_board(self) -> tuple[int, int]:
        """Its number, and the bench on which it is worst."""
        board, bench, _ = np.unravel_index(self.drawn.argmax(), self.drawn.shape)
        return int(board) + 1, int(bench)


def in_equations(
    population: Population,
    specification: LoopSpecification,
    benches: Sequence[ContinuousBench],
    numbers: Sequence[int],
    jobs: int | None = 1,
) -> Array:
    """The figures by board, bench and figure."""
    is_linear = np.array([bool(bench.linear) for bench in benches])
    if not is_linear.all():
        others = in_equations(population, specification, [*compress(benches, is_linear)], [NOMINAL, *numbers], jobs)
        found = np.repeat(_beyond(others[1:], others[0]).max(axis=1, keepdims=True, initial=0.0), len(benches), axis=1)
        found[:, is_linear] = others[1:]
        return found
    batches = [(population, specification, benches, numbers[k : k + BATCH]) for k in range(0, len(numbers), BATCH)]
    heavy = len(numbers) * len(benches) >= HEAVY_RUNS
    return np.concatenate(Workers(jobs).map(_batch_in_equations, batches, "drawn boards", heavy=heavy))


def _batch_in_equations(
    population: Population, specification: LoopSpecification, benches: Sequence[ContinuousBench], numbers: Sequence[int]
) -> Array:
    equations = LoopEquations(population.variations.applied(population.draws(numbers).T), specification.controller)
    found = np.zeros((len(numbers), len(benches), len(FIGURES)))
    with progress(len(numbers), "of a batch") as bar:
        for member in range(len(numbers)):
            for k, bench in enumerate(benches):
                found[member, k] = specification.measure(bench, equations.run(bench, member))
            bar.update()
    return found


def _beyond(figures: Array, others: Array) -> Array:
    with np.errstate(invalid="ignore"):  # where both loops are lost
        return np.fmax(figures - others, 0.0)


def study_loop(
    design: Design,
    specification: LoopSpecification,
    population: Population,
    benches: Sequence[ContinuousBench],
    *,
    runs: int,
    checks: int,
    engine: str = "fast",
    corners: Sequence[Corner] = (Corner(),),
    jobs: int | None = 1,
) -> LoopStudy:
    """A board must hold in every corner. The engine `ode` runs nothing in ngspice, and `ngspice` every board."""

    def run(circuit: Circuit, bench: ContinuousBench, engine: str = "ngspice") -> WholeRun:
        return run_whole(design, specification, circuit, bench, engine)

    own_engine, numbers = "ode" if engine == "ode" else "ngspice", range(1, runs + 1)
    nominal = mapped(lambda bench: run(population.circuit, bench, own_engine), benches, "plants")
    modelled = in_equations(population, specification, benches, [NOMINAL])[0]
    unseen = _beyond(np.array([each.figures for each in nominal]), modelled)
    populations = [replace(population, circuit=population.circuit.at(corner)) for corner in corners]
    drivers = FOR_DRIVERS * np.isfinite([np.max(each) for each in specification.allowed().values()])
    drawn = (
        np.array([in_equations(each, specification, benches, numbers, jobs) for each in populations]) + unseen + drivers
    )
    # Without a linear plant the equations say nothing of a board.
    engine = engine if any(bench.linear for bench in benches) else "ngspice"

    def in_ngspice(board: int, own: Array) -> Array:
        """A board's figures by corner and bench, with ngspice's in its hardest corner."""
        own = own.copy()
        corner, hardest, _ = np.unravel_index(own.argmax(), own.shape)
        for k, bench in enumerate(benches):
            if engine == "ngspice" or k == hardest or bench.needs_ngspice(specification.controller):
                own[corner, k] = run(populations[corner].drawn(board + 1), bench).figures + drivers
        return own

    count = last = {"ode": 0, "ngspice": runs}.get(engine, min(checks, runs))
    worst_first = np.argsort(-drawn.max(axis=(0, 2, 3)), kind="stable")[: max(count, int(MOST_CHECKED * runs))].tolist()
    checked: list[int] = []
    while boards := worst_first[len(checked) : last]:
        tasks = [(board, drawn[:, board]) for board in boards]
        found = Workers(jobs).map(in_ngspice, tasks, "boards in ngspice", heavy=len(boards) >= HEAVY_BOARDS)
        for board, own in zip(boards, found, strict=True):
            checked.append(board + 1)
            last = len(checked) + count if own.max() > 1 >= drawn[:, board].max() else last
            drawn[:, board] = own
    worst = drawn.max(axis=0)
    worst_corner = corners[int(drawn.reshape(len(corners), -1)[:, worst.argmax()].argmax())]
    return LoopStudy(population, nominal, worst, unseen, checked, engine, corners, worst_corner)

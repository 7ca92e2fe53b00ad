"""`neurospice.tolerance`, and the `Study` that it returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from textwrap import indent
from typing import Any

import numpy as np

from neurospice.analysis.case import Case
from neurospice.analysis.closed_loop import Loop
from neurospice.analysis.loop_setup import check_loop
from neurospice.analysis.loop_study import LoopStudy, study_loop
from neurospice.analysis.loop_trial import own_plants, trial
from neurospice.analysis.tolerance.findings import YieldAnalysis
from neurospice.analysis.tolerance.study import ENGINES, MOST_RUNS, USUAL_CHECKS, USUAL_LOOPS, USUAL_RUNS, run_study
from neurospice.analysis.tolerance.testbenches import Population
from neurospice.circuits.inputs import by_name
from neurospice.circuits.settings import choice, whole
from neurospice.common.errors import InputError
from neurospice.common.progress import progress
from neurospice.common.writing import one_line, write_files
from neurospice.compiler.controller import with_stand_in
from neurospice.compiler.controller_board import CompiledController
from neurospice.compiler.controller_signoff import loop_margins, loop_power
from neurospice.compiler.pipeline import case_for
from neurospice.compiler.power import in_range
from neurospice.compiler.ranges import input_space
from neurospice.compiler.worst_case import covering_cases
from neurospice.interface import (
    CompiledNet,
    NetChoice,
    WholeController,
    as_problem,
    compile,
    split_arguments,
)
from neurospice.netlist_gen.target import DISTRIBUTIONS, Corner, read_corners
from neurospice.reports import study as wording
from neurospice.reports import whole_study
from neurospice.reports.record import aligned, plain
from neurospice.reports.tables import format_table
from neurospice.result import Result
from neurospice.sim.ngspice.run import check_ngspice_can_run


class Study:
    """The yield of a board, and what limits it. Times are in seconds. A figure that does not apply is None."""

    def __init__(self, found: YieldAnalysis) -> None:
        self.analysis = found
        self.status, self.exit_code, self.engine, self.runs = found.status, found.exit_code, found.engine, found.runs
        self.message, self.warnings = wording.message(found), wording.warnings(found)
        self.seed, self.tolerance, self.tau = found.monte_carlo.population.seed, found.tolerance, found.circuit.tau
        self.outcomes, self.yield_, self.interval = found.outcomes, found.yield_, found.interval
        self.errors = np.array([board.error for board in found.boards])
        self.settling_times = np.array([found.time_of(board) for board in found.boards])
        self.error, self.settling_time, self.worst_board = found.error, found.settling_time, found.worst.number
        self.sensitivity, self.grades, self.fastest_tau = found.sensitivity, found.grades, found.fastest_tau
        self.noise, self.power = found.noise, found.power
        self.inputs, self.worst_input = found.inputs, wording.input_record(found, found.worst_input)
        self.corners = [wording.corner_record(found, k) for k in range(len(found.corners))]
        self.worst_corner, self.closed_loop = self.corners[found.worst_corner], wording.loop_record(found)

    def worst_deck(self) -> str:
        """The deck of the worst board at its worst input, with its drawn values and offsets."""
        return self.analysis.worst_deck()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return wording.record(self.analysis)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the errors and their causes, or of the loops. It is saved if a path is given."""
        from neurospice.reports.plots import shown_or_saved
        from neurospice.reports.study_plots import draw_study

        return shown_or_saved(lambda figure: draw_study(self.analysis, figure), path)

    def save(self, folder: str | os.PathLike[str]) -> list[str]:
        """Write all the study's files or none, and return their names."""
        from neurospice.reports.plots import picture
        from neurospice.reports.study_plots import draw_study

        first, *others = wording.text_files(self.analysis).items()
        files: list[tuple[str, str | bytes]] = [first, ("tolerance.png", picture(draw_study(self.analysis))), *others]
        write_files({Path(folder, name): content for name, content in files})
        return [name for name, _ in files]

    def __str__(self) -> str:
        return wording.summary(self.analysis)

    def _repr_html_(self) -> str:
        from neurospice.reports.study_plots import notebook_card

        return notebook_card(self.analysis)

    def __repr__(self) -> str:
        return f"<Study {self.status}: yield {self.yield_:.1%} of {self.runs} boards at {self.tolerance:g}>"


class WholeStudy(Study):
    """The yield of a whole controller's loop. `errors` has each board's worst figure, as a share of what is allowed."""

    _NOT_OF_A_LOOP = (
        *("analysis", "tolerance", "error", "settling_time", "settling_times", "sensitivity", "grades"),
        *("fastest_tau", "noise", "inputs", "worst_input", "corners", "worst_corner"),
    )

    def __init__(self, compiled: CompiledController, found: LoopStudy) -> None:
        vars(self).update(dict.fromkeys(self._NOT_OF_A_LOOP))
        self.loop_study, self.runs, self.engine, self.tau = found, found.runs, found.engine, compiled.circuit.tau
        self.message, self.outcomes = whole_study.message(found), whole_study.outcomes(found)
        self.seed, self.yield_, self.interval = found.population.seed, found.yield_, found.interval
        self.errors, self.worst_board = found.by_board.max(axis=1), found.worst_board[0]
        self.warnings, self.power, self._margins = found.worst.warnings, loop_power(compiled), loop_margins(compiled)
        self.closed_loop = plain(whole_study.loop_record(found) | whole_study.margin_record(*self._margins))
        asked = compiled.design.settings.specification
        misses = asked.stated and found.yield_ < asked.min_yield
        self.status = found.worst.status if found.worst.exit_code else "target_missed" if misses else "complete"
        self.exit_code = int(self.status != "complete")

    def worst_deck(self) -> str:
        return whole_study.worst_deck(self.loop_study)

    def to_dict(self) -> dict[str, Any]:
        own = {"status": self.status, "warnings": self.warnings, "closed_loop": self.closed_loop}
        return whole_study.study_record(self.loop_study) | own | {"power": self.power and self.power.to_dict()}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """The nominal board's loop on its hardest plant."""
        return Result(self.loop_study.worst).plot(path)

    def save(self, folder: str | os.PathLike[str]) -> list[str]:
        from neurospice.reports.plots import draw_whole, picture

        files: dict[str, str | bytes] = {**whole_study.text_files(self.loop_study, self.to_dict())}
        files["tolerance.png"] = picture(draw_whole(self.loop_study.worst))
        write_files({Path(folder, name): content for name, content in files.items()})
        return list(files)

    def __str__(self) -> str:
        found = self.loop_study
        rows = [("method", whole_study.method(found)), *whole_study.margin_rows(*self._margins)]
        rows += [("warning", one_line(warning)) for warning in self.warnings]
        tables = (format_table(table) for table in (whole_study.figure_table(found), whole_study.plant_table(found)))
        return "\n\n".join(
            [aligned(f"{self.status}: {self.message}", rows), *(indent(t, "  ").rstrip() for t in tables)]
        )

    def _repr_html_(self) -> str:
        from neurospice.reports.markup import element

        return element("pre", str(self))

    def __repr__(self) -> str:
        return f"<Study {self.status}: the loop holds on {self.yield_:.1%} of {self.runs} boards>"


def _loop_options(runs: Any, checks: Any, engine: str, corners: Sequence[Corner], jobs: int | None) -> dict[str, Any]:
    engine = choice("engine", engine, ENGINES)
    usual = USUAL_LOOPS if engine == "ngspice" else USUAL_RUNS
    return {
        "runs": usual if runs is None else whole("runs", runs, 1, MOST_RUNS),
        "checks": USUAL_CHECKS if checks is None else whole("checks", checks),
        "engine": engine,
        "corners": corners,
        "jobs": jobs,
    }


def _whole_study(
    circuit: WholeController,
    closed_loop: int | None,
    plant: Any,
    inputs: Any,
    seed: int,
    distribution: str,
    options: dict[str, Any],
) -> WholeStudy:
    distribution, inputs = choice("distribution", distribution, DISTRIBUTIONS), by_name("inputs", inputs)
    compiled, tuned = circuit.compiled, circuit.tuned
    assert isinstance(compiled, CompiledController)
    if len(options["corners"]) > 1:
        compiled.circuit.check_corners(options["corners"])
    is_trial = closed_loop is None and not inputs
    added = [with_stand_in(tuned.design, tuned.specification, each) for each in own_plants(tuned.controller, plant)]
    if is_trial:
        benches = [*tuned.benches, *(trial(tuned.specification, each) for each in added)]
    else:
        benches = [*circuit.benches(closed_loop, added or tuned.plants, inputs, {})]
    population = Population(compiled.circuit, seed, distribution)
    return WholeStudy(compiled, study_loop(compiled.design, tuned.specification, population, benches, **options))


@progress(None, "tolerance study")
def tolerance(
    problem: Any = None,
    net: NetChoice = None,
    *,
    runs: int | None = None,
    seed: int = 0,
    tol: float | None = None,
    inputs: Mapping[str, Any] | None = None,
    engine: str = "fast",
    checks: int | None = None,
    distribution: str = "uniform",
    target_yield: float | None = None,
    prices: Mapping[float, float] | None = None,
    jobs: int | None = None,
    cluster: Any = None,
    closed_loop: int | None = None,
    plant: Any = None,
    supply_tolerance: float | None = None,
    temperature_range: Sequence[float] | None = None,
    **settings: Any,
) -> Study:
    """Draw `runs` boards with real parts, and find the yield, the parts that matter, the noise and the power.

    `problem` may also be a `CompiledNet` of the op-amp level. `target_yield` asks for the cheapest mix of grades, and
    `prices` gives a resistor's price by its tolerance. `cluster` is a Dask client, or a scheduler's address.

    The study covers the problem's ranges. With `inputs`, as for `simulate`, the same board is studied on those instead.
    With `closed_loop` and `plant`, as for `simulate`, each board runs that loop. `runs` is then 20, and otherwise 200.
    With `supply_tolerance` (a share) or `temperature_range` (in Celsius), a board must be right at their ends too.
    A whole controller is always studied in its loop, and `plant` may then be a list.
    """
    seed = whole("seed", seed)
    conditions: dict[str, Any] = {"supply_tolerance": supply_tolerance, "temperature_range": temperature_range}
    if not isinstance(problem, CompiledNet):
        problem = as_problem(problem)
        given = {"inputs": inputs, "closed_loop": closed_loop, "plant": plant, **conditions}
        net, settings, conditions = split_arguments(problem, net, settings, **given)
        inputs, closed_loop, plant = (conditions.pop(key) for key in ("inputs", "closed_loop", "plant"))
        read_corners(**conditions)  # bad ones are refused before the long work
        if problem.is_whole:  # as for build, the board is designed for the plants too
            settings, plant = {**settings, "plant": plant}, None
        problem = compile(problem, net, **{"level": "opamp", "tol": tol, **settings})
    elif net or settings:
        raise InputError("a compiled circuit already has its net and settings. Give them to neurospice.compile.")
    if not problem.design.settings.real_parts:
        raise InputError("an ideal circuit has no parts to vary. Use --level opamp (level='opamp').")
    if engine != "ode":
        check_ngspice_can_run(problem.design.system)
    check_loop(problem.design.problem, closed_loop, plant, engine)
    corners = read_corners(**conditions)
    if isinstance(problem, WholeController):
        unused = {"tol": tol, "target_yield": target_yield, "prices": prices, "cluster": cluster}
        for key in (key for key, value in unused.items() if value is not None):
            raise InputError(f"a whole controller's study takes no {key}. Leave it out.")
        options = _loop_options(runs, checks, engine, corners, jobs)
        return _whole_study(problem, closed_loop, plant, inputs, seed, distribution, options)
    if len(corners) > 1:
        problem.compiled.circuit.check_corners(corners)
    runs, inputs = None if runs is None else whole("runs", runs, 1, MOST_RUNS), by_name("inputs", inputs)
    compiled, others = problem.compiled, []
    case: Case | Loop
    if closed_loop is not None:
        case = problem.loop(closed_loop, plant, inputs, {}, tol)[0]
    else:
        case = case_for(compiled, inputs, {}, tol, None) if inputs or tol is not None else problem.case
        others = [] if inputs or case.stimulus.moves else covering_cases(compiled, seed)
    found = run_study(
        compiled.circuit,
        case,
        others=others,
        space=input_space(compiled.design),
        corners=corners,
        runs=runs,
        seed=seed,
        jobs=jobs,
        engine=engine,
        checks=checks,
        distribution=distribution,
        target_yield=target_yield,
        prices=prices,
        cluster=cluster,
    )
    return Study(found if inputs or closed_loop is not None else replace(found, power=in_range(compiled, found.power)))

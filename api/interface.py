"""`neurospice.compile`, `neurospice.simulate`, and the `CompiledNet` that takes each step when it is first needed."""

import copy
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from neurospice.analysis.case import Case
from neurospice.analysis.closed_loop import Loop
from neurospice.analysis.loop_run import run_whole
from neurospice.analysis.loop_setup import as_tables, check_loop, make_loop
from neurospice.analysis.loop_trial import PART, Plant, described, own_plants, the_model, trial
from neurospice.analysis.run import bench_for, count, run_case
from neurospice.circuits.catalogue import NetDefinition, all_nets, find_net
from neurospice.circuits.controller import Controller
from neurospice.circuits.controller_net import mpc_whole
from neurospice.circuits.convex_net import CONVEX
from neurospice.circuits.design import Design
from neurospice.circuits.inputs import by_name, is_table, last_sample_time
from neurospice.circuits.problems import Custom, Problem
from neurospice.circuits.problems.checks import numbers
from neurospice.circuits.settings import choice
from neurospice.common.errors import InputError
from neurospice.common.progress import progress
from neurospice.compiler.controller import Tuned, Tuner
from neurospice.compiler.controller_board import controller_board, tuned_for_board
from neurospice.compiler.pipeline import case_for, compile_design, own_case, refit, write, write_any
from neurospice.compiler.targets import FLOWS, Compiled
from neurospice.frontends.adapters import from_qpsolvers, is_qpsolvers_problem
from neurospice.frontends.files.problem_file import read
from neurospice.frontends.own_net import names_a_file, own_net
from neurospice.netlist_gen.continuous_loop import ContinuousBench, continuous_deck
from neurospice.netlist_gen.spice.deck import Deck, check_deck_size
from neurospice.netlist_gen.target import Circuit
from neurospice.result import Result
from neurospice.sim.engines import ENGINES
from neurospice.sim.ngspice.run import check_ngspice_can_run


class CompiledNet:
    """A circuit for one problem's matrices, and for any data on its pins. `neurospice.compile` makes it."""

    def __init__(self, design: Design, inputs: Any = None, initial: Any = None) -> None:
        self.design = design  # as first written, with no run made
        self._inputs, self._initial = by_name("inputs", inputs), by_name("initial", initial)

    def __repr__(self) -> str:
        design = self.design
        return f"<CompiledNet {design.net.name}, {design.settings.level} level: {design.problem.summary()}>"

    @property
    def tau(self) -> float:
        """The time constant in seconds."""
        design = self.design
        # Without real parts it does not depend on any run, so none is made.
        target = FLOWS[design.settings.level].target
        return (self.compiled.circuit if target.real_parts else target.lower(design)).tau

    def counts(self) -> dict[str, Any]:
        """Integrators, limiters, multipliers and adders as the equations are written; on a board, also its `parts`."""
        if not self.design.settings.real_parts:
            return self.design.graph.counts()
        return count(self.compiled.design, self.compiled.circuit)

    def netlist(self) -> str:
        """The deck: the solver's subcircuit, a test bench and the analysis."""
        return self._deck().text

    def to_pyspice(self) -> Any:
        """The subcircuit and its test bench as a PySpice `Circuit`."""
        return self._deck().circuit

    @progress(None, "simulating")
    def simulate(
        self,
        engine: str = "ngspice",
        *,
        inputs: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        tol: float | None = None,
        horizon: float | None = None,
        closed_loop: int | None = None,
        plant: Any = None,
    ) -> Result:
        """Run the circuit and judge it. What is not given is as `compile` was told.

        Each input is a value, a function of time in seconds, or a table (times, values). `initial` gives states'
        starts. Both are in the problem's units; `horizon` is in time constants.

        `closed_loop` runs an MPC for that many samples around its model, or around `plant`: a dict of matrices, a
        state-space model, or the path of a file with matrices or a SPICE subcircuit.
        """
        engine = choice("engine", engine, ENGINES)
        check_loop(self.design.problem, closed_loop, plant, engine)
        if engine == "ngspice":
            check_ngspice_can_run(self.design.system)
        inputs, initial = by_name("inputs", inputs), by_name("initial", initial)
        if closed_loop is not None:
            if horizon is not None:
                raise InputError("a closed loop lasts for its number of samples. Leave out horizon.")
            loop, circuit = self.loop(closed_loop, plant, inputs, initial, tol)
            return Result(loop.run(circuit, engine))
        if inputs or initial or tol is not None or horizon is not None:
            case = case_for(self.compiled, inputs or self._inputs, initial or self._initial, tol, horizon)
        else:
            case = self.case
        compiled = refit(self.compiled, case, to_inputs=False)
        refitted = bool(compiled.range_analysis and compiled.range_analysis.fitted)
        return Result(replace(run_case(compiled.circuit, case, engine), refitted=refitted))

    def loop(
        self, steps: int, plant: Any, inputs: Mapping[str, Any], initial: Mapping[str, Any], tol: float | None
    ) -> tuple[Loop, Circuit]:
        """A loop runs on the board of the problem's ranges, which is not refitted to any one input."""
        compiled = self._unfitted
        return make_loop(
            compiled.design, compiled.circuit, steps, plant, inputs or self._inputs, initial or self._initial, tol
        )

    @cached_property
    def _unfitted(self) -> Compiled:
        return compile_design(self.design)

    @cached_property
    def case(self) -> Case:
        if self._inputs or self._initial:
            return case_for(self._unfitted, self._inputs, self._initial, None, None)
        return own_case(self._unfitted)

    @cached_property
    def compiled(self) -> Compiled:
        told = self.design.settings.real_parts and (self._inputs or self._initial)
        return refit(self._unfitted, self.case, to_inputs=True) if told else self._unfitted

    def _deck(self) -> Deck:
        check_deck_size(self.design.system)  # before the reference transient, which is long for such a circuit
        circuit = self.compiled.circuit
        return circuit.deck(bench_for(circuit, self.case))


class WholeController(CompiledNet):
    """A controller from its sensors to its moves, which is only ever run around a plant."""

    def __init__(self, design: Design, inputs: Any = None, initial: Any = None, plant: Any = None) -> None:
        super().__init__(design, inputs, initial)
        assert isinstance(design.problem, Controller)
        self.controller, self.plants = design.problem, own_plants(design.problem, plant)

    @cached_property
    def tuned(self) -> Tuned:
        tuner = Tuner(self.design, self.plants)
        return tuned_for_board(tuner) if self.design.settings.real_parts else tuner.best()

    @cached_property
    def _unfitted(self) -> Compiled:
        design = self.tuned.design
        if design.settings.real_parts:
            return controller_board(self.tuned)
        return Compiled(design, FLOWS[design.settings.level].target.lower(design))

    @cached_property
    def compiled(self) -> Compiled:
        return self._unfitted

    @property
    def tau(self) -> float:
        return self.compiled.circuit.tau

    def counts(self) -> dict[str, Any]:
        return count(self.compiled.design, self.compiled.circuit)

    @progress(None, "simulating")
    def simulate(
        self,
        engine: str = "ngspice",
        *,
        inputs: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        tol: float | None = None,
        horizon: float | None = None,
        closed_loop: int | None = None,
        plant: Any = None,
    ) -> Result:
        """The worst run of the trials on each `plant`, or else on the model and the hardest plants of the mismatch.

        With `closed_loop` it runs for that many times dt instead, with these inputs, by default around the model.
        """
        engine, controller = choice("engine", engine, ENGINES), self.controller
        check_loop(controller, closed_loop, plant, engine)
        if tol is not None or horizon is not None:
            raise InputError("a whole controller is judged by its loop's specification. Leave out tol and horizon.")
        inputs, initial = by_name("inputs", inputs) or self._inputs, by_name("initial", initial) or self._initial
        design, specification = self.compiled.design, self.tuned.specification
        benches = self.benches(closed_loop, own_plants(controller, plant) or self.plants, inputs, initial)
        runs = [run_whole(design, specification, self.compiled.circuit, bench, engine) for bench in benches]
        worst, *others = sorted(runs, key=lambda run: -run.figures.worst)
        return Result(replace(worst, others=tuple(run.figures for run in others)))

    def benches(
        self, closed_loop: int | None, plants: Sequence[Plant], inputs: Mapping[str, Any], initial: Mapping[str, Any]
    ) -> Sequence[ContinuousBench]:
        controller, design, specification = self.controller, self.compiled.design, self.tuned.specification
        if closed_loop is None and not inputs and not initial:
            return [trial(specification, each) for each in plants] or self.tuned.benches
        last = last_sample_time(design.system, inputs) + PART * specification.recovery_time
        steps = int(closed_loop or np.ceil(last / controller.dt))
        plants = plants or [the_model(controller)]
        return [described(controller, each, steps, inputs, initial, design.system) for each in plants]

    def _deck(self) -> Deck:
        bench = trial(self.tuned.specification, the_model(self.controller))
        return continuous_deck(self.compiled.circuit, self.controller, bench)


NetChoice = str | Callable[..., None] | NetDefinition | None
AUTO = "auto"


def compile(
    problem: Any = None,
    net: NetChoice = None,
    level: str = "ideal",
    **settings: Any,
) -> CompiledNet:
    """Make the circuit of a net for a problem, which may also be a file's path or a qpsolvers problem.

    `net` is a name (by default the first of the problem's kind), "auto", or a function of your own. `settings` are
    the keys of `--set`, and also `inputs`, `initial` and `tol` as for `simulate`, to which a board is fitted.
    A whole controller is also made for each `plant`.
    """
    problem = as_problem(problem)
    told = {key: settings.pop(key, None) for key in ("inputs", "initial", "tol")}
    definition, settings, told = split_arguments(problem, net, settings, **told)
    plant = settings.pop("plant", None) if problem.is_whole else None
    return _compile(problem, definition, level, settings, **told, plant=plant)


def simulate(
    problem: Any = None,
    net: NetChoice = None,
    level: str = "ideal",
    *,
    engine: str = "ngspice",
    inputs: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    tol: float | None = None,
    closed_loop: int | None = None,
    plant: Any = None,
    **settings: Any,
) -> Result:
    """Compile, run and judge. The circuit is made for these inputs, this start and this tolerance.

    `closed_loop` runs an MPC for that many samples around its model, or around `plant`.
    """
    problem = as_problem(problem)
    definition, settings, loop = split_arguments(problem, net, settings, closed_loop=closed_loop, plant=plant)
    closed_loop, plant = loop.values()
    check_loop(problem, closed_loop, plant, engine)
    if closed_loop is not None and not problem.is_whole:
        inputs = as_tables(problem, closed_loop, by_name("inputs", inputs))
    circuit = _compile(problem, definition, level, settings, inputs, initial, tol, plant)
    return circuit.simulate(engine, closed_loop=closed_loop, plant=plant)


def split_arguments(
    problem: Problem, net: NetChoice, settings: Mapping[str, Any], **arguments: Any
) -> tuple[NetChoice, dict[str, Any], dict[str, Any]]:
    """The net, the settings and the arguments. One that names a parameter of the net becomes a setting, and is None."""
    if net in (AUTO, None):
        return net, dict(settings), arguments
    definition = as_net(net, problem)
    own = {key: value for key, value in arguments.items() if key in definition.defaults() and value is not None}
    return definition, {**settings, **own}, arguments | dict.fromkeys(own)


def _compile(
    problem: Problem,
    net: NetChoice,
    level: str,
    settings: Mapping[str, Any],
    inputs: Any = None,
    initial: Any = None,
    tol: float | None = None,
    plant: Any = None,
) -> CompiledNet:
    covering = _with_input_ranges(problem, by_name("inputs", inputs))
    design = design_for([covering], net, level, settings, tol)
    return WholeController(design, inputs, initial, plant) if problem.is_whole else CompiledNet(design, inputs, initial)


def design_for(
    problems: Sequence[Problem],
    net: NetChoice,
    level: str,
    settings: Mapping[str, Any],
    tol: float | None = None,
) -> Design:
    if any(problem.is_whole for problem in problems):
        if net not in (None, AUTO, mpc_whole, mpc_whole.name):
            raise InputError("a whole controller has its own net. Leave out --net, and set steps to choose its law.")
        return write(problems, mpc_whole, level, settings, tol)
    chooses = problems[0].continuous_operation or FLOWS[choice("level", level, FLOWS)].target.usual_nets
    if net == AUTO or (net is None and chooses and any(each.kind == problems[0].kind for each in all_nets())):
        return write_any(problems, level, settings, tol)
    return write(problems, as_net(net, problems[0]), level, settings, tol)


def as_net(net: NetChoice, problem: Problem) -> NetDefinition:
    if isinstance(net, NetDefinition):
        return net
    if callable(net) or (isinstance(net, str) and names_a_file(net)):
        return own_net(net)
    if net in (None, mpc_whole.name) and problem.is_whole:
        return mpc_whole
    return CONVEX if problem.kind == CONVEX.kind and net in (None, CONVEX.name) else find_net(net, problem)


def as_problem(problem: Any) -> Problem:
    if problem is None:
        return Custom()
    if "cvxpy" in sys.modules and isinstance(problem, sys.modules["cvxpy"].Problem):
        from neurospice.frontends.cvxpy_family import problem_of

        return problem_of(problem)
    if is_qpsolvers_problem(problem):
        return from_qpsolvers(problem)
    if isinstance(problem, str | os.PathLike):
        return read(problem)
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a problem, such as neurospice.QP(...), or a file's path, not {type(problem).__name__}."
        )
    return problem


def _with_input_ranges(problem: Problem, inputs: Mapping[str, Any]) -> Problem:
    """A table of inputs states their range."""
    covering = copy.copy(problem)
    covering.ranges = dict(problem.ranges)
    for name in problem.input_names:
        shape = np.shape(problem.value_of(name))
        if name not in problem.ranges and is_table(inputs.get(name), shape):
            values = numbers(f"input {name}", inputs[name][1], infinite=True)
            if values.size and values.shape[1:] == shape:
                covering.ranges[name] = (values.min(axis=0), values.max(axis=0))
    return covering

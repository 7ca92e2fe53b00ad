"""A whole controller's board: scaled for all that its pins can do, and rounded no finer than its loop needs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from neurospice.analysis.loop_run import run_whole
from neurospice.analysis.loop_sensitivity import LoopSensitivity
from neurospice.analysis.loop_specification import FIGURES
from neurospice.analysis.loop_study import FOR_DRIVERS, LOOP_DRIVER_SHARE, in_equations
from neurospice.analysis.loop_trial import mismatched, trial
from neurospice.analysis.tolerance.testbenches import Population
from neurospice.circuits.controller_net import OBSERVER_STATES
from neurospice.circuits.design import Design
from neurospice.circuits.problems.input_space import box_vertices
from neurospice.common.arrays import Array
from neurospice.common.errors import InputError, SimulatorError
from neurospice.common.progress import progress
from neurospice.compiler.controller import Tuned, Tuner, ideal_circuit
from neurospice.compiler.lower import rounded_tau
from neurospice.compiler.opamp_choice import by_expense, opamp_choices
from neurospice.compiler.quantise import PRECISION
from neurospice.compiler.ranges import SEARCH_SEED
from neurospice.compiler.targets import Compiled
from neurospice.netlist_gen.opamp.bench import BoardCircuit
from neurospice.netlist_gen.opamp.board import Board
from neurospice.netlist_gen.opamp.impedances import JointCosts, Rounding, UnbuildableTau
from neurospice.netlist_gen.opamp.ir import Lowered, SignalRanges
from neurospice.netlist_gen.opamp.lowering import lower
from neurospice.netlist_gen.opamp.options import Options, read_options
from neurospice.netlist_gen.opamp.passes.assemble import assemble
from neurospice.netlist_gen.opamp.passes.size import least_tau
from neurospice.netlist_gen.opamp.timing import longest_path
from neurospice.netlist_gen.target import NOMINAL
from neurospice.sim.continuous_loop import LoopEquations

# A solver's time constant is this many times the lag through its board.
SOLVER_LAGS = 2.0
# Boards are chosen by the worst of this many, whose figures should stay within this share of what is allowed. Two that
# differ by less than the last share are as good.
TRIED_BOARDS, ENOUGH, NEARLY = 30, 0.88, 0.03
# The shares of a figure that are worth a resistor, tried from the fewest parts up.
ERRORS = (0.4, 0.2, 0.1, 0.05, 0.02)
# A weight may be off by the first share. If it is below the second share of its cell's largest, by more.
MOST_WEIGHT_ERROR, SMALL_WEIGHT = 0.03, 0.05


def signal_ranges(tuned: Tuned) -> SignalRanges:
    """From the trials, and from the observer's rest at the vertices of the ranges of its pins and the move."""
    controller, system = tuned.controller, tuned.design.system
    equations, parts = LoopEquations(ideal_circuit(tuned.design, controller)[1], controller), []
    for bench in tuned.benches:
        if bench.linear and not equations.run(bench).cut_short:
            parts.append(equations.sources())
    ends = {**controller.ranges, "u": controller.move_box, "enable": (np.zeros(1), np.ones(1))}
    low, high = (np.concatenate(side) for side in zip(*ends.values(), strict=True))
    places = box_vertices(low.size, np.random.default_rng(SEARCH_SEED)) > 0
    columns = np.split(np.where(places, high, low), np.cumsum([end.size for end, _ in ends.values()])[:-1], axis=1)
    rest = {state.name: np.tile(state.initial, (len(places), 1)) for state in system.states}
    rest |= dict(zip(ends, columns, strict=True))
    rest["previous"] = rest["u"]
    if controller.observer.size:
        y, v = rest[controller.sensed], np.hstack([rest[name] for name in ("u", "disturbance") if name in rest])
        rest[OBSERVER_STATES] = controller.observer_rest(y, v, rest["enable"])
    banks = (*system.pins, *system.states)
    samples: dict[str, Array] = {bank.name: np.vstack([part[bank.name] for part in (*parts, rest)]) for bank in banks}
    start = {state.name: state.initial for state in system.states}
    return SignalRanges(samples, start, controller.ranges, exhaustive=not controller.steps)


@dataclass(frozen=True, eq=False)
class _Form:
    """The controller, lowered for one amplifier."""

    tuned: Tuned
    design: Design
    ranges: SignalRanges
    lowered: Lowered
    options: Options

    @classmethod
    def of(cls, tuned: Tuned, ranges: SignalRanges, opamp: str) -> "_Form":
        """A solver's tau follows from the parts. The observer's rates are in seconds, so they are then written anew."""
        design = tuned.design
        options = read_options(design, opamp)
        lowered = lower(design.system, ranges, options)
        if tuned.controller.steps and not tuned.tau_is_stated:
            least = least_tau(lowered, options)
            lag = longest_path(assemble(lowered, options, max(design.settings.tau or 0.0, least), Rounding(0.0)))
            design = design.retimed(rounded_tau(max(least, SOLVER_LAGS * lag)))
            lowered = lower(design.system, ranges, options)
        return cls(tuned, design, ranges, lowered, options)

    def board(self, rounding: Rounding, series: str = "") -> BoardCircuit:
        options = replace(self.options, series=series or self.options.series)
        board = assemble(self.lowered, options, self.design.settings.tau or 0.0, rounding)
        return BoardCircuit(board, self.design.system, self.design.header(), board.tau)

    @cached_property
    def exact(self) -> BoardCircuit:
        return self.board(Rounding(0.0))

    def figures(self, circuit: BoardCircuit, numbers: Sequence[int]) -> Array:
        """By bench and figure, at the worst of these boards."""
        found = in_equations(Population(circuit, SEARCH_SEED), self.tuned.specification, self.tuned.benches, numbers)
        return found.max(axis=0)

    @cached_property
    def nominal(self) -> Array:
        return self.figures(self.exact, [NOMINAL])

    @cached_property
    def unseen(self) -> Array:
        """What ngspice adds to the equations' figures. It runs the hardest plants, and those that only it can."""
        tuned, unseen = self.tuned, np.zeros_like(self.nominal)
        for k, bench in enumerate(tuned.benches):
            if k in (0, self.nominal[:, FIGURES.index("violation")].argmax()) or bench.needs_ngspice(tuned.controller):
                with suppress(SimulatorError):  # it only steers the choice, and the ODE engine must work without it
                    run = run_whole(self.design, tuned.specification, self.exact, bench, "ngspice")
                    unseen[k] = np.maximum(run.figures - self.nominal[k], 0.0)
        return unseen

    def drawn(self, circuit: BoardCircuit) -> Array:
        """Each figure at the worst of some drawn boards."""
        return (self.figures(circuit, range(1, TRIED_BOARDS + 1)) + self.unseen).max(axis=0) + FOR_DRIVERS

    @cached_property
    def unrounded(self) -> Array:
        return self.drawn(self.exact)

    def shortfall(self) -> float:
        """The worst figure that its boards can hope for. No more is run once it is clearly too large."""
        enough = max(1.0, self.tuned.figures.worst)
        if self.nominal.max() > enough or (self.nominal + self.unseen).max() > enough:
            return float((self.nominal + (self.unseen if self.nominal.max() <= enough else 0.0)).max()) + 1
        return float(self.unrounded.max())

    def rounded(self) -> BoardCircuit:
        """The board of fewest parts that keeps a margin, or else is nearly as good as an unrounded one."""
        if not np.isfinite(self.nominal).all():
            return self.board(Rounding(PRECISION))
        slopes = LoopSensitivity(self.exact, self.tuned.specification, self.tuned.benches).by_resistor
        series = dict.fromkeys([self.options.series, *(["E192"] if self.options.may_refine else [])])
        has_limits = bool(np.isfinite(self.tuned.controller.allowed_violation()).any())
        roundings = [_allocated(self.exact.board, slopes, error, has_limits) for error in ERRORS]
        boards = [self.board(rounding, each) for rounding in roundings for each in series]
        goals = np.maximum(ENOUGH, self.unrounded + (1 - self.unrounded).clip(0.0, None) / 3 + NEARLY)
        tried = []
        for circuit in sorted([*boards, self.board(Rounding(PRECISION))], key=lambda each: each.counts()["total"]):
            nominal = (self.figures(circuit, [NOMINAL]) + self.unseen).max(axis=0)
            found = self.drawn(circuit) if np.all(nominal <= goals) else 2 * nominal
            if np.all(found <= goals):
                return circuit
            tried.append((float(found.max()), circuit))
        return min(tried, key=lambda pair: pair[0])[1]


def _allocated(board: Board, slopes: Mapping[str, Array], error: float, has_limits: bool) -> Rounding:
    """A resistor is spent wherever it saves this share of what a figure is allowed."""
    slack: dict[tuple[str, str], float] = {}
    costs = {}
    # A faint weight may be what keeps a limit in an overload, such as a short, which no trial has.
    small = SMALL_WEIGHT if has_limits else SMALL_WEIGHT * error / min(ERRORS)
    for cell in (cell for cell in board.cells if cell.feeds and not cell.copies):
        names = tuple(board.origin(feed.source) for feed in cell.feeds)
        own = np.array([sum(slopes[name] for name in feed.resistors) for feed in cell.feeds]) / error
        sizes = np.abs([board.transconductance(feed) for feed in cell.feeds])
        # The trials do not show all that a weight does, so it may be only a little off, unless it is very small.
        least = np.minimum(sizes / (small * sizes.max()), 1.0) / MOST_WEIGHT_ERROR
        worst = np.hypot(np.abs(own).max(axis=1, initial=0.0), least)
        slack |= {(cell.output, name): 1 / each for name, each in zip(names, worst.tolist(), strict=True)}
        if (cell.rounds_jointly or not cell.is_state) and len(set(names)) == len(names):
            moments = own @ own.T / max(np.sqrt(own.shape[1]), 1.0)
            costs[cell.output] = JointCosts(names, moments + np.diag(least**2))
    return Rounding(PRECISION, free_rates=True, slack=slack, costs=costs)


@dataclass(frozen=True, eq=False, kw_only=True)
class CompiledController(Compiled[BoardCircuit]):
    tuned: Tuned
    ranges: SignalRanges


@progress(None, "compiling")
def tuned_for_board(tuner: Tuner) -> Tuned:
    """A solver's large gains may leave no board accurate enough. A law without one is then tried in its place."""
    tuned = tuner.best()
    if not tuned.controller.steps or (shortfall := _best_form(tuned).shortfall()) <= 1:
        return tuned
    simpler = tuner.without_solver()
    return simpler if simpler and _best_form(simpler).shortfall() < shortfall else tuned


@progress(None, "compiling")
def controller_board(tuned: Tuned) -> CompiledController:
    best = _best_form(tuned)
    circuit = best.rounded()
    return CompiledController(best.design, circuit, tuned=with_hardest_corners(tuned, circuit), ranges=best.ranges)


@lru_cache(maxsize=1)  # the choice of the law has often found it already
def _best_form(tuned: Tuned) -> _Form:
    """With `opamp=auto`, that of the least expensive amplifier whose boards keep a margin, or else the best."""
    ranges, design, forms = signal_ranges(tuned), tuned.design, []
    try:
        usual = _Form.of(tuned, ranges, "")
        choices = by_expense(opamp_choices(design), design, [usual.exact.board])
    except UnbuildableTau as error:
        if error.too_long:
            remedy = "Shorten observer_time, or use a microcontroller, which suits so slow a plant better"
        else:
            remedy = "Lengthen dt and observer_time"
        raise InputError(f"no parts give this controller's rates: {error}. {remedy}.") from None
    for part in choices:
        with suppress(UnbuildableTau):
            forms.append(usual if part.name == usual.options.opamp.name else _Form.of(tuned, ranges, part.name))
            if forms[-1].shortfall() <= max(ENOUGH, tuned.figures.worst + NEARLY + LOOP_DRIVER_SHARE):
                break
    shortfalls = [form.shortfall() for form in forms]
    return next((form for form, own in zip(forms, shortfalls, strict=True) if own <= min(shortfalls) + NEARLY), usual)


def with_hardest_corners(tuned: Tuned, circuit: BoardCircuit) -> Tuned:
    """Rounding and lag may leave a board worst at other corners of the mismatch than its ideal controller."""
    known = len(tuned.benches)
    benches = [*tuned.benches, *(trial(tuned.specification, plant) for plant in mismatched(tuned.controller))]
    (found,) = in_equations(Population(circuit, SEARCH_SEED), tuned.specification, benches, [NOMINAL])
    harder = found.argmax(axis=0)[found.max(axis=0) > found[:known].max(axis=0) + NEARLY]
    return replace(tuned, benches=[*tuned.benches, *(benches[k] for k in np.unique(harder))])

"""A changed problem on the copper of a board that exists: the same parts and pins, with other resistors."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neurospice.analysis.faults import first_few
from neurospice.analysis.loop_study import FOR_DRIVERS, in_equations
from neurospice.analysis.loop_trial import Plant
from neurospice.analysis.tolerance.study import run_study
from neurospice.analysis.tolerance.testbenches import AT_REST, Population
from neurospice.circuits.design import Design
from neurospice.circuits.problems.base import Inputs
from neurospice.common.arrays import Array
from neurospice.common.errors import InputError
from neurospice.compiler.controller import PHASE_MARGIN, Tuned, Tuner
from neurospice.compiler.controller_board import ENOUGH, NEARLY, TRIED_BOARDS, CompiledController, with_hardest_corners
from neurospice.compiler.controller_board import signal_ranges as loop_ranges
from neurospice.compiler.controller_signoff import LoopSignOff
from neurospice.compiler.layout import LoopRecipe
from neurospice.compiler.lower import signal_ranges
from neurospice.compiler.ranges import SEARCH_SEED, analyse_ranges, input_space, stated_ranges
from neurospice.compiler.refit import Fitted, refitted
from neurospice.compiler.refit_bands import Goal, remapped
from neurospice.compiler.retune_goal import loop_goal, solver_goal
from neurospice.compiler.targets import Compiled
from neurospice.compiler.worst_case import worst_case
from neurospice.netlist_gen.opamp.bench import BoardCircuit
from neurospice.netlist_gen.opamp.board import Board, Pin
from neurospice.netlist_gen.opamp.cells.base import cell_for
from neurospice.netlist_gen.opamp.ir import ONE, UNBOUNDED, SignalGraph, SignalRanges
from neurospice.netlist_gen.opamp.lowering import lower
from neurospice.netlist_gen.opamp.options import Options, read_options
from neurospice.netlist_gen.opamp.pads import MOST_WEIGHTS, limits_signal, opened, weights_of

# The shares of the tolerance by which a fit may miss its equations, tried from the fewest changes up.
ALLOWANCES = (0.3, 0.12, 0.04)
# If weights of any value miss by this many tolerances, the copper is the limit, and no other fit is tried.
HOPELESS = 3.0
# Fits are judged on this many drawn boards, and may have this share of the failures that are allowed.
DRAWN_BOARDS, SAFE_SHARE = 60, 0.6
# Sign-off may order finer grades, so a part that is changed must take this share of the tolerance off drawn boards.
CHANGE_WORTH = 0.01
# An observer's times change by this factor, at most so often, until no figure passes its room by the last share.
OBSERVER_STEP, MOST_OBSERVER_STEPS, LEAST_EXCESS = 2**0.5, 6, 0.01
UNSETTLED = 1e9  # the error of a board that does not come to rest


class _Errors(NamedTuple):
    """Up to 1 will do."""

    nominal: float
    drawn: float


class _Trial(NamedTuple):
    fitted: Fitted  # its misses are in tolerances
    errors: _Errors
    changed: int  # parts

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.errors.nominal, 1.0), self.errors.drawn + CHANGE_WORTH * self.changed


def retuned_board(earlier: Board, design: Design, *, is_same: bool) -> Compiled[BoardCircuit]:
    """`is_same` says that the board was built for this very problem."""
    board, analysis = _prepared(earlier, design), analyse_ranges(design)
    (own, *others), space = analysis.cases, input_space(design) if analysis.vertices else None
    worst_inputs: list[Inputs] = []

    def errors(fitted: Fitted) -> _Errors:
        circuit = _circuit(earlier, fitted.board, design)
        study = run_study(
            circuit, own, others=others, space=space, runs=DRAWN_BOARDS, seed=SEARCH_SEED, engine="ode", jobs=1
        )
        worst_inputs.append(worst_case(study).point)
        nominal, *drawn = (
            each.error / study.monte_carlo.allowed if each.status in AT_REST else UNSETTLED
            for each in (study.nominal, *study.boards)
        )
        wanted = 1 - SAFE_SHARE * (1 - design.settings.specification.min_yield)
        return _Errors(float(nominal), float(np.quantile(drawn, wanted)))

    if not is_same and max(errors(Fitted(board, 0.0, 0.0))) > 1:
        options = read_options(design, board.opamp.name)
        best = _best_fit(board, options, lambda: solver_goal(board, analysis, worst_inputs), errors)
        board = _accepted(best, design, options, lambda: signal_ranges(analysis, options))
    return Compiled(design, _circuit(earlier, board, design), analysis)


def retuned_controller(
    earlier: Board, design: Design, plants: Sequence[Plant], recipe: LoopRecipe, *, is_same: bool
) -> CompiledController:
    """A loop would bear weights far from those that were asked for, so the nominal board is judged by its equations."""
    tuned = _tuned(design, plants, recipe, is_same)
    design, ranges = tuned.design.retimed(earlier.tau), loop_ranges(tuned)
    board, options = _prepared(earlier, design), read_options(design, earlier.opamp.name)

    def errors(fitted: Fitted) -> _Errors:
        population = Population(_circuit(earlier, fitted.board, design), SEARCH_SEED)
        found = in_equations(population, tuned.specification, tuned.benches, range(TRIED_BOARDS + 1)) + FOR_DRIVERS
        return _Errors(fitted.miss, min(float(found.max()), UNSETTLED) / max(ENOUGH, tuned.figures.worst + NEARLY))

    if not is_same:
        goal = loop_goal(board, design, ranges.samples)
        board = _accepted(_best_fit(board, options, lambda: goal, errors), design, options, lambda: ranges)
    circuit = _circuit(earlier, board, design)
    return CompiledController(design, circuit, tuned=with_hardest_corners(tuned, circuit), ranges=ranges)


def loop_room(signoff: LoopSignOff) -> list[float]:
    """The ideal controller's figures, with what its boards have to spare."""
    found = signoff.study.quantile(signoff.design.settings.specification.min_yield)
    return np.add(signoff.compiled.tuned.figures, (1 - NEARLY - np.array(found)).clip(0.0)).clip(0.0, 1.0).tolist()


def _tuned(design: Design, plants: Sequence[Plant], recipe: LoopRecipe, is_same: bool) -> Tuned:
    """With the board's own observer, or else with one near it that leaves the room which real parts need."""

    def excess(tuned: Tuned) -> float:
        return float(np.subtract(tuned.figures, recipe.room).max()) if tuned.phase_margin else np.inf

    tuner = Tuner(design, plants, kept=(recipe.steps, recipe.observer_times))
    best = kept = tuner.best()
    for _ in range(0 if is_same else MOST_OBSERVER_STEPS):
        if excess(best) <= LEAST_EXCESS:
            break
        stable = min(PHASE_MARGIN, best.phase_margin)
        others = [each for each in tuner.neighbours(best, OBSERVER_STEP) if each.phase_margin >= stable]
        if not others or not excess(other := min(others, key=excess)) < excess(best) - LEAST_EXCESS:
            break
        best = other
    if best.figures.worst > 1 and (free := Tuner(design, plants).best()).figures.worst <= 1:
        return free  # if its law is another, the board is found to lack that one's states
    if best is kept or best.figures.worst > 1:
        return kept
    return Tuner(design, plants, kept=(recipe.steps, tuple(best.controller.observer_times))).best()


def _circuit(earlier: Board, board: Board, design: Design) -> BoardCircuit:
    notes = [
        f"Pin {new.name} now has {new.volts_per_unit:.5g} V per unit, from an offset of {new.offset:.5g}. "
        f"On the earlier board it had {old.volts_per_unit:.5g} and {old.offset:.5g}."
        for old, new in zip(earlier.pins, board.pins, strict=True)
        if (old.volts_per_unit, old.offset) != (new.volts_per_unit, new.offset)
    ]
    return BoardCircuit(board, design.system, design.header(), board.tau, notes)


def _prepared(board: Board, design: Design) -> Board:
    """With room on its input pins. A board with no integrators may stand for any net: only its outputs count."""
    system = design.system
    if system.clocks:
        raise InputError("--like cannot fit a clocked board. Leave it out.")
    if not any(cell.is_state for cell in board.cells):
        board = replace(board, states={state.name: ("",) * state.size for state in system.states})
    lacks: list[str] = []
    for direction, banks in (("input", system.pins), ("output", system.outputs)):
        own = Counter(pin.signal for pin in board.pins if pin.direction == direction and pin.signal)
        lacks += _differences({bank.name: bank.size for bank in banks}, own, f"{direction} pins")
    built = {name: len(nets) for name, nets in board.states.items()}
    lacks += _differences({state.name: state.size for state in system.states}, built, "states")
    if lacks:
        raise InputError(f"this problem does not fit that copper: {'; '.join(lacks)}. Build it without --like.")
    roomy = {
        pin.name: _with_room(pin, low, high)
        for name, values in _inputs_to_hold(design)
        for pin, low, high in zip(board.bank("input", name), values.min(axis=0), values.max(axis=0), strict=True)
        if not pin.holds(low, high)
    }
    return replace(board, pins=tuple(roomy.get(pin.name, pin) for pin in board.pins))


def _inputs_to_hold(design: Design) -> Iterator[tuple[str, Array]]:
    """For each input, rows of the problems' own values and of its range's ends."""
    ranges, problems = stated_ranges(design), (design.problem, *design.others)
    for pins in (pins for pins in design.system.pins if pins.size and pins.name in design.problem.input_names):
        own = [np.ravel(problem.value_of(pins.name))[pins.entries] for problem in problems]
        yield pins.name, np.array([*own, *ranges.get(pins.name, ())])


def _differences(needed: Mapping[str, int], own: Mapping[str, int], what: str) -> Iterator[str]:
    for name in dict.fromkeys([*needed, *own]):
        if needed.get(name, 0) != own.get(name, 0):
            yield f"it needs {needed.get(name, 0)} {what} for {name}, and the board has {own.get(name, 0)}"


def _with_room(pin: Pin, low: float, high: float) -> Pin:
    """It keeps its value at 0 V if that is its middle, since then the board may have no constants to shift it with."""
    middle, half = (pin.lowest + pin.highest) / 2, (pin.highest - pin.lowest) / 2
    low, high = (float(own if np.isinf(end) else end) for own, end in zip((low, high), pin.limits, strict=True))
    if abs(pin.offset - middle) < 1e-9 * half and not pin.clips:
        return remapped(pin, max(high - middle, middle - low) / half - 1, 0.0)
    wide = max((high - low) / 2, half)
    return remapped(pin, wide / half - 1, (min(max(middle, high - wide), low + wide) - middle) / half)


def _best_fit(board: Board, options: Options, goal: Callable[[], Goal], errors: Callable[[Fitted], _Errors]) -> _Trial:
    """It narrows the bands for as long as that is needed, and gains something."""
    if (count := len(weights_of(opened(board)))) > MOST_WEIGHTS:
        raise InputError(f"--like fits up to {MOST_WEIGHTS} weights, and that board has {count}. Leave it out.")
    tried: list[_Trial] = []
    for share in ALLOWANCES:
        whole = goal()
        new, miss, unrounded = refitted(board, replace(whole, allowed=share * whole.allowed), options)
        fitted = Fitted(new, share * miss, share * unrounded)
        tried.append(latest := _Trial(fitted, errors(fitted), sum(p != board.named.get(p.name) for p in new.parts)))
        if max(latest.errors) <= 1:
            return latest
        best = min(tried, key=lambda each: each.rank)
        if fitted.unrounded_miss > HOPELESS or (best is not latest and best.errors.nominal <= 1):
            break
    return best


def _accepted(trial: _Trial, design: Design, options: Options, ranges: Callable[[], SignalRanges]) -> Board:
    """Whether drawn boards will do is for the sign-off to say."""
    if (error := trial.errors.nominal) <= 1:
        return trial.fitted.board
    off = f"are off by {error:.3g} times what is allowed" if error < UNSETTLED else "do not settle"
    if error >= UNSETTLED and trial.fitted.miss <= 1:
        lacks = "the time constant or the headroom for this problem"
    else:
        lacks = _lacking(trial.fitted, lower(design.system, ranges(), options).graph)
    raise InputError(f"that copper lacks {lacks}. The best resistors for it {off}. Build without --like.")


def _lacking(fitted: Fitted, graph: SignalGraph) -> str:
    """`graph` is that of a board of the problem's own."""
    board = opened(fitted.board)
    if fitted.unrounded_miss < min(ALLOWANCES[0], fitted.miss / 2):
        return "pads for more resistors in parallel, which the new weights need to be exact enough"
    needed = sum(cell_for(op).cuts_off or op.bounds != UNBOUNDED for op in graph)
    if needed > (own := sum(map(limits_signal, board.cells))):
        return f"amplifiers: it has {own} that limit a signal, and a board for this problem would have {needed}"
    pads = {(cell.output, board.origin(feed.source)) for cell in board.cells for feed in cell.feeds}
    weights = [(op.name, source) for op in graph for source in op.terms if source != ONE]
    missing = [f"from {source} into {name}" for name, source in weights if (name, source) not in pads]
    if missing and all(name in board.drivers for name, _ in weights):  # or else the names mean other signals there
        return f"pads for the weights {first_few(missing)}"
    return "the wiring for this problem: some weight would have to appear, change its sign, or change many times over"

"""Fits the resistors of a board that exists to other equations, and changes as few of them as it can.

The board is taken as it is wired: a function from its pins and states to its outputs and rates. So it need not have the
form that the new equations would get, as long as it can come near enough to them.

Least squares finds weights that will do. Linear programs then move them back, at a price for each that is high while it
has hardly moved, which leaves most where they were (Candes, Wakin and Boyd's reweighted l1). The rest are rounded one
by one, while the others make up for it.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
import scipy

from neurospice.circuits.ir.blocks import Operation
from neurospice.circuits.ir.system import System
from neurospice.common.arrays import Array, Mask
from neurospice.netlist_gen.opamp.board import GROUND, Board, Cell, Pin, pin_volts
from neurospice.netlist_gen.opamp.cells.base import PlannedCell
from neurospice.netlist_gen.opamp.equations import Equations
from neurospice.netlist_gen.opamp.options import Options
from neurospice.netlist_gen.opamp.pads import Ohms, opened, restuffed, stuffing, weights_of, with_ohms
from neurospice.netlist_gen.rows import CONSTANT, Row, RowModel

# A weight's change is a share of itself, or of this share of its cell's largest. It may grow by the second figure.
SMALL_WEIGHT, MOST_GROWTH = 0.1, 3.0
# In resistors: the price of another scale or offset on an output pin, and of another scale for a state.
PIN_PRICE, STATE_PRICE = 4.0, 0.3
# And of each allowance by which a band is missed.
MISS_PRICE = 20.0
# The allowance of a pin's or an amplifier's room, as a share of full scale.
ROOM_ALLOWANCE = 0.01
# A limit this far out, as a share of an amplifier's reach, is its rail.
AT_RAIL = 0.9
# In each round of prices, a weight that has moved by less than this counts as unchanged.
UNCHANGED = (0.2, 0.03, 0.005)
# A step is at most the first share. Steps end when one promises less than the second figure, in resistors.
STRIDE, WORTHWHILE, MOST_STEPS = 0.15, 0.05, 25
# A step that fails leaves this share of its length for the next. So many failures are remembered.
SHRINKING, KEPT_CUTS = 0.7, 30
# By their rank in a band's misses, the points that join the linear programs with its worst.
JOINING = [3, 10, 30, 100]
STEP = 1e-6  # of a finite difference
# A linear program has those bands' edges that lie within this many allowances.
NEAR = 30.0
# Least squares takes as many points as give this many slopes, and a move counts as this many allowances.
MOST_SLOPES, RIDGE = 500_000, 0.1
# It ends after so many trials, or with a step that gains less than this share.
MOST_TRIALS, LEAST_GAIN = 60, 1e-3
# It is repeated at most so often, and each time the worst points together count as this share of the others.
MOST_ROUNDS, WORST_SHARE = 5, 0.1
# Leaving a pad as it is may cost this share of an allowance.
SAVING = 0.05
# A weight with a second pad is this many times as coarse. One that helps with another's rounding is the second figure.
TRIMMED, FINER = 0.05, 0.4


class Levels(Equations):
    """A board's outputs, rates and volts at some points, as numbers. Values that are columns give a row each.

    An amplifier runs on past a rail that it must not reach, so that a fit can see the way back. A state's rate is that
    which it would have with no rails, as in the net's equations.
    """

    def __init__(self, board: Board, written: System, points: Mapping[str, Array]) -> None:
        RowModel.__init__(self, written)
        self.board, self.rows[GROUND], self.held, self._points = board, {}, {}, points
        self._cell: Cell | None = None
        self.read_sources()
        self.rates = []
        for cell in sorted(board.cells, key=lambda cell: cell.is_state):
            self._cell = cell
            if cell.is_state:
                self.rates.append(self.value(cell.law(self)))
            else:
                self.rows[cell.output] = {CONSTANT: self.value(cell.law(self))}
        self._cell = None
        self.outputs = [self.value(row) for output in written.outputs for row in self._pin_values(output.name)]

    def value(self, row: Row) -> Any:
        return sum(weight * self._points[name][:, k] if name else weight for (name, k), weight in row.items())

    def stage(self, operation: Operation, *arguments: Row) -> Row:
        return {CONSTANT: operation.apply(*map(self.value, arguments))}  # type: ignore[dict-item]

    def limited(self, row: Row, low: float, high: float) -> Row:
        ends, cell = {-1: low, 1: high}, self._cell
        if isinstance(cell, PlannedCell) and not cell.logic:
            for side in (-1, 1) if cell.is_state else cell.saturating():
                if side * (ends[side] - self.board.supply.common) > AT_RAIL * cell.rail(self.board):
                    ends[side] = side * inf
        return super().limited(row, ends[-1], ends[1])


@dataclass(frozen=True, eq=False)
class Goal:
    """`least` and `most` have a row for each output and then each state's rate, and a column for each point."""

    system: System
    points: Mapping[str, Array]
    least: Array
    most: Array
    allowed: Array  # by how much each row may pass them
    in_range: Mask  # the points at which no amplifier may overload


class Fitted(NamedTuple):
    board: Board
    miss: float  # of the outputs and rates, in allowances
    unrounded_miss: float


def refitted(board: Board, goal: Goal, options: Options) -> Fitted:
    fit = _Fit(board, goal)
    if fit.misses(fit.moves).max() <= 0:
        return Fitted(board, fit.miss, fit.miss)
    fit.approach()
    fit.thin_out()
    unrounded, ohms = fit.miss, fit.round(options)
    return Fitted(_with_peaks(restuffed(fit.rescaled(board, fit.moves), ohms, options), goal), fit.miss, unrounded)


def _with_peaks(board: Board, goal: Goal) -> Board:
    levels = Levels(board, goal.system, {name: rows[goal.in_range] for name, rows in goal.points.items()})
    swings = (np.abs(levels.value(levels.rows[cell.output]) - board.supply.common) for cell in board.cells)
    cells = (replace(cell, peak_volts=float(np.max(own))) for cell, own in zip(board.cells, swings, strict=True))
    return replace(board, cells=tuple(cells))


def remapped(pin: Pin, gain: Any, shift: Any) -> Pin:
    """The same volts for other values. Their span grows by the share `gain`, and moves by `shift` times its half."""
    middle, half = (pin.lowest + pin.highest) / 2, (pin.highest - pin.lowest) / 2

    def moved(value: float) -> Any:
        return value + gain * (value - middle) + shift * half

    ends = {"offset": moved(pin.offset), "lowest": moved(pin.lowest), "highest": moved(pin.highest)}
    return replace(pin, volts_per_unit=pin.volts_per_unit / (1 + gain), **ends)


def _scalable_states(board: Board, system: System) -> dict[str, float]:
    """By net, the value that keeps its volts. A state's bounds and its start are wired, and so must keep theirs."""
    return {
        net: start if board.supply.single else 0.0
        for state in system.states
        for net, start in zip(board.states[state.name], state.initial.tolist(), strict=True)
        if net and not state.bounded and not board.drivers[net].start
    }


def _excess(misses: Array) -> float:
    """A band that cannot be kept is no excuse for leaving another."""
    return float(misses.clip(0).sum())


class _Edges(NamedTuple):
    """Bands' edges at some points, each as a row: slopes @ moves - limit <= its band's miss."""

    band: Any
    slopes: Array
    limits: Array


class _Fit:
    """`moves` has the change of each weight, of each output pin's scale and offset, and of each state's scale.

    A band is an output, a rate, or the room of a pin or an amplifier. Its misses are in allowances, and below 0 inside.
    """

    def __init__(self, board: Board, goal: Goal) -> None:
        self.board, self.goal = opened(board), goal
        self.weights = weights = weights_of(self.board)
        self.pins = [pin for output in goal.system.outputs for pin in board.bank("output", output.name)]
        self.states, self.cells = _scalable_states(board, goal.system), [c for c in board.cells if not c.copies]
        self.siemens = np.array([self.board.conductance(weight.pads) for weight in weights])
        self.units = np.maximum(self.siemens, [SMALL_WEIGHT * weight.largest for weight in weights])
        needed = np.array([weight.is_needed for weight in weights])
        scales = np.repeat([PIN_PRICE, STATE_PRICE], [2 * len(self.pins), len(self.states)])
        self.prices, self.moves = np.r_[np.ones(len(weights)), scales], np.zeros(len(weights) + scales.size)
        self.least = np.r_[-np.where(needed, 0.5, 1.0) * self.siemens / self.units, np.full(scales.size, -0.5)]
        self.most = np.r_[np.where(needed, 1.0, MOST_GROWTH), np.ones(scales.size)]
        is_analog = [not pin.is_logic for pin in self.pins]
        self.free: Mask = np.array([True] * len(weights) + 2 * is_analog + [True] * len(self.states))
        self._low, self._high, self._allowances = self._bands()
        self._is_aimed = np.arange(len(self._low)) < len(goal.allowed)
        self._cuts: deque[_Edges] = deque(maxlen=KEPT_CUTS)
        self._watched = np.zeros(self._low.shape, dtype=bool)  # by band and point: what the linear programs hold
        self._watched[self._is_aimed, :: max(goal.in_range.size // self.moves.size, 1)] = True

    def _bands(self) -> tuple[Array, Array, Array]:
        board, goal = self.board, self.goal
        rooms = [np.sort(pin_volts(pin, np.array([pin.lowest, pin.highest]))) for pin in self.pins]
        for cell in self.cells:
            most = min(max(board.full_scale, cell.peak_volts), cell.rail(board) - ROOM_ALLOWANCE * board.full_scale)
            reach = [side * (most if side in cell.saturating() else inf) for side in (-1, 1)]
            rooms.append(board.supply.common + np.array(reach))
        # A pin need only hold the answers.
        applies = np.repeat([goal.least[0] == goal.most[0], goal.in_range], [len(self.pins), len(self.cells)], axis=0)
        low, high = (np.where(applies, np.array(rooms)[:, k, None], end) for k, end in enumerate((-inf, inf)))
        allowances = np.r_[goal.allowed, np.full(len(rooms), ROOM_ALLOWANCE * board.full_scale)][:, None]
        return np.vstack([goal.least, low]) - allowances, np.vstack([goal.most, high]) + allowances, allowances

    def rescaled(self, board: Board, moves: Array) -> Board:
        """With other units on its output pins and states, which takes no part."""
        own = list(moves[len(self.weights) :]) if moves.ndim > 1 else moves[len(self.weights) :].tolist()
        count = len(self.pins)
        pins = {pin.name: each for pin, *each in zip(self.pins, own, own[count:], strict=False)}
        gains = dict(zip(self.states, own[2 * count :], strict=True))

        def scaled(cell: Cell) -> Cell:
            gain, kept = gains[cell.output], self.states[cell.output]
            zero = cell.zero + gain * (cell.zero - kept)
            return replace(cell, volts_per_unit=cell.volts_per_unit / (1 + gain), zero=zero)

        return replace(
            board,
            pins=tuple(remapped(pin, *pins[pin.name]) if pin.name in pins else pin for pin in board.pins),
            cells=tuple(scaled(cell) if cell.output in gains else cell for cell in board.cells),
        )

    def _values(self, moves: Array, points: Mapping[str, Array]) -> Array:
        """By band, by any column of `moves`, and by point."""
        moves, ohms = moves[..., None] if moves.ndim > 1 else moves, dict[str, Any]()
        for weight, siemens, unit, move in zip(self.weights, self.siemens, self.units, moves, strict=False):
            ohms |= dict.fromkeys(weight.pads, inf) | {weight.pads[0]: 1 / np.maximum(siemens + unit * move, 1e-30)}
        board = self.rescaled(with_ohms(self.board, ohms), moves)
        levels, pins = Levels(board, self.goal.system, points), {pin.name: pin for pin in board.pins}
        volts = [pin_volts(pins[pin.name], value) for pin, value in zip(self.pins, levels.outputs, strict=True)]
        volts += [levels.value(levels.rows[cell.output]) for cell in self.cells]
        return np.array(np.broadcast_arrays(*levels.outputs, *levels.rates, *volts))

    def _past_edges(self, moves: Array) -> Array:
        values = self._values(moves, self.goal.points)
        return np.maximum(self._low - values, values - self._high) / self._allowances

    def misses(self, moves: Array) -> Array:
        """By band. The points where it misses most join the linear programs."""
        past = self._past_edges(moves)
        self._watched[np.arange(len(past)), past.argmax(axis=1)] = True
        for band in np.flatnonzero(self._is_aimed & (past.max(axis=1) > -0.5)):
            self._watched[band, np.argsort(-past[band]).take(JOINING, mode="clip")] = True
        return past.max(axis=1)

    @property
    def miss(self) -> float:
        return 1 + float(self.misses(self.moves)[self._is_aimed].max())

    def approach(self) -> None:
        """Least squares first. Where the board clips and should not, the worst miss has no slope to follow."""
        counts = np.zeros(self.goal.in_range.size)
        counts[:: -(-self._low.size * self.moves.size // MOST_SLOPES)] = 1.0
        for _ in range(MOST_ROUNDS):
            self._least_squares(counts / counts.sum())
            past = self._past_edges(self.moves)
            if not (missed := past.argmax(axis=1)[past.max(axis=1) > 0]).size:
                return
            np.add.at(counts, missed, WORST_SHARE * counts.sum() / missed.size)

    def _least_squares(self, shares: Array) -> None:
        """With these weights on the points. It aims at the bands without their allowances."""
        which = np.flatnonzero(shares)
        points, free = {name: rows[which] for name, rows in self.goal.points.items()}, self.free
        low, high = self._low[:, which] + self._allowances, self._high[:, which] - self._allowances

        def residuals(columns: Array) -> Array:
            moves = np.zeros((free.size, columns.shape[1]))
            moves[free] = columns
            values = np.moveaxis(self._values(moves, points), 1, 0)
            past = (values - np.clip(values, low, high)) / self._allowances * np.sqrt(shares[which])
            return np.vstack([past.reshape(len(past), -1).T, RIDGE * self.prices[:, None] * moves])

        def slopes(moves: Array) -> Array:
            found = residuals(moves[:, None] + STEP * np.eye(moves.size, moves.size + 1, 1))
            return (found[:, 1:] - found[:, :1]) / STEP

        self.moves[free] = scipy.optimize.least_squares(
            lambda moves: residuals(moves[:, None])[:, 0],
            self.moves[free],
            slopes,
            (self.least[free] - STEP, self.most[free] + STEP),  # it has to start inside
            x_scale=STRIDE,
            ftol=LEAST_GAIN,
            max_nfev=MOST_TRIALS,
        ).x.clip(self.least[free], self.most[free])

    def _edges_at(self, moves: Array, watched: Mask, free: Mask, near: float) -> _Edges:
        which = np.flatnonzero(watched.any(axis=0))
        columns = moves[:, None] + STEP * np.c_[np.zeros(moves.size), np.eye(moves.size)[:, free]]
        values = self._values(columns, {name: rows[which] for name, rows in self.goal.points.items()})
        past = np.array([self._low[:, which] - values[:, 0], values[:, 0] - self._high[:, which]]) / self._allowances
        side, band, point = np.nonzero((past > -near) & watched[:, which])
        slopes, changes = np.zeros((band.size, moves.size)), values[band, 1:, point] - values[band, :1, point]
        slopes[:, free] = changes / STEP / self._allowances[band] * (2 * side[:, None] - 1)
        return _Edges(band, slopes, slopes @ moves - past[side, band, point])

    def _linearise(self, misses: Array) -> None:
        """About the present moves, whose misses these are. No edge from elsewhere may say that they miss by more."""
        own = self._edges_at(self.moves, self._watched, self.free, NEAR)
        band, slopes, limits = map(np.concatenate, zip(own, *self._cuts, strict=True))
        self._edges = _Edges(band, slopes, np.maximum(limits, slopes @ self.moves - misses[band]))

    def _cut(self, moves: Array, floors: Array) -> None:
        """Keeps the edges that a failed step crossed. Where a limiter only just clips, its slope gives no warning."""
        past = self._past_edges(moves)
        worst = (np.arange(past.shape[1]) == past.argmax(axis=1)[:, None]) & (past > floors[:, None])
        if worst.any():
            self._cuts.append(self._edges_at(moves, worst, np.ones(moves.size, dtype=bool), 1.0))

    def _program(self, prices: Array, floors: Array, stride: float, fixed: Mapping[int, float]) -> tuple[Array, Array]:
        """The best moves in the linear model, each as a rise less a fall, and the bands' misses there."""
        moves, (band, slopes, limits) = self.moves.copy(), self._edges
        moves[list(fixed)] = list(fixed.values())
        free = np.setdiff1d(np.flatnonzero(self.free), list(fixed))
        low, high = np.maximum(self.least, moves - stride)[free], np.minimum(self.most, moves + stride)[free]
        others = np.where(np.isin(np.arange(moves.size), free), 0.0, moves)
        bounds = np.r_[np.c_[low, high].clip(0), np.c_[-high, -low].clip(0), np.c_[floors, np.full(floors.size, inf)]]
        costs = np.r_[prices[free], prices[free], np.full(floors.size, MISS_PRICE)]
        rows = np.hstack([slopes[:, free], -slopes[:, free], -np.eye(floors.size)[band]])
        found = scipy.optimize.linprog(
            costs, rows, limits - slopes @ others, bounds=bounds, options={"presolve": False}
        )
        if not found.success:
            return moves, self.misses(moves)
        rises, falls, misses = np.split(found.x, [free.size, 2 * free.size])
        moves[free] = rises - falls
        return moves, misses

    def _descend(self, prices: Array, floors: Array, worthwhile: float) -> None:
        """Sequential linear programs, with a trust region. A miss below its floor is no concern."""

        def merit(moves: Array, misses: Array) -> float:
            return float(prices @ np.abs(moves) + MISS_PRICE * np.maximum(misses, floors).sum())

        stride, misses = STRIDE, self.misses(self.moves)
        self._linearise(misses)
        for _ in range(MOST_STEPS):
            least, (moves, hoped) = merit(self.moves, misses), self._program(prices, floors, stride, {})
            if least - merit(moves, hoped) < worthwhile:
                return
            if merit(moves, found := self.misses(moves)) < least:
                self.moves, misses, stride = moves, found, min(stride / SHRINKING, STRIDE)
            else:
                self._cut(moves, floors)
                stride = SHRINKING * min(stride, float(np.abs(moves - self.moves).max()))
            self._linearise(misses)

    def _move_few(self, unchanged: float) -> None:
        self._descend(self.prices / (np.abs(self.moves) + unchanged), np.zeros(len(self._low)), WORTHWHILE)

    def _centre(self) -> None:
        """The free weights take the outputs and rates towards the middle of their bands."""
        self._descend(self.prices, -1.0 * self._is_aimed, MISS_PRICE * SAVING)

    def _excess_with(self, fixed: Mapping[int, float]) -> tuple[Array, float]:
        moves, misses = self._program(self.prices, -1.0 * self._is_aimed, STRIDE / 3, fixed)
        return moves, _excess(misses)

    def _fix(self, k: int, moves: Array) -> None:
        self.moves, self.free[k] = moves, False
        self._centre()

    def thin_out(self) -> None:
        """Leaves only few weights free. At last it puts back each that the others can do without."""
        for unchanged in UNCHANGED:
            self._move_few(unchanged)
        self.free = np.abs(self.moves) > STEP
        self.moves = np.where(self.free, self.moves, 0.0)
        self._centre()
        for k in (k for k in np.argsort(np.abs(self.moves) / self.prices).tolist() if self.free[k]):
            now, (moves, then) = _excess(self.misses(self.moves)), self._excess_with({k: 0.0})
            before, free = self.moves, self.free.copy()
            if then <= (allowed := now + SAVING):
                self._fix(k, moves)
                if _excess(self.misses(self.moves)) > allowed + SAVING:
                    self.moves, self.free = before, free
                    self._linearise(self.misses(self.moves))
        self._centre()

    def round(self, options: Options) -> Ohms:
        """The coarsest weights come first: those with one pad, and of these the ones that matter most.

        The others make up for them. If that is not enough, finer weights that were to stay are changed too.
        """
        ohms, count = dict[str, float](), len(self.weights)
        slopes = self._edges_at(self.moves, self._watched, np.ones(self.moves.size, dtype=bool), NEAR).slopes
        steps = np.where([len(weight.pads) > 1 for weight in self.weights], TRIMMED, 1.0)
        coarseness = np.abs(slopes).max(axis=0)[:count] * (self.siemens / self.units + self.moves[:count]) * steps
        is_rounded = np.zeros(count, dtype=bool)
        while (waiting := np.flatnonzero(self.free[:count])).size:
            k = int(waiting[coarseness[waiting].argmax()])
            allowed = _excess(self.misses(self.moves)) + SAVING
            pads, moves = self._stuffing(k, allowed, options)
            ohms |= {name: value for name, value in pads.items() if value != self.board.named[name].value}
            is_rounded[k] = True
            self._fix(k, moves)
            if _excess(self.misses(self.moves)) > allowed + SAVING:
                chosen = self.free.copy()
                self.free[:count] |= ~is_rounded & (coarseness < FINER * coarseness[k])
                self._move_few(UNCHANGED[-1])
                self.free &= chosen | (np.abs(self.moves) > STEP)
                self._centre()
        return ohms

    def _stuffing(self, k: int, allowed: float, options: Options) -> tuple[Ohms, Array]:
        """The fewest pads of a weight that keep the miss within what is allowed, and the moves that go with them."""
        weight, wanted, tried = self.weights[k], self.siemens[k] + self.units[k] * self.moves[k], []
        for count in range(3):
            if (pads := stuffing(self.board, weight, wanted, count, options)) is not None:
                siemens = sum(1 / pads.get(name, self.board.named[name].value) for name in weight.pads)
                move = (siemens - self.siemens[k]) / self.units[k]
                moves, excess = self._excess_with({k: move})
                excess = max(excess, _excess(self.misses(moves)))  # the linear model may not hold that far
                if excess <= allowed:
                    return pads, moves
                tried.append((excess + SAVING * count, pads, moves))
        return min(tried, key=lambda each: each[0])[1:]

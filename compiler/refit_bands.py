"""What a fit sees of a board: its outputs, rates and volts, each with a band to keep, as its resistors are moved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from neurospice.circuits.ir.blocks import Operation
from neurospice.circuits.ir.system import System
from neurospice.common.arrays import Array, Mask
from neurospice.netlist_gen.opamp.board import GROUND, Board, Cell, Pin, pin_volts
from neurospice.netlist_gen.opamp.cells.base import PlannedCell
from neurospice.netlist_gen.opamp.equations import Equations
from neurospice.netlist_gen.opamp.pads import opened, weights_of, with_ohms
from neurospice.netlist_gen.rows import CONSTANT, Row, RowModel

# A weight's move is a share of itself, or of this share of its cell's largest.
SMALL_WEIGHT = 0.1
# The allowance of a pin's or an amplifier's room, as a share of full scale.
ROOM_ALLOWANCE = 0.01
# A limit this far out, as a share of an amplifier's reach, is its rail.
AT_RAIL = 0.9
STEP = 1e-6  # of a finite difference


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


class Edges(NamedTuple):
    """Bands' edges at some points, each as a row: slopes @ moves - limit <= its band's miss."""

    band: Any
    slopes: Array
    limits: Array


class Bands:
    """A band is an output, a rate, or the room of a pin or an amplifier. Its miss is in allowances, and below 0 inside.

    `moves` has the change of each weight, of each output pin's scale, of each one's offset, and of each state's scale.
    """

    def __init__(self, board: Board, goal: Goal) -> None:
        self.board, self.goal = opened(board), goal
        self.weights = weights_of(self.board)
        self.pins = [pin for output in goal.system.outputs for pin in board.bank("output", output.name)]
        self.states = _scalable_states(board, goal.system)
        self.cells = [cell for cell in board.cells if not cell.copies]
        self.siemens = np.array([self.board.conductance(weight.pads) for weight in self.weights])
        self.units = np.maximum(self.siemens, [SMALL_WEIGHT * weight.largest for weight in self.weights])
        self.low, self.high, self.allowances = self._ends()

    def _ends(self) -> tuple[Array, Array, Array]:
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

    def values(self, moves: Array, points: Mapping[str, Array]) -> Array:
        """By band, by any column of `moves`, and by point."""
        moves, ohms = moves[..., None] if moves.ndim > 1 else moves, dict[str, Any]()
        for weight, siemens, unit, move in zip(self.weights, self.siemens, self.units, moves, strict=False):
            ohms |= dict.fromkeys(weight.pads, inf) | {weight.pads[0]: 1 / np.maximum(siemens + unit * move, 1e-30)}
        board = self.rescaled(with_ohms(self.board, ohms), moves)
        levels, pins = Levels(board, self.goal.system, points), {pin.name: pin for pin in board.pins}
        volts = [pin_volts(pins[pin.name], value) for pin, value in zip(self.pins, levels.outputs, strict=True)]
        volts += [levels.value(levels.rows[cell.output]) for cell in self.cells]
        return np.array(np.broadcast_arrays(*levels.outputs, *levels.rates, *volts))

    def past_edges(self, moves: Array) -> Array:
        values = self.values(moves, self.goal.points)
        return np.maximum(self.low - values, values - self.high) / self.allowances

    def edges_at(self, moves: Array, watched: Mask, free: Mask, near: float) -> Edges:
        which = np.flatnonzero(watched.any(axis=0))
        columns = moves[:, None] + STEP * np.c_[np.zeros(moves.size), np.eye(moves.size)[:, free]]
        values = self.values(columns, {name: rows[which] for name, rows in self.goal.points.items()})
        past = np.array([self.low[:, which] - values[:, 0], values[:, 0] - self.high[:, which]]) / self.allowances
        side, band, point = np.nonzero((past > -near) & watched[:, which])
        slopes, changes = np.zeros((band.size, moves.size)), values[band, 1:, point] - values[band, :1, point]
        slopes[:, free] = changes / STEP / self.allowances[band] * (2 * side[:, None] - 1)
        return Edges(band, slopes, slopes @ moves - past[side, band, point])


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

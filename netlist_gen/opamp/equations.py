"""From a board back to equations: its parts' values, errors, finite gain and rails, without or with their lag.

The result has the pins, clocks, states and outputs of the system that the board was made for, in the same units.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from neurospice.circuits.ir.affine import Affine
from neurospice.circuits.ir.stimulus import Drive
from neurospice.circuits.ir.system import System
from neurospice.common.arrays import Array
from neurospice.netlist_gen.opamp.board import GROUND, POSITIVE_RAIL, Board, Cell, pin_volts
from neurospice.netlist_gen.rows import CONSTANT, Row, RowModel, mixed


class Equations(RowModel):
    """Collects the cells' laws into a system. Subclasses change `output`, `flow` and `start`."""

    def __init__(self, board: Board, written: System) -> None:
        super().__init__(written)
        self.board, self.rows[GROUND] = board, {}
        self.held: dict[str, Row] = {}
        self.read_sources()
        for cell in board.cells:
            if not cell.is_state:
                self.rows[cell.output] = self.output(cell)
        # All flows come before any matrix, since a state's law may add to a bank of stages.
        states, flows = [], {cell.output: self.flow(cell) for cell in board.cells if cell.is_state}
        values = {out.name: self._pin_values(out.name) for out in written.outputs}
        for state in written.states:
            cells = [board.drivers[net] for net in board.states[state.name]]
            lower, upper = np.reshape([cell.state_bounds(board) for cell in cells], (-1, 2)).T
            # A state that is not built keeps its place, and rests at 0.
            rows = [flows.get(cell.output, {(state.name, k): -1.0}) for k, cell in enumerate(cells)]
            running = [cell.running(self) for cell in cells]
            parts: dict[str, Any] = {"flow": self.affine(rows), "running": self.affine(running)}
            initial = self.affine([self.start(cell) if cell.output else {} for cell in cells]).offset
            states.append(replace(state, initial=initial, lower=Affine({}, lower), upper=Affine({}, upper), **parts))
        outputs = [replace(out, value=self.affine(values[out.name])) for out in written.outputs]
        self.finish(replace(written, states=tuple(states), outputs=tuple(outputs)))

    def initial(self, asked: Mapping[str, Array]) -> Mapping[str, Array]:
        """The board's resistors set it."""
        return {state.name: state.initial for state in self.system.states}

    def full_scales(self) -> Array:
        """The net's states are in its units, and the lagging outputs in volts."""
        board = self.board
        nets = (net for state in self.system.states for net in board.states.get(state.name, ()))
        gains = [abs(board.drivers[net].volts_per_unit) for net in nets]
        return board.full_scale / np.r_[gains, np.ones(self.lag_times.size)]

    def read_sources(self) -> None:
        board = self.board
        if board.supply.single:
            self.rows[POSITIVE_RAIL] = {CONSTANT: board.supply.high}
        if board.reference:
            self.rows[board.reference] = {CONSTANT: next(p.value for p in board.parts if p.kind == "reference")}
        for pin in board.pins:
            if pin.direction == "input" and pin.signal:
                value = {(pin.signal, pin.index): 1.0}
                value = self.limited(value, *pin.limits) if pin.clips else value
                self.rows[pin.name] = mixed([(value, pin.volts_per_unit)], -pin.volts_per_unit * pin.offset)
        for name, nets in board.states.items():
            for index, net in enumerate(nets):
                if net:
                    gain, zero = board.drivers[net].volts_per_unit, board.drivers[net].zero
                    shift = {CONSTANT: -gain * zero} if np.any(zero) else {}
                    self.rows[net] = self.held[net] = {(name, index): gain} | shift

    def output(self, cell: Cell) -> Row:
        return cell.law(self)

    def flow(self, cell: Cell) -> Row:
        return cell.law(self)

    def start(self, cell: Cell) -> Row:
        return {CONSTANT: cell.reset_volts(self) / cell.volts_per_unit + cell.zero}

    def _pin_values(self, name: str) -> list[Row]:
        rows = []
        for pin in self.board.bank("output", name):
            if pin.duty:
                gain = pin.duty.gain / self.board.library.logic_volts
                rows.append(self.limited(mixed([(self.rows[pin.duty.source], gain)], pin.duty.offset), 0.0, 1.0))
                continue
            passed = pin.load / (pin.load + self.board.named[pin.resistor].value)
            rows.append(mixed([(self.rows[pin.source], passed / pin.volts_per_unit)], pin.offset))
        return rows


class LaggingEquations(Equations):
    """A cell's output follows its law through one pole, which keeps its delay and its noise bandwidth.

    A clocked board has no lag here: its clock is made slow enough for its parts, and every edge would cost many steps.
    Its pins are in volts.
    """

    def __init__(self, board: Board, written: System) -> None:
        self._inputs, self._lagging = {pins.name for pins in written.pins}, not written.clocks
        super().__init__(board, written)

    def driven(self, drives: Mapping[str, Drive]) -> Mapping[str, Drive]:
        converted = {}
        for name, drive in drives.items():
            converted[name] = Drive(drive.times, np.empty(drive.values.shape))
            for pin in self.board.bank("input", name):
                converted[name].values[:, pin.index] = pin_volts(pin, drive.values[:, pin.index])
        return converted

    def _lagged(self, target: Row, seconds: Any) -> Row:
        return self.lagged(target, self.board.tau / seconds) if self._lagging else target

    def read_sources(self) -> None:
        super().read_sources()
        for pin in self.board.pins:
            if pin.direction == "input" and pin.signal in self._inputs:
                self.rows[pin.name] = {(pin.signal, pin.index): 1.0}
        # A state is the voltage on its capacitor, so that the amplifier's own offset and noise reach the output.
        for cell in self.board.cells:
            if cell.is_state:
                held = self.held[cell.output]
                output = {**held, CONSTANT: held.get(CONSTANT, 0.0) + cell.amplifier(self.board)[0]}
                self.rows[cell.output] = self._lagged(output, cell.lags(self.board)[1])

    def start(self, cell: Cell) -> Row:
        return {CONSTANT: super().start(cell)[CONSTANT] - cell.amplifier(self.board)[0] / cell.volts_per_unit}

    def output(self, cell: Cell) -> Row:
        target = super().output(cell)
        if cell.cuts_off and self.board.opamp.corner.warming > 0:
            target = self._leaking(cell, target)
        # Copies of the reference stay constants, from which the diode bridges' bias is worked out.
        return target if cell.stage == "reference" else self._lagged(target, cell.lags(self.board)[0])

    def _leaking(self, cell: Cell, target: Row) -> Row:
        """A warm rectifier. A diode leaks into its summing node while it is on, and into its output while off."""
        board, readers = self.board, self.board.readers.get(cell.output, [])
        amps = board.reel.at(board.opamp.corner).saturation_current - board.library.diode.saturation_current
        feedback = board.conductance(cell.feedback)
        siemens = feedback + sum(board.transconductance(feed) for _, feed in readers)
        holds = any(board.is_limit(feed) for _, feed in readers)  # its state counts no current from it while it is off
        off = 0.0 if holds else self._leaks_into[cell.output] * amps / siemens
        beyond = mixed([(target, 1.0)], -cell.sign * amps / feedback - off)
        return mixed([(self.limited(beyond, *sorted((0.0, cell.sign * board.opamp.supply))), 1.0)], off)

    @cached_property
    def _leaks_into(self) -> Counter[str]:
        """The diodes that leak into each net while they are reversed, less those that leak out of it."""
        diodes = [part.nets for part in self.board.parts if part.kind == "diode"]
        count = Counter(nets["anode"] for nets in diodes)
        count.subtract(nets["cathode"] for nets in diodes)
        return count

    def flow(self, cell: Cell) -> Row:
        slower = 1 + cell.lags(self.board)[0] / self.board.tau
        return {entry: weight / slower for entry, weight in super().flow(cell).items()}


class EnsembleEquations(LaggingEquations):
    """For boards whose parts' values are arrays. `varying` lists the system's numbers that differ between them."""

    is_ensemble = True

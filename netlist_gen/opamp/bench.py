"""A board's deck: its subcircuit on a test bench that only drives and loads its pins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from neurospice.circuits.ir.clocks import Clock
from neurospice.circuits.ir.stimulus import Drive, Stimulus
from neurospice.circuits.ir.system import System
from neurospice.common.arrays import Array
from neurospice.netlist_gen.opamp.board import (
    BUFFER_OHMS,
    CLOCK_STAGE,
    LOGIC_RAIL,
    OSCILLATOR,
    OVERLOAD,
    RESET,
    Board,
    Pin,
    pin_volts,
)
from neurospice.netlist_gen.opamp.bom import COLUMNS, bom_rows
from neurospice.netlist_gen.opamp.cells.difference import Preamplifier
from neurospice.netlist_gen.opamp.equations import EnsembleEquations, Equations
from neurospice.netlist_gen.opamp.power import power_of
from neurospice.netlist_gen.opamp.spice import SUBCIRCUIT, legend, models, subcircuit, write_parts
from neurospice.netlist_gen.opamp.timing import Stability, longest_path
from neurospice.netlist_gen.opamp.variations import BoardVariations, at_corner, check_corners, supply_warnings
from neurospice.netlist_gen.opamp.vendor import with_vendor_models, without_vendor_models
from neurospice.netlist_gen.spice.deck import MOST_PINS, Deck, Probe
from neurospice.netlist_gen.spice.sources import add_clock, add_source
from neurospice.netlist_gen.spice.text import add_comment, comment_lines, number, pyspice
from neurospice.netlist_gen.target import DRIVER_SHARE, Amplifier, Circuit, Corner, Power, Table, Testbench

LOGIC_EDGE = 5e-9
# In a long run an edge takes this share of it, since ngspice merges corners that lie much closer.
EDGE_SHARE = 1e-7
LONGEST_PATTERN = 512
FAST_CLOCK = 0.2  # time constants
# Long time steps would step over an oscillation of the parts, so they are kept near the parts' lag.
LEAST_STEPS, MOST_STEPS = 300, 3000
# Where even the most steps are longer than that, more of them buy little. They are then limited to this over the parts.
SLOW_RUN_WORK = 1e6
# From so many parts on, the choice of the sparse solver matters.
MANY_PARTS = 500
# Where SPICE simulates unless told otherwise, and so where the models have their figures at room temperature.
SPICE_CELSIUS = 27.0
# The rails rise in this share of the time before the first reset.
RAMP_SHARE = 0.5


class Timeline(NamedTuple):
    """In seconds. A board with no reset gets its first inputs at `first_reset`."""

    first_reset: float
    windows: list[tuple[float, float]]  # at which each solve is released, and ends
    edge: float


@dataclass(frozen=True, eq=False)
class BoardCircuit(Circuit):
    board: Board
    system: System
    header: Sequence[str] = ()
    safe_tau: float = 0.0
    notes: Sequence[str] = ()

    @property
    def release_delay(self) -> float:
        return self.board.library.switch.delay

    @property
    def tau(self) -> float:  # type: ignore[override]
        return self.board.tau

    @property
    def has_reset(self) -> bool:
        return any(pin.name == RESET for pin in self.board.pins)

    @property
    def is_static(self) -> bool:
        return not any(cell.is_state for cell in self.board.cells)

    def with_board(self, board: Board) -> Self:
        return self if board is self.board else replace(self, board=board)

    def behavioural_model(self, *, lag: bool = False) -> Equations:
        return (EnsembleEquations if lag else Equations)(self.board, self.system)

    def variations(self, distribution: str = "uniform") -> BoardVariations:
        return BoardVariations(self.board, self.with_board, distribution)

    @property
    def supply(self) -> float:
        return self.board.supply.high

    def supply_at(self, corner: Corner) -> str:
        return ("" if self.board.supply.single else "+-") + super().supply_at(corner)

    @property
    def corner(self) -> Corner:
        return self.board.opamp.corner

    def at(self, corner: Corner) -> Self:
        return self.with_board(at_corner(self.board, corner))

    def check_corners(self, corners: Sequence[Corner]) -> None:
        check_corners(self.board, corners)

    def corner_warnings(self, corners: Sequence[Corner]) -> list[str]:
        return supply_warnings(self.board, corners)

    def delay(self, *, slewing: bool = False) -> float:
        return longest_path(self.board, slewing=slewing)

    def windups(self) -> Mapping[str, float]:
        opamp, limiters = self.board.opamp, (cell for cell in self.board.cells if len(cell.saturating()) < 2)
        return {cell.part: opamp.windup / opamp.omega for cell in limiters if not isinstance(cell, Preamplifier)}

    @property
    def device(self) -> str:
        return self.board.opamp.name

    @property
    def driver_share(self) -> float:
        pins = self.board.analog_inputs
        return DRIVER_SHARE * sum(pin.load < BUFFER_OHMS for pin in pins) / max(len(pins), 1)

    @property
    def least_tau(self) -> float:
        return 1 / self.board.opamp.omega

    def critical_tau(self, volts: Mapping[str, float], least: float, growth: float) -> float:
        return self._stability.critical_tau(volts, least, growth)

    @cached_property
    def _stability(self) -> Stability:
        return Stability(self.board)

    @cached_property
    def amplifiers(self) -> Sequence[Amplifier]:
        board = self.board
        return [
            Amplifier(
                cell.part,
                cell.output,
                cell.rail(board),
                cell.exposed_nets(),
                cell.input_range(board),
                board.supply.common,
                cell.saturating(),
                cell.peak_volts if cell.copies else 0.0,
            )
            for cell in board.cells
        ]

    def overdriven_pins(self, stimulus: Stimulus) -> list[str]:
        supply = self.board.supply
        most = supply.span / 2 if supply.single else self.board.full_scale
        return [
            pin.name
            for name, drive in stimulus.drives.items()
            for pin, values in zip(self.board.bank("input", name), drive.values.T, strict=True)
            if np.abs(pin_volts(pin, values) - supply.common).max() > 1.001 * most
        ]

    def signals_overload(self, volts: Mapping[str, Array]) -> bool:
        if OVERLOAD not in volts:
            return False
        high = volts[OVERLOAD] > self.board.library.logic_volts / 2
        if self.board.supply.single and not self.has_reset:  # it is high at power-up, while signals rise from 0 V
            return bool(high[-1] or np.count_nonzero(high[1:] & ~high[:-1]) > 1)
        return bool(high.any())

    def power(self, time: Array, volts: Mapping[str, Array], settling_time: float | None) -> Power:
        return power_of(self.board, time, volts, settling_time)

    def facts(self) -> list[tuple[str, str]]:
        supplies = " and ".join(f"{volts:+g} V" for volts in self.board.supplies.values())
        scale = ("pins", "volts = volts per unit × (value − offset)")
        signals = f"0 to {self.board.supply}" if self.board.supply.single else f"±{self.board.full_scale:g} V"
        return [("op-amp", self.device), ("supplies", supplies), ("full scale", signals), scale]

    def tables(self) -> dict[str, Table]:
        pins = [["pin", "direction", "connector", "volts per unit", "offset", "lowest", "highest"]]
        for pin in (pin for pin in self.board.pins if pin.kind == "analog"):
            scale = (f"{value:.5g}" for value in (pin.volts_per_unit, pin.offset, pin.lowest, pin.highest))
            pins.append([pin.name, pin.direction, f"{pin.connector}.{pin.position}", *scale])
        cells = [["part", "role", "net", "peak (V)", "peak (mA)"]]
        for cell in sorted(self.board.cells, key=lambda cell: -cell.peak_volts):
            cells.append([cell.part, cell.kind, cell.output, f"{cell.peak_volts:.3g}", f"{1e3 * cell.peak_amps:.3g}"])
        bom = [COLUMNS, *([*row.values()] for row in bom_rows(self.board))]
        return {"analog pins": pins, "amplifiers and multipliers, by their peaks": cells, "lines to order": bom}

    def counts(self) -> dict[str, int]:
        return self.board.counts()

    def deck(self, bench: Testbench) -> Deck:
        return self.deck_in_turn([bench])[0]

    def deck_in_turn(self, benches: Sequence[Testbench]) -> tuple[Deck, list[tuple[float, float]]]:
        """A reset pulse comes before each. With no reset, the board starts discharged, and its pins step."""
        windows = self._windows(benches, 0.0)
        strictness = max(bench.strictness for bench in benches)
        deck = self._mounted(windows, strictness, from_power_up=not self.has_reset, pwm=True)
        self._drive(deck.circuit, [bench.stimulus for bench in benches], windows)
        self._load(deck.circuit)
        return deck, windows

    def deck_from_cold(self, benches: Sequence[Testbench], idle: float) -> tuple[Deck, Timeline]:
        """The same after `idle` seconds in which the rails rise from 0 and no pin is driven. The deck is flat."""
        windows = self._windows(benches, idle)
        # A maker's behavioural model is not defined below the part's least supply, where its limits cross.
        plain = replace(self, board=without_vendor_models(self.board))
        deck = plain._mounted(windows, 1.0, from_power_up=False, ramp=RAMP_SHARE * idle)
        self._drive(deck.circuit, [bench.stimulus for bench in benches], windows, idle)
        self._load(deck.circuit)
        return deck, Timeline(idle, windows, _edge(windows))

    def _windows(self, benches: Sequence[Testbench], start: float) -> list[tuple[float, float]]:
        board, windows, end = self.board, [], start
        # The pulse stays high for the reset time between its two edges, which grow with the run.
        whole = start + sum(board.reset_time + board.tau * bench.horizon for bench in benches)
        pulse = board.reset_time + 2 * max(LOGIC_EDGE, 2 * EDGE_SHARE * whole)
        for bench in benches:
            release = self._release_after(end + pulse if self.has_reset else end)
            end = release + bench.horizon * board.tau
            windows.append((release, end))
        return windows

    def undriven(self, seconds: float, *, pwm: bool = False) -> tuple[Deck, Mapping[str, Probe]]:
        deck = self._mounted([(0.0, seconds)], 1.0, from_power_up=True, pwm=pwm)
        if self.has_reset:
            deck.circuit.V(RESET, RESET, 0, 0)
        self._load(deck.circuit)
        return deck, {pins.name: _pin_probe(self.board.bank("input", pins.name)) for pins in self.system.pins}

    def _mounted(
        self,
        windows: list[tuple[float, float]],
        strictness: float,
        *,
        from_power_up: bool,
        ramp: float = 0.0,
        pwm: bool = False,
    ) -> Deck:
        """The board with its supplies, which rise in `ramp` seconds, and nothing else on its pins."""
        board = self.board
        wrapped = len(board.pins) <= MOST_PINS and not ramp
        inside = f"x{SUBCIRCUIT}." if wrapped else ""
        circuit = pyspice().Circuit("neurospice solver, op-amp level")
        answer = "Answer: 'ngspice -b' on this file prints the outputs in the problem's units, as out1, out2, ..."
        circuit.raw_spice = comment_lines([*self.header, "", *legend(board), answer]) + models(board, sequenced=False)
        if warming := board.opamp.corner.warming:
            circuit.raw_spice += f".options temp={SPICE_CELSIUS + warming:g}\n"
        if wrapped:
            circuit.subcircuit(subcircuit(board))
            circuit.X(SUBCIRCUIT, SUBCIRCUIT, *(pin.name for pin in board.pins))
        else:
            write_parts(board, circuit)
        add_comment(circuit, "---- Test bench: change a source to solve for other data ----")
        for net, volts in board.power_pins.items():
            add_source(circuit, net, np.array([0.0, ramp]), np.array([0.0 if ramp else volts, volts]))
        if from_power_up:
            circuit.raw_spice += _power_up(board, inside)
        for part in board.parts:
            if part.role == OSCILLATOR and (part.stage == CLOCK_STAGE or not pwm):
                add_comment(circuit, f"This bench has no use for the oscillator {part.name}, and stops it to save time")
                circuit.V(f"stop_{part.name}", inside + part.nets["in-"], 0, 0)
        states = {name: _state_probe(board, nets, inside) for name, nets in board.states.items()}
        banks = {output.name: board.bank("output", output.name) for output in self.system.outputs}
        outputs = {name: _pin_probe(pins) for name, pins in banks.items()}
        shortest = min(end - release for release, end in windows)
        deck = Deck(
            circuit,
            tau=board.tau,
            stop=windows[-1][1],
            first_step=min(LOGIC_EDGE, shortest / 1000),
            longest_step=_longest_step(board, shortest),
            options=self._options(strictness),
            states=states,
            outputs=outputs,
            averaged=self.system.declared.averaged,
            start=windows[0][0],
            monitors={pin.name: pin.name for pin in board.pins if pin.name == OVERLOAD}
            | {cell.output: inside + cell.output for cell in board.cells},
            from_initial_conditions=from_power_up,
            has_many_parts=len(board.parts) > MANY_PARTS,
            blocks={inside + cell.output: f"{cell.part} ({cell.output})" for cell in board.cells},
        )
        return with_vendor_models(deck, board)

    def _options(self, strictness: float) -> dict[str, str]:
        if any(bank.clock.start_of(1) < FAST_CLOCK for bank in self.system.clocks):
            # Thousands of edges, whose fine shape is lost in the mean: this takes a fifth of the steps.
            reltol, rest = 1e-3, {"method": "gear", "abstol": "1e-7", "chgtol": "1e-9"}
        else:
            # The plain trapezoidal rule leaves the stray capacitances ringing from step to step, by microvolts.
            reltol, rest = 1e-4, {"xmu": "0.495", "abstol": "1e-8", "chgtol": "1e-11"}
        return {"reltol": f"{reltol / strictness:.2g}", "vntol": "1e-4", **rest}

    def _release_after(self, seconds: float) -> float:
        """The end of a reset pulse. The bench's clocks run from time 0, so it waits for their patterns to restart."""
        release = seconds
        for bank in self.system.clocks:
            cycle = _cycle(bank.clock) * self.tau
            release = float(np.ceil(release / cycle) * cycle)
        return release

    def _drive(
        self, circuit: Any, stimuli: Sequence[Stimulus], windows: list[tuple[float, float]], idle: float = 0.0
    ) -> None:
        """The pins stay at 0 V for the first `idle` seconds."""
        board, edge, high = self.board, _edge(windows), self.board.library.logic_volts
        if self.has_reset:
            corners = [(0.0, 0.0), (idle, 0.0), (idle + edge, high)] if idle else [(0.0, high)]
            for release, end in windows:
                corners += [(release - edge, high), (release, 0.0), (end, 0.0), (end + edge, high)]
            add_source(circuit, RESET, *np.array(corners[:-2]).T)
        for bank in self.system.pins:
            drive = _joined([stimulus.drives[bank.name] for stimulus in stimuli], windows, board, edge, idle)
            for pin, values in zip(board.bank("input", bank.name), drive.values.T, strict=True):
                times, volts = _clipped_corners(pin, drive.times, values)
                if idle:
                    times, volts = np.r_[0.0, idle, times], np.r_[0.0, 0.0, volts]
                add_source(circuit, pin.name, times, volts)
        for clocked in self.system.clocks:
            pins = board.bank("input", clocked.name)
            add_clock(clocked.clock, circuit, [f"{pin.name}__level" for pin in pins], board.tau)
            for pin in pins:
                circuit.V(f"{pin.name}__low", f"{pin.name}__low", 0, number(pin.offset))
                ends, gain = (f"{pin.name}__level", f"{pin.name}__low"), number(pin.volts_per_unit)
                if idle:
                    add_source(circuit, f"{pin.name}__on", np.array([0.0, idle, idle + edge]), np.array([0.0, 0, 1]))
                    circuit.B(
                        pin.name, pin.name, 0, voltage_expression=f"v({pin.name}__on)*v({','.join(ends)})*({gain})"
                    )
                else:
                    circuit.VCVS(pin.name, pin.name, 0, *ends, gain)

    def _load(self, circuit: Any) -> None:
        for pin in self.board.pins:
            if pin.direction == "output":
                circuit.R(f"load_{pin.name}", pin.name, 0, number(pin.load))
                if pin.load_capacitance:
                    circuit.C(f"load_{pin.name}", pin.name, 0, number(pin.load_capacitance))


def _longest_step(board: Board, seconds: float) -> float:
    if (step := 2 * longest_path(board)) >= seconds / MOST_STEPS:
        return min(step, seconds / LEAST_STEPS)
    return seconds / float(np.clip(SLOW_RUN_WORK / len(board.parts), LEAST_STEPS, MOST_STEPS))


def _edge(windows: list[tuple[float, float]]) -> float:
    return max(LOGIC_EDGE, EDGE_SHARE * windows[-1][1])


def _power_up(board: Board, inside: str) -> str:
    """The supplies and the reference are up at time 0. Other capacitors are empty, or hold a state's start."""
    inner = {net: volts for net, volts in board.supplies.items() if net not in board.power_pins}
    inner |= {board.reference: board.full_scale} if board.reference else {}
    if any(part.kind == "regulator" for part in board.parts):
        inner[LOGIC_RAIL] = board.library.logic_volts
    volts = {**board.power_pins, **{inside + net: value for net, value in inner.items()}}
    card = " ".join(f"v({net})={number(value)}" for net, value in volts.items())
    charged = [cell.first_volts(board) for cell in board.cells]
    # A diode that started far into conduction would stop ngspice at once.
    starts = {net: volts for own in charged for net, volts in own.items()}
    diodes = [part.nets for part in board.parts if part.kind == "diode" and part.nets["anode"] in starts]
    charged += [{nets["cathode"]: starts[nets["anode"]] for nets in sorted(diodes, key=lambda n: starts[n["anode"]])}]
    cards = [card, *(" ".join(f"v({inside}{net})={number(v)}" for net, v in own.items()) for own in charged if own)]
    start = "each state at its start" if any(charged) else "discharged capacitors, as at power-up"
    return comment_lines([f"The run starts from {start}."]) + "".join(f".ic {each}\n" for each in cards)


def _pin_probe(pins: Sequence[Pin]) -> Probe:
    gains = np.array([pin.volts_per_unit for pin in pins])
    return Probe([pin.name for pin in pins], gains, -gains * [pin.offset for pin in pins])


def _state_probe(board: Board, nets: Sequence[str], inside: str) -> Probe:
    """A state that reaches no output is not built, and has no net."""
    scales = np.array([board.drivers[net].volts_per_unit for net in nets])
    zeros = -scales * [board.drivers[net].zero for net in nets] + 0.0
    return Probe([inside + net if net else "" for net in nets], scales, zeros if zeros.any() else 0.0)


def _cycle(clock: Clock) -> float:
    """The time constants after which the levels repeat, or one tick for a random stream."""
    levels = clock.levels(np.arange(3 * LONGEST_PATTERN))
    repeats = (ticks for ticks in range(1, LONGEST_PATTERN + 1) if np.array_equal(levels[ticks:], levels[:-ticks]))
    return float(clock.start_of(next(repeats, 1)))


def _joined(
    drives: Sequence[Drive], windows: list[tuple[float, float]], board: Board, edge: float, idle: float
) -> Drive:
    """One drive in seconds. Each problem's data arrive early in the reset pulse before it, or else in one edge."""
    rise = board.reset_time / 10 or edge
    times, values, arrival = [], [], idle + rise if idle else 0.0
    for drive, (release, end) in zip(drives, windows, strict=True):
        horizon = (end - release) / board.tau
        inner = drive.times[(drive.times > 0) & (drive.times < horizon)]
        own = np.r_[0.0, inner, horizon]
        own = own[release + own * board.tau > arrival]
        times.append(np.r_[arrival, release + own * board.tau])
        values.append(drive.at(np.r_[0.0, own]))
        arrival = end + rise
    return Drive(np.concatenate(times), np.concatenate(values))


def _clipped_corners(pin: Pin, times: Array, values: Array) -> tuple[Array, Array]:
    """The pin's volts, with a corner added wherever the value crosses the end of a clipped range."""
    for limit in filter(np.isfinite, pin.limits):
        past = values - limit
        before = np.flatnonzero(past[:-1] * past[1:] < 0)
        share = np.clip(past[before] / (past[before] - past[before + 1]), 1e-3, 1 - 1e-3)
        times = np.insert(times, before + 1, times[before] + share * np.diff(times)[before])
        values = np.insert(values, before + 1, limit)
    return times, pin_volts(pin, values)

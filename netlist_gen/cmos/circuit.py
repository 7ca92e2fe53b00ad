"""A chip on its test bench, which only drives and loads its pins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any, Self

import numpy as np

from neurospice.circuits.ir.stimulus import Stimulus
from neurospice.circuits.ir.system import System
from neurospice.common.arrays import Array
from neurospice.common.errors import InputError
from neurospice.common.units import quantity
from neurospice.netlist_gen.cmos import cells
from neurospice.netlist_gen.cmos.chip import LOAD_FARADS, Chip, Port
from neurospice.netlist_gen.cmos.devices import VDD, Cell
from neurospice.netlist_gen.cmos.equations import ChipEquations, start_of
from neurospice.netlist_gen.cmos.mismatch import NOISE, ChipVariations, Trim, described_sources
from neurospice.netlist_gen.cmos.netlist import SUBCIRCUIT, law, pins_of, solver
from neurospice.netlist_gen.cmos.process import SUPPLY, library
from neurospice.netlist_gen.spice.deck import Deck, Probe, Retry
from neurospice.netlist_gen.spice.sources import add_source
from neurospice.netlist_gen.spice.text import add_comment, comment_lines, number, pyspice
from neurospice.netlist_gen.target import DRIVER_SHARE, Amplifier, Circuit, Corner, Table, Testbench

SUPPLY_AMPS, INSIDE = "supply_amps", f"x{SUBCIRCUIT}."
EDGE = 2e-9
# Of the clock's period: each phase's edges, and the gap between the phases.
CLOCK_EDGE, CLOCK_GAP = 0.015, 0.03
LEAST_STEPS = 30
AVERAGED_PERIODS = 2.0
# The cells are designed for no more than these.
MOST_SUPPLY_TOLERANCE, CELSIUS = 0.05, (-40.0, 85.0)
# The behavioural model only sketches the knees at the rails, and has no charge from the switches.
MODEL_SHARE = 0.15
OPTIONS = {"method": "gear", "reltol": "1e-3", "vntol": "1e-5", "abstol": "1e-10", "chgtol": "1e-14"}
RETRIES = (Retry({"itl4": "100", "gmin": "1e-11"}), Retry({"method": "trap", "itl4": "100", "abstol": "1e-9"}))


@dataclass(frozen=True, eq=False)
class ChipCircuit(Circuit):
    noun, part_work = "chip", 10.0
    chip: Chip
    system: System
    header: Sequence[str] = ()
    safe_tau: float = 0.0
    notes: Sequence[str] = ()
    trim: Trim | None = None  # without it, a drawn chip's codes stay at their middle
    conditions: Corner = Corner()
    deviations: Array | None = None  # of a drawn chip, for each source
    foundry_seed: int = 0  # if not 0, the foundry's models draw their own mismatch
    moves: Array | None = None  # of the codes from their middle, for such a chip

    @property
    def tau(self) -> float:  # type: ignore[override]
        return self.chip.tau

    @property
    def supply(self) -> float:
        return SUPPLY * self.conditions.supply

    @property
    def corner(self) -> Corner:
        return self.conditions

    @property
    def device(self) -> str:
        return "sky130"

    @property
    def is_static(self) -> bool:
        return not self.chip.ranker and not any(stage.integrates for stage in self.chip.stages)

    @property
    def is_strobed(self) -> bool:
        return bool(self.chip.period)

    @property
    def driver_share(self) -> float:
        return DRIVER_SHARE if self.chip.stages else 0.0

    @property
    def model_share(self) -> float:
        return MODEL_SHARE if self.chip.stages else 0.0

    def at(self, corner: Corner) -> Self:
        if abs(corner.supply - 1) > MOST_SUPPLY_TOLERANCE + 1e-9 or not CELSIUS[0] <= corner.celsius <= CELSIUS[1]:
            raise InputError(
                f"the CMOS cells are made for a supply within {MOST_SUPPLY_TOLERANCE:.0%}, and for {CELSIUS[0]:g} to "
                f"{CELSIUS[1]:g} C. Narrow supply_tolerance or temperature_range."
            )
        return self if corner == self.conditions else replace(self, conditions=corner)

    def corner_warnings(self, corners: Sequence[Corner]) -> list[str]:
        if len({corner.celsius for corner in corners}) == 1:
            return []
        return ["A chip's behavioural model does not change with temperature. Only ngspice's runs show what that does."]

    def delay(self, *, slewing: bool = False) -> float:
        return 2 * cells.FLAG_SECONDS if self.chip.ranker else self.chip.delay

    def behavioural_model(self, *, lag: bool = False) -> ChipEquations:
        errors = dict(self._errors)
        for part in (part for part in self._errors if part.endswith(f":{NOISE}")):
            errors[part.partition(":")[0]] = errors[part.partition(":")[0]] + errors[part]
        for stage, move in zip(self.chip.trimmed, self._moves, strict=True):
            errors[stage.net] = errors.get(stage.net, 0.0) + move * self.supply * self.chip.trim_step(stage)
        return ChipEquations(self.chip, self.system, self.supply, errors, lag=lag)

    def variations(self, distribution: str = "uniform") -> ChipVariations:
        return ChipVariations(self, self.chip, self.trim, self.deviations, lambda each: replace(self, deviations=each))

    @cached_property
    def _errors(self) -> Mapping[str, Any]:
        if self.deviations is None:
            return {}
        return {
            source.part: each for (source, *_), each in zip(described_sources(self.chip), self.deviations, strict=True)
        }

    @property
    def _moves(self) -> Array:
        count = len(self.chip.trimmed)
        if self.deviations is None or not count:
            return np.zeros(count) if self.moves is None else self.moves
        return self.deviations[-count:] + (self.trim.matrix @ self.trim.slopes @ self.deviations if self.trim else 0.0)

    @cached_property
    def amplifiers(self) -> Sequence[Amplifier]:
        half = self.supply / 2
        return [
            Amplifier(
                f"X{stage.net}", stage.net, half, common=half, sides=[s for s in (1, -1) if s not in stage.bounds]
            )
            for stage in self.chip.stages
        ]

    def pin_shares(self) -> tuple[float, float]:
        """The ends of the input pins, from the middle of the supply."""
        return (cells.COMPARED[0] - 0.5, cells.COMPARED[1] - 0.5) if self.chip.ranker else (-0.5, 0.5)

    def overdriven_pins(self, stimulus: Stimulus) -> list[str]:
        low, high = self.pin_shares()
        return [
            port.net
            for name, drive in stimulus.drives.items()
            for port, values in zip(self.chip.inputs[name], drive.values.T, strict=True)
            if np.abs(port.window.share(values) - (low + high) / 2).max() > 1.001 * (high - low) / 2
        ]

    @cached_property
    def cell(self) -> Cell:
        return solver(self.chip, self._errors)

    def counts(self) -> dict[str, int]:
        kinds = [device.kind for device in self.cell.devices()]
        own = {kind: kinds.count(kind) for kind in ("transistors", "resistors", "capacitors")}
        return {"opamps": len(self.chip.stages) + bool(self.chip.stages), **own, "total": len(kinds)}

    def facts(self) -> list[tuple[str, str]]:
        scale = "volts = volts per unit × (value − offset), in proportion to the supply"
        return [("process", self.device), ("supply", f"{self.supply:g} V"), ("pins", scale)]

    def tables(self) -> dict[str, Table]:
        pins = [["pin", "direction", "volts per unit", "offset", "lowest", "highest"]]
        for direction, banks, shares in (
            ("input", self.chip.inputs, self.pin_shares()),
            ("output", self.chip.outputs, (-0.5, 0.5)),
        ):
            for port in (port for ports in banks.values() for port in ports):
                numbers = *self.scale_of(port), *port.window.values(shares)
                pins.append([port.net, direction, *(f"{value:.5g}" for value in numbers)])
        stages = [["stage", "op-amp", "unit", "trim", "law"]]
        for stage in self.chip.stages:
            unit = quantity(stage.period / stage.ohms, "F") if stage.period else quantity(stage.ohms, "ohm")
            trim = f"±{quantity(SUPPLY * stage.trim, 'V')}" if stage.trim else ""
            stages.append([stage.net, stage.opamp.cell.name, unit, trim, law(stage)])
        return {"analog pins": pins} | ({"stages": stages} if self.chip.stages else {})

    def scale_of(self, port: Port) -> tuple[float, float]:
        """Its volts per unit, and its value at 0 V."""
        return self.supply * port.window.gain, port.window.centre - 0.5 / port.window.gain

    def library(self) -> str:
        """The models and the solver, which need no other file."""
        legend = [
            f"Time constant: tau = {self.tau:.4g} s. Supply: {SUPPLY:g} V on {VDD}, and ground is node 0.",
            "Analog pins are in proportion to the supply. At that one, volts = volts per unit * (value - offset):",
            *(
                f"    {pin} ({way}): {gain} V per unit, offset {offset}"
                for pin, way, gain, offset, *_ in self.tables()["analog pins"][1:]
            ),
            *(
                [f"phi1 and phi2 take turns, with a period of {self.chip.period:g} s. Read as phi2 falls."]
                if self.chip.period
                else []
            ),
            *(
                ["Pins trim_STAGE_N are bit N of that stage's code. Left open, they trim nothing."]
                if self.chip.trimmed
                else []
            ),
            "A stage's law has its signals measured from the middle of the supply.",
        ]
        models = library(self.cell.sizes(), self.conditions.process, mismatch=bool(self.foundry_seed))
        return comment_lines([*self.header, "", *legend, ""]) + models + self.cell.text()

    def deck(self, bench: Testbench) -> Deck:
        return self.deck_in_turn([bench])[0]

    def deck_in_turn(self, benches: Sequence[Testbench]) -> tuple[Deck, list[tuple[float, float]]]:
        """The states start where the first bench says, and the pins step from one bench's inputs to the next."""
        period, lengths = self.chip.period, [bench.horizon * self.tau for bench in benches]
        ends = np.cumsum([period * ceil(length / period - 1e-9) for length in lengths] if period else lengths)
        windows = list(zip([0.0, *ends[:-1].tolist()], ends.tolist(), strict=True))
        deck = self._mounted(windows[-1][1], min(lengths) / LEAST_STEPS, benches[0].stimulus.initial)
        for name, ports in self.chip.inputs.items():
            times, values = [], []
            for bench, (start, end) in zip(benches, windows, strict=True):
                drive, first = bench.stimulus.drives[name], min(EDGE, (end - start) / 100) * bool(start)
                inner = drive.times[(drive.times * self.tau > first) & (drive.times * self.tau < end - start)]
                own = np.r_[first / self.tau, inner, (end - start) / self.tau]
                times.append(start + own * self.tau)
                values.append(drive.at(own))
            self._drive(deck, ports, np.concatenate(times), np.concatenate(values))
        return deck, windows

    def undriven(self, seconds: float, *, pwm: bool = False) -> tuple[Deck, Mapping[str, Probe]]:
        if self.chip.period:
            raise InputError("a chip with switched capacitors cannot be put in a closed loop. Set switched=off.")
        deck = self._mounted(seconds, seconds / LEAST_STEPS, Stimulus.nominal(self.system).initial)
        return deck, {name: self._probe(ports) for name, ports in self.chip.inputs.items()}

    def _node(self, net: str) -> str:
        return net if not net or net in self._pins else INSIDE + net

    @cached_property
    def _pins(self) -> frozenset[str]:
        return frozenset(pins_of(self.chip))

    def _probe(self, ports: Sequence[Port]) -> Probe:
        gains, offsets = np.reshape([self.scale_of(port) if port.net else (1.0, 0.0) for port in ports], (-1, 2)).T
        return Probe([self._node(port.net) for port in ports], gains, -gains * offsets + 0.0)

    def _drive(self, deck: Deck, ports: Sequence[Port], seconds: Array, values: Array) -> None:
        for port, column in zip(ports, values.T, strict=True):
            add_source(deck.circuit, port.net, seconds, self.supply * (0.5 + np.asarray(port.window.share(column))))

    def _mounted(self, stop: float, longest_step: float, initial: Mapping[str, Array]) -> Deck:
        """With its supply, trim codes, clock and loads, but nothing on its input pins."""
        chip, circuit = self.chip, pyspice().Circuit("neurospice solver, CMOS level")
        answer = "Answer: 'ngspice -b' on this file prints the outputs in the problem's units, as out1, out2, ..."
        circuit.raw_spice = comment_lines([answer]) + self.library() + self._start(initial)
        add_comment(circuit, "---- Test bench: change a source to solve for other data ----")
        circuit.X(SUBCIRCUIT, SUBCIRCUIT, *pins_of(chip))
        circuit.V(VDD, VDD, 0, number(self.supply))
        if chip.period:  # the switches draw their charge between the strobes, so the current is averaged
            circuit.CCCS(SUPPLY_AMPS, SUPPLY_AMPS, 0, f"V{VDD}", 1)
            circuit.R(SUPPLY_AMPS, SUPPLY_AMPS, 0, 1)
            circuit.C(SUPPLY_AMPS, SUPPLY_AMPS, 0, number(AVERAGED_PERIODS * chip.period))
        else:
            circuit.CCVS(SUPPLY_AMPS, SUPPLY_AMPS, 0, f"V{VDD}", -1)
        for stage, move in zip(chip.trimmed, self._moves, strict=True):
            for bit, pin in enumerate(chip.trim_pins(stage)):
                circuit.V(pin, pin, VDD if (chip.middle_code + round(move)) >> bit & 1 else 0, 0)
        for port in (port for ports in chip.outputs.values() for port in ports):
            circuit.C(f"load_{port.net}", port.net, 0, number(LOAD_FARADS))
        for half, phase in enumerate(cells.PHASES if chip.period else ()):
            shares = half / 2 + CLOCK_EDGE + CLOCK_GAP, CLOCK_EDGE, CLOCK_EDGE, 0.5 - 2 * CLOCK_EDGE - CLOCK_GAP, 1.0
            circuit.V(
                phase, phase, 0, f"pulse(0 {number(self.supply)} {' '.join(number(chip.period * s) for s in shares)})"
            )
        options = OPTIONS | {"temp": f"{self.conditions.celsius:g}"}
        nodes = {stage.net: self._node(stage.net) for stage in chip.stages}
        return Deck(
            circuit,
            tau=self.tau,
            stop=stop,
            first_step=min(longest_step, EDGE),
            longest_step=longest_step,
            options=options | ({"seed": str(self.foundry_seed)} if self.foundry_seed else {}),
            states={name: self._probe(ports) for name, ports in chip.states.items()},
            outputs={name: self._probe(ports) for name, ports in chip.outputs.items()},
            monitors=nodes | {SUPPLY_AMPS: SUPPLY_AMPS},
            blocks={node: net for net, node in nodes.items()},
            kept_times=chip.period * (np.arange(round(stop / chip.period) + 1) - 1e-6) if chip.period else None,
            is_strobed=bool(chip.period),
            retries=RETRIES,
        )

    def _start(self, initial: Mapping[str, Array]) -> str:
        """The run needs no operating point, which ngspice would search for longer than it takes over the transient."""
        half, stages = self.supply / 2, self.chip.stages
        volts = {VDD: self.supply} | {INSIDE + net: value for net, value in cells.BIAS_VOLTS.items()}
        volts |= dict.fromkeys([INSIDE + cells.MID, f"{INSIDE}xreference.half"] if stages else [], half)
        for stage in stages:
            volts |= {self._node(stage.net): half, f"{INSIDE}x{stage.net}.junction": half}
        for opamp in [*(f"x{stage.net}.xopamp" for stage in stages), *["xreference.xbuffer"] * bool(stages)]:
            volts |= {f"{INSIDE}{opamp}.{net}": cells.DRIVE_VOLTS for net in ("drive", "zero")}
        for name, ports in self.chip.states.items():
            for port, start in zip(ports, start_of(ports, initial[name]), strict=True):
                volts |= (
                    {self._node(port.net): half + self.supply * float(port.window.share(start))} if port.net else {}
                )
        opening = "The run starts with the bias up, each state at its start, and every other stage at half the supply."
        return comment_lines([opening]) + f".ic {' '.join(f'v({node})={value:.6g}' for node, value in volts.items())}\n"

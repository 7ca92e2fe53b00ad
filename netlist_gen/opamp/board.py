"""A board: one flat list of real parts, its pins, and how the parts form computing cells.

The deck has one card for each part, so whatever else is written from `Board.parts` describes the simulated circuit.
Stray capacitance and the parts' models belong to the deck alone. Values are in ohms, farads, volts and seconds.
Nets have unique lower-case names that SPICE accepts.
"""

import hashlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from scipy import constants

from neurospice.circuits.ir.blocks import Operation
from neurospice.common.arrays import Array, Mask
from neurospice.netlist_gen.opamp.chips import CHIPS, ChipKind
from neurospice.netlist_gen.opamp.devices import KELVIN, Diode, Library, Opamp, Supply, VendorModel
from neurospice.netlist_gen.rows import CONSTANT, Row, mixed

GROUND, POSITIVE_RAIL, NEGATIVE_RAIL = "0", "vcc", "vee"
LOGIC_RAIL = "vlogic"  # on two supplies
RESET, OVERLOAD, ENABLE = "reset", "overload", "enable"
# The role of an oscillator's comparator, and the stage of the one that makes a net's clocks.
OSCILLATOR, CLOCK_STAGE = "oscillator", "clock"
TEST_PAD = "test pad"  # the role of a test point that is only copper
BUFFER_OHMS = 1e12  # of an amplifier's input
THERMAL_NOISE = 4 * constants.k * KELVIN  # squared volts per hertz and ohm

PartKind = Literal[
    "resistor",
    "capacitor",
    "diode",
    "led",
    "mosfet",
    "opamp",
    "comparator",
    "multiplier",
    "switch",
    "reference",
    "test_point",
    "connector",
    ChipKind,
]

# The keys of `Part.nets`, in the order of the part's card in the deck. A connector's are "1", "2" and so on.
PIN_FUNCTIONS: Mapping[str, tuple[str, ...]] = {
    "resistor": ("1", "2"),
    "capacitor": ("1", "2"),
    "diode": ("anode", "cathode"),
    "led": ("anode", "cathode"),
    "mosfet": ("drain", "gate", "source"),
    "opamp": ("in+", "in-", "v+", "v-", "out"),
    "comparator": ("in+", "in-", "v+", "v-", "out"),
    "multiplier": ("x1", "x2", "y1", "y2", "z", "w", "v+", "v-"),
    "switch": ("s", "d", "in", "v+", "v-", "gnd"),
    "reference": ("in", "out", "gnd"),
    "test_point": ("1",),
    **{kind: tuple(chip.pins) for kind, chip in CHIPS.items()},
}

# The keys of `Part.errors`, each 0 unless given. Offsets are in volts and bias in amperes; the others are shares.
# An amplifier's output follows v(in+) - v(in-) + offset, and its bias flows into each input. A multiplier gives
# (1 + scale) (x + x_offset + x_bend x^2 / 10 V) (y + y_offset + y_bend y^2 / 10 V) / 10 V + z + offset.
# An amplifier's offset grows by common_mode for each volt of in+ above the supply's common, and by crossover, along a
# straight line, between its part's crossover_start and crossover_end. It stops (1 + droop) times as far from a rail.
# A diode passes (1 + mismatch) times the current of its reel's typical one.
ERRORS: Mapping[str, tuple[str, ...]] = {
    "opamp": ("offset", "bias", "gain", "common_mode", "crossover", "droop"),
    "comparator": ("offset",),
    "multiplier": ("scale", "offset", "x_offset", "y_offset", "x_bend", "y_bend"),
    "diode": ("mismatch",),
}
# A board's diodes come from one reel, so they share these errors. Its first diode carries them.
REEL_ERRORS = ("emission", "leakage")


@dataclass(frozen=True)
class Part:
    """A component, or one unit of an IC that holds several. Spare units are listed too, tied off."""

    reference: str  # R12, C3, D4, U3, TP1, J2
    kind: PartKind
    nets: Mapping[str, str]  # by pin function; an open pin has none
    stage: str  # the sheet: a vector of the equations, or "reference", "overload", "power" or "connectors"
    signal: str  # the output net of the cell that it serves, or "" if it serves none
    role: str  # such as "input", "trim", "feedback", "compensation", "reset", "decoupling" or "spare"
    unit: str = ""  # A, B, C or D
    device: str = ""  # OPA2192, DG442, 1N4148; empty for resistors, capacitors, test points and connectors
    value: float = 0.0  # of a resistor, capacitor or reference
    tolerance: float = 0.0  # a share of the value
    dielectric: str = ""  # C0G, film or X7R
    beside: str = ""  # the IC that a decoupling capacitor serves
    errors: Mapping[str, float] = field(default_factory=dict)
    fitted: bool = True
    size: str = ""  # of a resistor whose pad is older than its value, such as 0805; any other's follows from its watts

    @property
    def name(self) -> str:
        """Unique on the board: R12, U3A."""
        return self.reference + self.unit


class Duty(NamedTuple):
    """A PWM pin is high for the share gain * v(source) / logic volts + offset of each period."""

    source: str
    gain: float
    offset: float


@dataclass(frozen=True)
class Pin:
    """volts = volts_per_unit * (value - offset), where the value is in the problem's units.

    A logic pin is 0 V or 3.3 V, or else the one supply. `reset` is high to hold the states at their start, and
    `overload` goes high when an amplifier passes full scale. A clock pin is high while its signal is at the higher of
    its two levels.
    """

    name: str  # also its net
    direction: Literal["input", "output"]
    kind: Literal["analog", "logic", "clock", "power"]
    signal: str = ""  # the input, output or clock of the system that it carries
    index: int = 0  # its place in that bank
    volts_per_unit: float = 1.0  # signed
    offset: float = 0.0
    lowest: float = 0.0  # the values that the pin is scaled for; on a power pin, its volts
    highest: float = 0.0
    clips: Literal["", "below", "above"] = ""  # any value past this end of the range acts like the end: drive that
    load: float = float("inf")  # the resistance that an input presents, or that an output is meant to drive
    load_capacitance: float = 0.0
    source: str = ""  # the net that an output reads, through `resistor`
    resistor: str = ""
    connector: str = ""
    position: int = 0
    is_logic: bool = False  # an output of the system that is only ever 0 V or 3.3 V, and so needs no converter
    ratiometric: bool = False  # whether its volts are a share of the supply, and follow it
    duty: Duty | None = None

    @property
    def buffered(self) -> bool:
        return self.direction == "input" and self.load == BUFFER_OHMS

    @property
    def limits(self) -> tuple[float, float]:
        """What the driver clips values to."""
        infinity = float("inf")
        return self.lowest if self.clips == "below" else -infinity, self.highest if self.clips == "above" else infinity

    def holds(self, low: float, high: float) -> bool:
        """Whether it is scaled for these values."""
        (low, high), rounding = np.clip([low, high], *self.limits), 1e-6 * (self.highest - self.lowest)
        return self.lowest - rounding <= low and high <= self.highest + rounding


def rail_volts(supply: Supply) -> dict[str, float]:
    """By net, for each rail but ground."""
    return {POSITIVE_RAIL: supply.high} | ({} if supply.single else {NEGATIVE_RAIL: supply.low})


def pin_volts(pin: Pin, values: Array) -> Array:
    return pin.volts_per_unit * (np.clip(values, *pin.limits) - pin.offset)


@dataclass(frozen=True)
class Feed:
    """One weight: resistors in parallel from the net `source` to a summing node.

    For a very small weight they start at the tap of a `divider`: a resistor from the source and one to ground.
    """

    source: str
    resistors: tuple[str, ...]
    divider: tuple[str, ...] = ()


Volts = Mapping[str, float]  # on each net, at one operating point


class Writer(Protocol):
    """What a cell writes its law with. `rows` has the volts of each net that the cell may read."""

    board: "Board"
    rows: dict[str, Row]
    held: dict[str, Row]  # the same for each state, before its amplifier's lag

    def stage(self, operation: Operation, *arguments: Row) -> Row: ...
    def limited(self, row: Row, low: float, high: float) -> Row: ...


@dataclass(frozen=True)
class Cell:
    """An amplifier or multiplier with the parts around it, and how it behaves. Each kind is a class in cells/.

    A tolerance study gives arrays as the parts' values and errors, one entry for each board, so a law and its lags
    keep to arithmetic on them.
    """

    kind: ClassVar[str]  # its name on the schematic
    is_state: ClassVar[bool] = False
    is_lag: ClassVar[bool] = False  # a state whose leak sets where it rests, so that its capacitor may be small
    rounds_jointly: ClassVar[bool] = False  # whether a state's weights may make up for each other, as a sum's do
    sums: ClassVar[bool] = False  # whether its output, while on, is a weighted sum of its feeds
    copies: ClassVar[bool] = False  # whether it only repeats another cell's signal
    cuts_off: ClassVar[bool] = False  # whether it can be off, when its output is 0 and can drive no pin
    dropped_volts: ClassVar[float] = 0.0  # between the amplifier and the output

    output: str
    part: str  # the amplifier's or multiplier's name
    stage: str
    volts_per_unit: float  # signed, for the units of the net's equations
    peak_volts: float  # the most that the runs behind the scaling gave
    node: str = ""  # the summing node
    feeds: tuple[Feed, ...] = ()
    feedback: tuple[str, ...] = ()  # resistors in parallel; an integrator's act during reset, against `start`
    capacitor: str = ""  # across the amplifier
    start: Feed | None = None  # from a reference, for an integrator that does not start at 0
    inputs: tuple[str, ...] = ()
    gate: str = ""  # a clock pin
    peak_amps: float = 0.0  # that the amplifier gives
    peak_input_volts: float = 0.0  # on an input of its IC that no feedback holds at ground
    isolation_ohms: float = 0.0  # of a resistor between the amplifier and a long track
    isolation_lag: float = 0.0  # of the two together
    zero: float = 0.0  # the value at 0 V

    @property
    def sign(self) -> int:
        return 1 if self.volts_per_unit > 0 else -1

    @property
    def sources(self) -> tuple[str, ...]:
        return (*self.inputs, *(feed.source for feed in self.feeds))

    @property
    def nodes(self) -> tuple[str, ...]:
        """The summing nodes."""
        return (self.node,) if self.node else ()

    def law(self, writer: Writer) -> Row:
        """The output in volts, without lag. A state gives its rate instead, in its units per time constant."""
        raise NotImplementedError

    def reset_volts(self, writer: Writer) -> float:
        """Where a state starts."""
        raise NotImplementedError

    def state_bounds(self, board: "Board") -> tuple[float, float]:
        most = self.rail(board) / abs(self.volts_per_unit)
        return -most, most

    def first_volts(self, board: "Board") -> dict[str, float]:
        """On its nets at the start of a run without a reset, where they are not 0."""
        return {}

    def lags(self, board: "Board") -> tuple[float, float]:
        """(a, b) of the response 1 / (1 + a s + b s^2). A state's is 1 / (s tau (1 + a / tau + b s))."""
        raise NotImplementedError

    def slopes(self, board: "Board", volts: Volts) -> list[tuple[str, float]]:
        """The gain from each net that it reads, while it is on."""
        raise NotImplementedError

    def is_on(self, board: "Board", volts: Volts) -> bool:
        return True

    def passing(self, board: "Board", volts: Mapping[str, Array]) -> Mask | None:
        """For a cell that clips: at which of these samples it does not."""
        return None

    def feed_gains(self, board: "Board") -> list[tuple[str, float]]:
        return [(feed.source, -self.unit_ohms(board) * board.transconductance(feed)) for feed in self.feeds]

    def node_volts(self, board: "Board", volts: Mapping[str, Array]) -> Array | float:
        """At the far end of its feeds."""
        return 0.0

    def sum_error(self, board: "Board") -> tuple[str, float]:
        """An error of its part that enters where the feeds do, and the volts that a unit of it adds to their sum."""
        return "bias", self.unit_ohms(board)

    def gate_is_high(self, board: "Board", volts: Volts) -> bool:
        return not self.gate or volts[self.gate] > board.library.logic_volts / 2

    def running(self, writer: Writer) -> Row:
        """1 while the gate is high, and 0 while it is low."""
        return mixed([(writer.rows[self.gate], 1 / writer.board.library.logic_volts)]) if self.gate else {CONSTANT: 1.0}

    def amplifier(self, board: "Board") -> tuple[float, float, float]:
        """Its offset, bias and gain."""
        errors = board.named[self.part].errors
        return errors.get("offset", 0.0), errors.get("bias", 0.0), board.opamp.gain * (1 + errors.get("gain", 0.0))

    def unit_ohms(self, board: "Board") -> float:
        """The feed that has a gain of 1."""
        return 1 / board.conductance(self.feedback)

    def noise_gain(self, board: "Board") -> float:
        """Of a sum: from its amplifier's offset to its output."""
        return 1 + board.loading(self) / board.conductance(self.feedback)

    def rail(self, board: "Board") -> float:
        """How far from the supply's common the output reaches under its load."""
        opamp = board.opamp
        lost = min(self.peak_amps, opamp.drive) * (opamp.output_resistance + self.isolation_ohms)
        return opamp.supply - opamp.headroom - (lost + self.dropped_volts)

    def input_range(self, board: "Board") -> float:
        """How far from ground the inputs of its IC may go."""
        return board.opamp.input_range

    def exposed_nets(self) -> tuple[str, ...]:
        """The nets whose volts are on those inputs."""
        return ()

    def slewing_time(self, board: "Board") -> float:
        """What a large step takes beyond the lag."""
        return self.peak_volts / board.opamp.slew

    def noisy_conductance(self, board: "Board") -> float:
        return board.loading(self) + board.conductance(self.feedback)

    def noise(self, board: "Board") -> dict[str, float]:
        """Squared volts or amperes per hertz, by the error of its part that enters at the same place."""
        thermal = THERMAL_NOISE * self.noisy_conductance(board)
        return {"offset": board.opamp.noise**2, "bias": thermal + 2 * constants.e * board.opamp.bias}

    def watched(self) -> tuple[int, ...]:
        """The signs with which the output can overload, and so goes to the overload detector."""
        return () if self.copies else (1, -1)

    def saturating(self) -> tuple[int, ...]:
        """The sides on which an output at its rail is a fault."""
        return 1, -1


@dataclass(frozen=True)
class Services:
    """The figures of the parts that compute nothing: supervisors, oscillators and their dividers."""

    power_on_time: float = 0.0  # the most that passes from a good supply until the board runs
    brown_out: float = 0.0  # below these volts on a rail, `enable` counts as low
    amps: float = 0.0  # that their resistors and loads take from the positive rail


class _Drivers(dict[str, Cell]):
    def __missing__(self, net: str) -> Cell:
        """A state that is not built has no net. It reads 0, so any scale will do for it."""
        if net:
            raise KeyError(net)
        return Cell(output="", part="", stage="", volts_per_unit=1.0, peak_volts=0.0)


@dataclass(frozen=True, eq=False)
class Board:
    """`cells` are in an order in which each reads only pins, the reference, integrators and earlier cells."""

    parts: tuple[Part, ...]
    pins: tuple[Pin, ...]
    cells: tuple[Cell, ...]
    states: Mapping[str, tuple[str, ...]]  # the nets of each state's integrators, or "" where none is built
    opamp: Opamp
    full_scale: float  # signals stay within this many volts of the supply's common; also the reference's value
    reference: str  # the reference's net, or "" if the board needs none
    tau: float
    reset_time: float  # the shortest reset pulse
    library: Library = field(default=Library(), kw_only=True)
    multiplier_model: VendorModel | None = field(default=None, kw_only=True)
    industrial: bool = field(default=False, kw_only=True)  # whether its ICs are ordered for -40 to 85 C
    services: Services = field(default=Services(), kw_only=True)
    stray: float  # the farads of copper that the design allows for on each summing node
    tracks: tuple[tuple[str, float], ...] = field(default=(), kw_only=True)  # and on these heavily loaded nets
    copper: Mapping[tuple[str, str], float] = field(default_factory=dict)  # between two nets, once it is routed
    unfitted: tuple[Part, ...] = field(default=(), kw_only=True)  # they have a place, but are not bought or simulated

    @cached_property
    def named(self) -> Mapping[str, Part]:
        return {part.name: part for part in self.parts}

    @cached_property
    def drivers(self) -> Mapping[str, Cell]:
        """Each cell, by its output."""
        return _Drivers((cell.output, cell) for cell in self.cells)

    @cached_property
    def readers(self) -> Mapping[str, list[tuple[Cell, Feed]]]:
        """For each net, the cells that it feeds."""
        found: dict[str, list[tuple[Cell, Feed]]] = {}
        for cell in self.cells:
            for feed in cell.feeds:
                found.setdefault(feed.source, []).append((cell, feed))
        return found

    @cached_property
    def feed_gains(self) -> Mapping[str, list[tuple[str, float]]]:
        """For each cell's output, the gain from the source of each feed."""
        return {cell.output: cell.feed_gains(self) for cell in self.cells}

    @cached_property
    def diodes(self) -> Mapping[tuple[str, str], list[Part]]:
        """By their signal and role."""
        found: dict[tuple[str, str], list[Part]] = {}
        for part in self.parts:
            if part.kind == "diode":
                found.setdefault((part.signal, part.role), []).append(part)
        return found

    @cached_property
    def reel(self) -> Diode:
        """This board's typical diode, at room temperature."""
        return self.library.diode.of_reel(next((part.errors for part in self.parts if part.kind == "diode"), {}))

    @property
    def summing_nodes(self) -> list[str]:
        return [node for cell in self.cells for node in cell.nodes]

    @property
    def node_farads(self) -> float:
        """On a summing node, with its amplifier's input."""
        return self.stray + self.opamp.input_capacitance

    @property
    def supply(self) -> Supply:
        return self.opamp.rails

    @property
    def supplies(self) -> Mapping[str, float]:
        return rail_volts(self.supply)

    @property
    def power_pins(self) -> Mapping[str, float]:
        """The volts on each. One supply reaches its rail through a transistor, so its pin is another net."""
        inlets = {part.nets["source"]: part.nets["drain"] for part in self.parts if part.role == "protection"}
        return {inlets.get(rail, rail): volts for rail, volts in self.supplies.items()}

    @cached_property
    def as_drawn(self) -> "Board":
        """With the parts that are not fitted and the test pads, for the schematic and the layout."""
        others = (*self.unfitted, *self.test_pads)
        return replace(self, parts=(*self.parts, *others), unfitted=()) if others else self

    @cached_property
    def test_pads(self) -> tuple[Part, ...]:
        """Bare copper for a meter's probe, on the reference and on each cell's output. Nothing is bought for it."""
        probed = [part.nets["1"] for part in self.parts if part.kind == "test_point"]
        stages = {part.signal: part.stage for part in self.parts if part.kind == "reference"}
        stages |= {cell.output: cell.stage for cell in self.cells}
        bare = enumerate((net for net in stages if net not in probed), len(probed) + 1)
        return tuple(Part(f"TP{k}", "test_point", {"1": net}, stages[net], net, TEST_PAD) for k, net in bare)

    @cached_property
    def revision(self) -> str:
        """Four characters that change with any part's value or wiring, but not with its grade."""
        listed = [(part.name, part.device, f"{part.value:.6g}", *part.nets.values()) for part in self.as_drawn.parts]
        return hashlib.sha256(repr(sorted(listed)).encode()).hexdigest()[:4].upper()

    @property
    def analog_inputs(self) -> list[Pin]:
        return [pin for pin in self.pins if pin.kind == "analog" and pin.direction == "input"]

    def bank(self, direction: str, signal: str) -> list[Pin]:
        """The pins of one input, clock or output of the system, in its order."""
        return [pin for pin in self.pins if pin.direction == direction and pin.signal == signal]

    def conductance(self, resistors: tuple[str, ...]) -> float:
        return sum(1 / self.named[name].value for name in resistors)

    def transconductance(self, feed: Feed) -> float:
        """The current into the summing node for each volt at the source."""
        direct = self.conductance(feed.resistors)
        if not feed.divider:
            return direct
        top, bottom = (1 / self.named[name].value for name in feed.divider)
        return direct * top / (top + bottom + direct)

    def loading(self, cell: Cell) -> float:
        """The conductance that the feeds put on the summing node. A bound's rectifier is mostly off, and adds none."""
        return sum(self.conductance(feed.resistors) for feed in cell.feeds if not self.is_limit(feed))

    def origin(self, net: str) -> str:
        """Back through any inverter or buffer."""
        cell = self.drivers.get(net)
        return self.origin(cell.sources[0]) if cell and cell.copies else net

    def is_limit(self, feed: Feed) -> bool:
        return self.named[feed.resistors[0]].role == "limit"

    def perturbed(self, values: Mapping[str, float], errors: Mapping[str, Mapping[str, float]]) -> "Board":
        """A copy in which the named parts have other values (resistors, capacitors, the reference) and errors."""
        parts = (
            replace(part, value=values.get(part.name, part.value), errors=errors.get(part.name, part.errors))
            if part.name in values or part.name in errors
            else part
            for part in self.parts
        )
        return replace(self, parts=tuple(parts))

    def counts(self) -> dict[str, int]:
        """Amplifiers and switches that are in use, then what is bought. `total` counts each IC once."""
        used = Counter(part.kind for part in self.parts if part.role != "spare")
        packages = {part.reference for part in self.parts}
        return {
            "opamps": used["opamp"],
            "multipliers": used["multiplier"],
            "switches": used["switch"],
            "resistors": used["resistor"],
            "capacitors": used["capacitor"],
            "diodes": used["diode"],
            "ics": sum(reference.startswith("U") for reference in packages),
            "total": len(packages),
        }

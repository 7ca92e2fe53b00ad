"""A board's parts at DC, as arrays for nodal analysis.

The cells' own laws hold only while every part works. This form also says what a cell does with a part open, shorted,
turned round or dead.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from neurospice.common.arrays import Array, Indices, Mask
from neurospice.netlist_gen.opamp.board import (
    CLOCK_STAGE,
    GROUND,
    POSITIVE_RAIL,
    REEL_ERRORS,
    Board,
    Cell,
    Part,
    Pin,
)
from neurospice.netlist_gen.opamp.passes import oscillate, supervise
from neurospice.netlist_gen.opamp.variations import DROOP_DEVIATION, error_sources
from neurospice.netlist_gen.target import DISTRIBUTIONS, VALUE

# By key, an error of each branch or of each driver, and perhaps a row of them for each copy of the board. The keys
# are those of `Part.errors`, VALUE for the logarithm of a resistance over its nominal one, and those of faults.
Errors = Mapping[str, Array]
BRANCH_KEYS = (VALUE, "mismatch", *REEL_ERRORS)

# The parts' figures are typical ones, and a part that is well within its data sheet may have several times as much.
BEYOND_TYPICAL = 2.0
SWITCH_DEVIATION = 0.2
# A reference or a multiplier is an amplifier that holds its own output, behind this resistance.
INNER_GAIN, INNER_OHMS = 1e7, 10.0
# These do nothing at DC that a voltmeter shows.
IDLE_ROLES = ("decoupling", "spare", "led", "protection")
DRIVER_KINDS = ("opamp", "comparator", "multiplier", "reference", "regulator")
# Of a PWM pin's duty, whose mean is what a meter reads.
DUTY_DEVIATION = 0.006


class Branches(NamedTuple):
    """Parts with two ends, the loads, and each driver's output resistance. A capacitor is one of 0 siemens."""

    part: Array
    group: Array
    ends: Indices  # a row for each end; a diode's anode is first
    foreign: Mask  # for each end, whether it is on a net that another group drives
    siemens: Array
    is_diode: Mask
    control: Indices  # a switch's logic input
    closed_at: Array  # 1 for a switch that is closed while that is high, -1 while it is low, and otherwise 0
    farads: Array  # of a capacitor that holds a state


class Drivers(NamedTuple):
    """Amplifiers, comparators, multipliers, the reference and the logic's regulator.

    Each moves its `inner` node to make plus - minus + x y + volts zero, as far as its rails and its current allow.
    """

    part: Array
    group: Array
    inputs: Indices  # the rows are plus, minus, x1, x2, y1 and y2
    foreign: Mask
    inner: Indices
    output: Indices
    rails: Indices  # the lower and the upper
    cell: Indices  # the output of the cell that it drives
    is_state: Mask
    compares: Mask  # it has no feedback, and so is always at a rail
    gain: Array
    product: Array  # in 1/V
    volts: Array
    headroom: Array
    most_drop: Array  # from `inner` to `output`, at its current limit


class Network:
    """Nodes are numbered from ground, which is 0, and then the input pins.

    A group is the parts and nets of one cell, output pin or stage that serves the cells. It is named after its output.
    """

    def __init__(self, board: Board) -> None:
        self.board = board
        self.inputs = [pin.name for pin in board.pins if pin.direction == "input"]
        self.nodes = {net: k for k, net in enumerate([GROUND, *self.inputs])}
        self.given = len(self.nodes)
        self._inlets = dict(zip(board.supplies, board.power_pins, strict=True))
        self.groups = [""] * self.given
        self.outputs = [pin.name for pin in board.pins if pin.direction == "output"]
        self.pads = {pad.nets["1"]: pad.name for pad in board.test_pads}
        for net in (*self.outputs, *self.pads):
            self._node(net, net)
        self.points = np.arange(self.given, len(self.nodes))  # where a meter may go
        self.is_output = np.arange(self.points.size) < len(self.outputs)  # for each point
        parts = list(filter(_is_solved_for, board.parts))
        for part in (part for part in parts if part.signal in part.nets.values()):
            self._node(part.signal, cell_name(part))
        drivers = [self._driver(part) for part in parts if part.kind in DRIVER_KINDS]
        modulators = (part for part in board.parts if part.role == "modulator")
        self._duties = {part.name: pin for pin, part in zip((p for p in board.pins if p.duty), modulators, strict=True)}
        drivers += [self._modulator(name, pin) for name, pin in self._duties.items()]
        self.drivers = Drivers(*_columns([own for own, _ in drivers]))
        self.branches = Branches(*_columns([*(behind for _, behind in drivers), *self._branches(parts)]))
        self.size, self.names = len(self.nodes), list(self.nodes)
        self.is_set = (np.arange(self.size) > 0) & (np.arange(self.size) < self.given)  # by hand, with the meter
        self.states = np.array([self.nodes[cell.output] for cell in board.cells if cell.is_state], dtype=np.intp)

    def unknown_volts(self, inputs: Array) -> Array:
        """For rows of the inputs: NaN on all nodes but those and ground."""
        return np.c_[np.zeros(len(inputs)), inputs, np.full((len(inputs), self.size - self.given), np.nan)]

    def _node(self, net: str, group: str) -> int:
        net = self._inlets.get(net, net)
        if net not in self.nodes:
            self.nodes[net] = len(self.nodes)
            self.groups.append(group)
        return self.nodes[net]

    def _terminals(self, group: str, *nets: str) -> tuple[list[int], list[bool]]:
        nodes = [self._node(net, group) for net in nets]
        return nodes, [self.groups[node] != group for node in nodes]

    def _branch(self, name: str, group: str, nets: Any, siemens: float = 0.0, **details: Any) -> tuple[Any, ...]:
        usual = {"is_diode": False, "control": 0, "closed_at": 0, "farads": 0.0}
        return Branches(name, group, *self._terminals(group, *nets), siemens, **(usual | details))  # type: ignore[arg-type]

    def _branches(self, parts: list[Part]) -> Iterator[tuple[Any, ...]]:
        board, switch = self.board, self.board.library.switch
        for pin in (pin for pin in board.pins if pin.direction == "output"):
            yield self._branch("", pin.name, (pin.name, GROUND), 1 / pin.load)
        for part in parts:
            nets, name = list(part.nets.values()), part.name
            group = nets[1] if (part.kind, part.role) == ("resistor", "output") else cell_name(part)
            if part.kind == "resistor":
                yield self._branch(name, group, nets, 1 / part.value)
            elif part.kind == "supervisor":  # while it works, its output only leaks
                yield self._branch(name, group, (part.nets["out"], GROUND), 1e-9)
            elif part.kind == "capacitor":
                yield self._branch(name, group, nets, farads=part.value * (part.role == "integrating"))
            elif part.kind == "diode":
                yield self._branch(name, group, nets, is_diode=True)
            elif part.kind == "switch":
                closed_at = 1 if part.device == switch.closed_when_high else -1
                control = self._node(part.nets["in"], group)
                yield self._branch(name, group, nets[:2], 1 / switch.resistance, control=control, closed_at=closed_at)

    def _driver(self, part: Part) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """With the branch of its output resistance."""
        library, opamp, nets, group = self.board.library, self.board.opamp, part.nets, cell_name(part)
        output, inner = nets.get("out") or nets["w"], f"inside {part.name}"
        gain, product, volts, ohms = INNER_GAIN, 0.0, 0.0, INNER_OHMS
        inputs, rails = [nets.get("in+", GROUND), nets.get("in-", output), *[GROUND] * 4], ("v-", "v+")
        if part.kind == "opamp":
            gain, ohms, headroom, amps = opamp.gain, opamp.output_resistance, opamp.headroom, opamp.output_current
        elif part.kind == "comparator":
            ohms, headroom, amps = library.comparator.output_resistance, 0.0, opamp.output_current
        elif part.kind == "multiplier":
            multiplier, inputs = library.multiplier, [nets[key] for key in ("z", "w", "x1", "x2", "y1", "y2")]
            product, headroom, amps = 1 / multiplier.unit, multiplier.headroom, multiplier.rated_output_current
        else:
            volts = part.value if part.kind == "reference" else library.logic_volts
            rails, headroom, amps = ("gnd", "in"), 0.0, 2.5 * library.reference.rated_load
        cell = self._cells.get(part.name)
        driven = (self.nodes[cell.output], cell.is_state) if cell else (0, False)
        own = [self._node(net, group) for net in (inner, output, *(nets[rail] for rail in rails))]
        figures = (
            part.kind == "comparator" or (part.role == "comparator" and not cell),
            gain,
            product,
            volts,
            headroom,
            amps * ohms,
        )
        driver = part.name, group, *self._terminals(group, *inputs), own[0], own[1], own[2:], *driven, *figures
        return driver, self._branch(part.name, group, (inner, output), 1 / ohms)

    def _modulator(self, name: str, pin: Pin) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """A PWM pin's ramp and comparator, as one amplifier whose gain is that from the move to the pin's mean."""
        assert pin.duty
        board, gain, inner = self.board, abs(pin.duty.gain), f"inside {name}"
        inputs = [*(pin.duty.source, GROUND)[:: 1 if pin.duty.gain > 0 else -1], *[GROUND] * 4]
        own = [self._node(net, pin.name) for net in (inner, pin.name, GROUND, POSITIVE_RAIL)]
        volts = (pin.duty.offset * board.library.logic_volts - board.supply.common) / gain
        figures = 0, False, False, gain, 0.0, volts, 0.0, board.supply.span
        driver = name, pin.name, *self._terminals(pin.name, *inputs), own[0], own[1], own[2:], *figures
        return driver, self._branch(name, pin.name, (inner, pin.name), 1 / board.named[pin.resistor].value)

    @cached_property
    def _cells(self) -> dict[str, Cell]:
        return {cell.part: cell for cell in self.board.cells if self.board.named[cell.part].kind == "opamp"}

    @cached_property
    def sources(self) -> list[tuple[str, str, float]]:
        """The ways in which a good part may be off: its name, the key, and the standard deviation."""
        found = {}
        for source in error_sources(self.board):
            part = self.board.named[source.part]
            if source.key == VALUE and part.kind != "capacitor":
                key, size = ("offset", part.value) if part.kind == "reference" else (VALUE, 1.0)
                found[part.name, key] = size * source.size / DISTRIBUTIONS["uniform"]
            elif source.key not in (VALUE, "gain"):
                found[part.name, source.key] = BEYOND_TYPICAL * source.size
        found |= {(name, "droop"): BEYOND_TYPICAL * DROOP_DEVIATION for name in self.drivers.part.tolist()}
        found |= {(name, VALUE): SWITCH_DEVIATION for name in self.branches.part[self.branches.closed_at != 0].tolist()}
        for name, pin in self._duties.items():
            found[name, "offset"] = (
                DUTY_DEVIATION * self.board.library.logic_volts / abs(pin.duty.gain if pin.duty else 1)
            )
        solved_for, has_diodes = set(self.branches.part.tolist()), self.branches.is_diode.any()
        return [
            (name, key, size)
            for (name, key), size in found.items()
            if size and (has_diodes if key in REEL_ERRORS else name in solved_for)
        ]

    @cached_property
    def part_groups(self) -> dict[str, str]:
        return dict(zip(self.branches.part.tolist(), self.branches.group.tolist(), strict=True))

    @cached_property
    def is_resistor(self) -> Mask:
        """For each source, whether it is a resistor's value."""
        return np.array([key == VALUE and self.board.named[name].kind == "resistor" for name, key, _ in self.sources])

    @cached_property
    def spreads(self) -> dict[str, sparse.csr_array]:
        """By key, the error of each branch or driver for one standard deviation of each source."""
        branches, drivers = self.branches.part.tolist(), self.drivers.part.tolist()
        branch_of, driver_of = ({name: k for k, name in enumerate(names)} for names in (branches, drivers))
        diodes, entries = np.flatnonzero(self.branches.is_diode).tolist(), dict[str, list[tuple[float, int, int]]]()
        for k, (name, key, size) in enumerate(self.sources):
            elements = diodes if key in REEL_ERRORS else [(branch_of if key in BRANCH_KEYS else driver_of)[name]]
            entries.setdefault(key, []).extend((size, element, k) for element in elements)
        found = {}
        for key, own in entries.items():
            sizes, *places = zip(*own, strict=True)
            shape = len(branches if key in BRANCH_KEYS else drivers), len(self.sources)
            found[key] = sparse.csr_array((sizes, places), shape=shape)
        return found

    def errors(self, deviations: Array) -> Errors:
        """For these numbers of standard deviations of the sources, or for each row of them."""
        return {key: (spread @ deviations.T).T for key, spread in self.spreads.items()}

    @cached_property
    def loops(self) -> Indices:
        """A number for each node. Groups that reach each other have the same."""
        places = {group: k for k, group in enumerate(self.feeders)}
        edges = np.array(
            [(places[group], places[own]) for group, nets in self.feeders.items() for own in (group, *nets)]
        )
        graph = sparse.csr_array((np.ones(len(edges)), edges.T))
        return connected_components(graph, connection="strong")[1][[places[group] for group in self.groups]]

    def fed_by(self, groups: set[str]) -> set[str]:
        return {group for group, feeders in self.feeders.items() if feeders & groups}

    @cached_property
    def feeders(self) -> dict[str, set[str]]:
        """For each group, those whose nets it reads."""
        found: dict[str, set[str]] = {group: set() for group in (*self.groups, *self.branches.group.tolist())}
        branches, drivers = self.branches, self.drivers
        for groups, nodes in (
            (branches.group, np.vstack([branches.ends, branches.control])),
            (drivers.group, drivers.inputs),
        ):
            for group, own in zip(groups.tolist(), nodes.T.tolist(), strict=True):
                found[group] |= {self.groups[node] for node in own} - {group, ""}
        return found


def cell_name(part: Part) -> str:
    """The supervisor has no pads, so its parts count as one cell."""
    return part.signal if part.signal and part.stage != supervise.STAGE else part.stage


def _is_solved_for(part: Part) -> bool:
    """Oscillators never rest, and a power-on reset is long over."""
    if part.stage == supervise.STAGE:
        return not part.signal.startswith("power_on") and part.role not in (*IDLE_ROLES, "pull-down")
    return part.role not in IDLE_ROLES and part.stage not in (CLOCK_STAGE, oscillate.STAGE)


def _columns(rows: list[tuple[Any, ...]]) -> Iterator[Any]:
    return (np.array(column).T for column in zip(*rows, strict=True))

"""A closed loop's deck: a plant and its sample and hold around a controller's circuit.

The plant's state is sampled at the start of each period, and held on the input pins. The output pins drive the plant
directly, so the circuit's settling is part of the sample. The move on record is the one at the period's end.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neurospice.common.arrays import Array
from neurospice.netlist_gen.spice.deck import Deck, Probe
from neurospice.netlist_gen.spice.sources import add_source
from neurospice.netlist_gen.spice.text import add_comment, comment_lines, number
from neurospice.netlist_gen.target import Circuit

# Enough for a plant that moves as fast as its sampling allows, and for a PWM comparator not to be stepped over.
STEPS_PER_SAMPLE = 50
# The sampling clock's edge is far quicker than any board. In a long period it takes a share of it instead, since
# ngspice's shortest step is a fixed share of its longest.
EDGE, LEAST_EDGE_SHARE, MOST_EDGE_SHARE = 2e-9, 1e-7, 1e-3
# A hold's time constant, as a share of the edge.
HOLD_LAG = 0.1
# The trapezoidal rule would ring at steps so much longer than the circuit's time constants.
LOOP_OPTIONS = {"method": "gear", "pivtol": "1e-25"}


@dataclass(frozen=True, eq=False)
class LinearPlant:
    """[A B E], which gives dx/dt if the plant is continuous, and otherwise the next state. `load` is added to that."""

    matrix: Array
    continuous: bool
    label: str
    load: Array | None = None
    load_time: float = 0.0  # the seconds after which it acts
    takes_pwm: tuple[bool, ...] = ()  # for each move, whether it comes from a controller's PWM pin


@dataclass(frozen=True)
class SpicePlant:
    """A subcircuit whose nodes are the moves, the states and the disturbances, at 1 V to the unit."""

    name: str
    text: str
    parameters: tuple[str, ...]
    label: str
    takes_pwm: tuple[bool, ...] = ()  # for each move, whether its node's name asks for a controller's PWM pin
    state_names: tuple[str, ...] = ()  # its nodes'
    events: tuple[float, ...] = ()  # the seconds at which its own loads or supplies change
    has_carrier: bool = False  # for a PWM of its own
    is_shaken: bool = False  # by a source of its own that repeats, out of step with the samples
    stand_in: LinearPlant | None = None  # that does the same in a whole controller's trial

    def add_to(self, netlist: Any, nodes: Sequence[str], dt: float, x0: Array) -> None:
        offered = {"dt": dt} | {f"x0_{k}": value for k, value in enumerate(x0, 1)}
        netlist.raw_spice += self.text + "\n"
        netlist.X(
            "plant", self.name, *nodes, **{key: number(offered[key]) for key in offered if key in self.parameters}
        )


@dataclass(frozen=True, eq=False)
class LoopBench:
    """`setpoint` and `disturbance` have a row for each sample, and perhaps no columns."""

    plant: LinearPlant | SpicePlant
    dt: float
    x0: Array
    u_previous: Array  # the move before the first
    setpoint: Array
    disturbance: Array

    @property
    def steps(self) -> int:
        return len(self.setpoint)

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.plant, LinearPlant) and not self.plant.continuous

    @property
    def warm_up(self) -> float:
        """A linear plant waits at its start for one period, while the circuit powers up. A subcircuit cannot."""
        return self.dt if isinstance(self.plant, LinearPlant) else 0.0

    @property
    def edge(self) -> float:
        return float(np.clip(EDGE, LEAST_EDGE_SHARE * self.dt, MOST_EDGE_SHARE * self.dt))

    def grid(self) -> Array:
        """The seconds within a period that are recorded. They crowd at its start, where the circuit settles."""
        return np.union1d(np.geomspace(self.edge, self.dt, 60)[:-1], np.linspace(0, self.dt, 41)[1:])

    def pin_values(self, step: int, x: Array, u_previous: Array) -> dict[str, Array]:
        given = {"setpoint": self.setpoint[step], "disturbance": self.disturbance[step]}
        return {"x0": x, "u_previous": u_previous, **given}


def loop_deck(circuit: Circuit, bench: LoopBench) -> Deck:
    """Its outputs are the move `u` and the plant's state `x`, and then the samples of both that are being held."""
    dt, edge, start = bench.dt, bench.edge, bench.warm_up
    deck, pins = circuit.undriven(start + (bench.steps + 0.1) * dt)
    # Capacitors are sized by the charge that ngspice's step control can see: the plant's above it, the holds' below.
    charge = float(deck.options["chgtol"])
    writer = _Writer(deck.circuit, bench, plant_farads=100 * charge, hold_farads=charge / 100)
    u = read_output(deck, "u")
    held = writer.close(u)
    add_comment(deck.circuit, "---- The held samples, scaled onto the input pins ----")
    drive_pins(deck.circuit, pins, {name: [f"v({node})" for node in nodes] for name, nodes in held.items()})
    legend = f"The loop runs for {bench.steps} samples of {number(dt)} s from {number(start)} s on. "
    deck.circuit.raw_spice += comment_lines([legend + "After the move, the outputs are the plant's last state."])
    x = held["x0"] if bench.is_discrete else loop_nodes("x", bench.x0.size)
    return replace(
        deck,
        start=start,
        first_step=edge / 10,
        longest_step=dt / STEPS_PER_SAMPLE,
        options={**deck.options, "minbreak": f"{edge / 100:.2g}", **LOOP_OPTIONS},
        states={**deck.states, "sampled x": Probe(held["x0"]), "sampled u": Probe(held["u_previous"])},
        outputs={"u": Probe(u), "x": Probe(x)},
        kept_times=(start + dt * np.arange(bench.steps + 1)[:, None] + bench.grid()).ravel(),
    )


def loop_nodes(name: str, size: int) -> list[str]:
    return [f"loop_{name}_{k}" for k in range(1, size + 1)]


def read_output(deck: Deck, output: str) -> list[str]:
    """Returns nodes that have its pins' values at 1 V to the unit."""
    probe = deck.outputs[output]
    nodes = loop_nodes(output, len(probe.nodes))
    add_comment(deck.circuit, "---- The move, read from the output pins ----")
    for node, pin, gain, zero in np.broadcast(nodes, probe.nodes, probe.volts_per_unit, probe.zero):
        deck.circuit.B(str(node), str(node), 0, voltage_expression=f"(v({pin})-({number(zero)}))/({number(gain)})")
    return nodes


def drive_pins(netlist: Any, pins: Mapping[str, Probe], values: Mapping[str, Sequence[str]]) -> None:
    """`values` are expressions in the problem's units."""
    for name, probe in pins.items():
        for pin, value, gain, zero in np.broadcast(probe.nodes, values[name], probe.volts_per_unit, probe.zero):
            netlist.B(f"loop_{pin}", str(pin), 0, voltage_expression=f"({number(gain)})*{value}+({number(zero)})")


@dataclass(frozen=True)
class _Writer:
    """Every node that it adds is at 1 V to the problem's unit."""

    netlist: Any
    bench: LoopBench
    plant_farads: float
    hold_farads: float

    def close(self, u: list[str]) -> dict[str, list[str]]:
        """Write the plant and the holds. Returns the nodes of the samples, by the input that they are for."""
        bench, dt, edge = self.bench, self.bench.dt, self.bench.edge
        add_comment(
            self.netlist, "---- Sample and hold: as the clock rises, each tracked value is copied and held ----"
        )
        shape = (0, 1, bench.warm_up + dt - edge / 2, edge, dt / 10, dt / 5, dt)
        self.netlist.V("loop_clock", "loop_clock", 0, f"pulse({' '.join(map(number, shape))})")
        x = loop_nodes("x", bench.x0.size)
        held = {
            "x0": self._hold("x", x, bench.x0),
            "u_previous": self._hold("u", u, bench.u_previous),
            "setpoint": self._scheduled("setpoint", bench.setpoint),
            "disturbance": self._scheduled("disturbance", bench.disturbance),
        }
        add_comment(self.netlist, f"---- The plant: {bench.plant.label} ----")
        if isinstance(bench.plant, SpicePlant):
            bench.plant.add_to(self.netlist, [*u, *x, *held["disturbance"]], dt, bench.x0)
        elif bench.plant.continuous:
            self._integrators(bench.plant.matrix, x, [*x, *u, *held["disturbance"]])
        else:  # the hold is the plant's memory, and x is its next state
            self._sums(bench.plant.matrix, x, [*held["x0"], *u, *held["disturbance"]])
        return held

    def _hold(self, name: str, sources: Sequence[str], starts: Array) -> list[str]:
        """Two stages, which never conduct together, so that a sample cannot race round the loop."""
        tracked, held = loop_nodes(f"tracked_{name}", len(sources)), loop_nodes(f"held_{name}", len(sources))
        siemens = number(self.hold_farads / (HOLD_LAG * self.bench.edge))
        for inputs, nodes, gate in ((sources, tracked, "1-2*v(loop_clock)"), (tracked, held, "2*v(loop_clock)-1")):
            for source, node, start in zip(inputs, nodes, starts, strict=True):
                self.netlist.C(node, node, 0, number(self.hold_farads), initial_condition=number(start))
                self.netlist.B(node, 0, node, current_expression=f"{siemens}*max({gate},0)*(v({source})-v({node}))")
        return held

    def _scheduled(self, name: str, values: Array) -> list[str]:
        """Each value arrives in the middle of the period before its own, and is sampled with the state."""
        bench, nodes = self.bench, loop_nodes(name, values.shape[1])
        seconds = bench.warm_up + bench.dt * (np.arange(bench.steps)[:, None] + [-0.4, 0.5]).ravel()
        for node, column in zip(nodes, values.T, strict=True):
            add_source(self.netlist, node, np.maximum(seconds, 0), np.repeat(column, 2))
        return self._hold(name, nodes, values[0])

    def _sums(self, matrix: Array, nodes: Sequence[str], sources: Sequence[str]) -> None:
        for node, row in zip(nodes, matrix, strict=True):
            self.netlist.R(node, node, 0, 1)
            for k in np.flatnonzero(row).tolist():
                self.netlist.VCCS(f"{node}_w{k + 1}", 0, node, sources[k], 0, number(row[k]))

    def _integrators(self, matrix: Array, x: Sequence[str], sources: Sequence[str]) -> None:
        bench, rates = self.bench, loop_nodes("rate", len(x))
        self._sums(matrix * bench.dt, rates, sources)
        release = bench.warm_up + bench.edge * np.array([-0.5, 0.5])
        add_source(self.netlist, "loop_run", np.r_[0, release], np.array([0.0, 0.0, 1.0]))
        siemens = number(self.plant_farads / bench.dt)
        for node, rate, start in zip(x, rates, bench.x0, strict=True):
            self.netlist.C(node, node, 0, number(self.plant_farads), initial_condition=number(start))
            self.netlist.B(node, 0, node, current_expression=f"{siemens}*v(loop_run)*v({rate})")

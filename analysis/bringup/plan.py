"""The test vectors of a board: the inputs to apply, the volts to expect, their limits, and which to read first."""

from dataclasses import dataclass

import numpy as np

from neurospice.analysis.bringup.candidates import Candidates, Known, candidates
from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.nodal import Nodal
from neurospice.analysis.bringup.selection import choose_vectors, with_pads
from neurospice.analysis.bringup.spread import CLEAR, Meter
from neurospice.common.arrays import Array, Indices, Mask
from neurospice.netlist_gen.opamp.board import OVERLOAD, RESET
from neurospice.netlist_gen.opamp.power import power_of

# A small board has this many vectors. A large one has one for every few cells, up to the last number.
USUAL_VECTORS, CELLS_PER_VECTOR, MOST_VECTORS = 16, 8, 40
# A board with one output has more, so as to give this many readings.
FEWEST_READINGS = 20
# Fewer inputs than states cannot move the cells apart. This many more vectors then have the states held at their start.
HELD_VECTORS = 2


@dataclass(frozen=True, eq=False)
class Plan:
    """A row for each vector. The columns are the network's `inputs`, or else its `points`."""

    inputs: Array
    expected: Array
    limits: Array
    first: Mask  # the readings that a board needs to pass
    amps: Array  # from each supply pin, at the first vector

    def holds_states(self, network: Network) -> bool:
        """Whether `reset` is always high, as for a board that does not rest otherwise."""
        return RESET in network.inputs and bool(self.inputs[:, network.inputs.index(RESET)].all())

    def start(self, network: Network, inputs: Array) -> Array:
        """For the solver, from the nearest vectors."""
        start = network.unknown_volts(inputs)
        start[:, network.points] = self.expected[nearest(self.inputs, inputs)]
        return start


def nearest(known: Array, inputs: Array) -> Indices:
    return ((known**2).sum(axis=1) - 2 * inputs @ known.T).argmin(axis=1)


def make_plan(network: Network, known: Known | None, *, outputs_suffice: bool) -> Plan:
    """The outputs do not suffice if a part can be harmful and yet leave them alone at rest, as where they are flags."""
    nodal = Nodal(network)
    vectors, outputs_suffice = _vectors(nodal, known, outputs_suffice)
    if not vectors:
        nothing = np.zeros((0, network.points.size))
        return Plan(np.zeros((0, len(network.inputs))), nothing, nothing, nothing > 0, np.zeros(0))
    meter = Meter()
    inputs, expected = (vectors.solution.volts[:, own] for own in (network.is_set, network.points))
    spread = np.hypot(vectors.spread, np.hypot(meter.noise(expected), meter.gain * expected))
    first = np.tile(network.is_output, (len(inputs), 1))
    first[1:, np.flatnonzero(np.equal(network.outputs, OVERLOAD))] = False  # it should be low at every vector
    first = first if outputs_suffice else with_pads(nodal, vectors, first)
    amps = _supply_amps(network, vectors.solution.volts[0])
    return Plan(inputs, expected.round(4) + 0.0, _rounded_up(CLEAR * spread), first, amps)


def _vectors(nodal: Nodal, known: Known | None, outputs_suffice: bool) -> tuple[Candidates | None, bool]:
    """And whether the outputs suffice at them."""
    network, vectors = nodal.network, None
    count = int(np.clip(len(network.pads) // CELLS_PER_VECTOR, USUAL_VECTORS, MOST_VECTORS))
    count = max(count, FEWEST_READINGS // len(network.outputs))
    kinds = [pin.kind for pin in network.board.pins if pin.direction == "input"]

    def chosen(count: int, *, in_range: bool = False, held: bool = False) -> Candidates | None:
        found = candidates(nodal, known, count, in_range=in_range, held=held)
        return found and found.rows(choose_vectors(nodal, found, count, outputs_suffice and not held))

    if not (RESET in network.inputs and "clock" in kinds):
        vectors = chosen(count, in_range=outputs_suffice)
        if outputs_suffice and (not vectors or len(vectors.spread) < count // 4):
            vectors = chosen(count)
    if RESET in network.inputs:
        if not vectors:  # with its states held at their start, any board rests
            return chosen(count, held=True), False
        if kinds.count("analog") < network.states.size and (more := chosen(HELD_VECTORS, held=True)):
            vectors = vectors.and_then(more)
    return vectors, outputs_suffice


def _supply_amps(network: Network, volts: Array) -> Array:
    board = network.board
    nets = {net: np.full(2, own) for net, own in (*zip(network.names, volts, strict=True), *board.supplies.items())}
    return np.array([float(f"{amps:.3g}") for amps in power_of(board, np.arange(2.0), nets, None).amps.values()])


def _rounded_up(volts: Array) -> Array:
    """To two digits, or to a millivolt."""
    step = 10.0 ** np.maximum(np.floor(np.log10(volts)) - 1, -3)
    return (np.ceil(volts / step) * step).round(3)

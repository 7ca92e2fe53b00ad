"""The ways in which a part may go wrong, and how likely each is before any reading."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.nodal import BRIDGED, STUCK, TURNED
from neurospice.netlist_gen.target import VALUE

# One step of E96, and a misread multiplier. Both are logarithms of a resistance's ratio.
SMALLEST_FAULT, DECADE = 0.024, float(np.log(10))
# The logarithm of an open part's resistance over its own, and the siemens of a short.
OPEN, SHORT = 30.0, 1.0
# An open part that leaves an input floating is given a leak, through which this bias takes the input past a rail.
LEAKY, DRIFT_AMPS = 14.0, 3e-9
# Where the search for a size starts, either way: the logarithm of a resistance's ratio, and an offset in volts.
STARTS = {"wrong": (0.03, 0.15, 0.7, DECADE, 2 * DECADE), "offset": (0.03, 0.5, 8.0)}
# In nats, what counts against each fault before any reading, and against a size that is free to fit by chance.
PENALTIES = {"wrong": 0.5, "offset": 3.5, "open": 0.0, "reversed": 0.0, "dead": -0.7, "short": 0.3, "capacitor": 1.5}
FREE_SIZE = 2.5


class Fault(NamedTuple):
    part: str  # with its unit
    kind: str  # wrong, offset, open, short, reversed or dead
    key: str
    element: int  # the branch or driver that gets the error
    error: float
    joins: int = 0  # a net that then follows the cells that it feeds
    is_fitted: bool = False  # its error may have any size
    bias: float = 0.0  # the amps into the inputs of its cell's amplifier


def faults_of(network: Network, branch: int) -> Iterator[Fault]:
    part, supply = network.board.named[str(network.branches.part[branch])], network.board.supply

    def sized(kind: str, key: str, element: int) -> Iterator[Fault]:
        for error in (sign * size for size in STARTS[kind] for sign in (-1, 1)):
            yield Fault(part.name, kind, key, element, error, is_fitted=True)

    if part.kind in ("resistor", "capacitor", "diode", "switch"):
        yield Fault(part.name, "short", BRIDGED, branch, SHORT)
    if part.kind in ("resistor", "switch"):
        yield Fault(part.name, "open", VALUE, branch, OPEN)
    if part.kind == "resistor":
        yield from sized("wrong", VALUE, branch)
        # An input that it leaves floating drifts either way, or keeps the charge of its capacitors.
        for node in _left_floating(network, branch):
            yield from (Fault(part.name, "open", VALUE, branch, LEAKY, bias=amps) for amps in (-DRIFT_AMPS, DRIFT_AMPS))
            holding = (network.branches.ends == node).any(axis=0) & (network.branches.farads > 0)
            yield from (Fault(part.name, "open", BRIDGED, each, SHORT) for each in np.flatnonzero(holding).tolist())
    if part.kind == "supervisor":
        yield Fault(part.name, "dead", BRIDGED, branch, SHORT)
    if part.kind == "diode":
        yield from (Fault(part.name, kind, TURNED, branch, way) for kind, way in (("open", -1.0), ("reversed", -2.0)))
    for driver in np.flatnonzero(network.drivers.part == part.name).tolist():
        output = int(network.drivers.output[driver])
        yield Fault(part.name, "dead", VALUE, branch, OPEN, joins=output * (output in network.points))
        for volts in (supply.low, supply.common, supply.high):
            yield Fault(part.name, "dead", STUCK, driver, volts, is_fitted=True)
        yield from sized("offset", "offset", driver)


def _left_floating(network: Network, resistor: int) -> list[int]:
    """Its own cell's nodes that have no other way for current, but for one through a switch."""
    branches = network.branches
    switched = branches.ends[:, branches.closed_at != 0]
    is_behind_switch = np.isin(branches.ends, np.setdiff1d(switched, network.points)).any(axis=0)
    conducts = ((branches.siemens > 0) | branches.is_diode) & ~is_behind_switch
    conducts[resistor] = False
    ends = branches.ends[:, resistor][~branches.foreign[:, resistor]]
    return [] if np.isin(ends, switched).all() else np.setdiff1d(ends, branches.ends[:, conducts]).tolist()


def penalty(network: Network, fault: Fault) -> float:
    """The negative logarithm of its prior odds."""
    supply, size = network.board.supply, max(abs(fault.error), 1e-9)
    nats = PENALTIES.get(network.board.named[fault.part].kind, PENALTIES[fault.kind])
    if fault.kind == "wrong":
        # Of two values that fit alike, as in parallel, the nearer is likelier, down to a step of the series.
        nats += 0.2 * size + 2 * max(np.log(0.7 * SMALLEST_FAULT / size), 0.0)
    usual = {VALUE: (-DECADE, DECADE), STUCK: (supply.low, supply.common, supply.high)}.get(fault.key, ())
    return nats + FREE_SIZE * (fault.is_fitted and fault.error not in usual)

"""Newton's method for many copies of a network at once, each with its own inputs, errors and readings.

A net that has been read is torn: the groups that it feeds see the reading, and only its own group works it out. So a
fault shows in the cell that has it and nowhere further on, and no loop through that net has to be solved.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from neurospice.analysis.bringup.network import BRANCH_KEYS, Branches, Drivers, Errors, Network
from neurospice.common.arrays import Array, Indices, Mask
from neurospice.netlist_gen.opamp.board import OVERLOAD
from neurospice.netlist_gen.opamp.spice import GMIN
from neurospice.netlist_gen.target import VALUE

# The keys of faults: siemens across a branch, the way in which a diode conducts less its own, and a driver's volts.
BRIDGED, TURNED, STUCK = "bridged", "turned", "stuck"
# The key for a node that is not torn, since a fault makes it follow the cells that it feeds.
JOINED = "joined"
# A cell whose output was read leaves that reading by this many times the volts between its amplifier's inputs. An
# integrator then has an answer too.
PULL = 10.0
MOST_STEPS, SETTLED_VOLTS, FAR_VOLTS = 30, 1e-3, 1e6
# From this step on a driver takes only half of its changes of state, which breaks cycles.
HESITANT_FROM = 15
# A diode is changing over while its volts are this far from its nodes'. Past the second number it is a resistor.
CHANGING_VOLTS, MOST_DROP = 0.1, 0.9
# Above this many unknowns, sparse factors are quicker. No more entries than the second are held at once.
MOST_DENSE, MOST_ENTRIES = 70, 2_000_000
# Where Newton's method finds no rest point, the states creep towards one, with each of these gains in turn.
CREEPS = (3.0, 20.0, 300.0, np.inf)
FREE, AT_RAIL, AT_CURRENT_LIMIT = 0, 1, 2  # a driver's state, which also has the sign of its side


class Solution(NamedTuple):
    """A row for each copy."""

    volts: Array
    limits: Indices  # each driver's state
    found: Mask

    @classmethod
    def of(cls, several: Iterable["Solution"]) -> "Solution":
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def rows(self, which: Any) -> "Solution":
        return Solution(*(each[which] for each in self))


class Amounts(NamedTuple):
    """That are added to the equations of some nodes."""

    nodes: Indices
    amounts: Array
    of: Indices  # the branch or driver that adds each


class Terms(NamedTuple):
    """What each element adds to its equations, and the slopes of that as (equations, columns, values)."""

    values: list[Amounts]
    slopes: list[tuple[Indices, Indices, Array]]


class Nodal:
    """The equations of the nodes in `free`. The others keep the volts that they are given.

    Arrays of volts have a column for each of `nodes`. Readings have NaN where there is none.
    The overload detector takes next to no current from the cells while it works. Its diodes would join them all on
    the way to a solution, so they only load them with `detector_loads`.
    """

    def __init__(self, network: Network, free: Indices | None = None, *, detector_loads: bool = False) -> None:
        self.network = network
        asked = np.arange(network.size) if free is None else free
        free = asked[asked >= network.given]
        idle = network.branches.foreign & (network.branches.group == OVERLOAD) & (not detector_loads)
        self.kept = {
            "branches": (np.isin(network.branches.ends, asked) & ~idle).any(axis=0) | (asked.size == network.size)
        }
        self.kept["drivers"] = np.isin(network.drivers.inner, free)
        branches = Branches(*list[Any](each[..., self.kept["branches"]] for each in network.branches))
        drivers = Drivers(*list[Any](each[..., self.kept["drivers"]] for each in network.drivers))
        wired = {key: getattr(drivers, key) for key in ("inputs", "inner", "output", "rails", "cell")}
        touched = (each.ravel() for each in (asked, branches.ends, branches.control, *wired.values()))
        self.nodes = np.unique(np.hstack([0, *touched]))
        place = self.nodes.searchsorted
        self.branches = branches._replace(ends=place(branches.ends), control=place(branches.control))
        self.drivers = drivers._replace(**{key: place(nodes) for key, nodes in wired.items()})
        self.free, self.size = place(free), free.size
        # A column past those of the nodes is a reading's. What is no unknown gets a last place, which is thrown away.
        self._unknown = np.full(2 * self.nodes.size, self.size)
        self._unknown[self.free] = np.arange(self.size)
        # The balance of currents that each end of a branch is in. A driver's inner node has none.
        idle = idle[:, self.kept["branches"]]
        self.balances = np.where(np.isin(self.branches.ends, self.drivers.inner) | idle, 0, self.branches.ends)
        self.diodes = np.flatnonzero(branches.is_diode)
        self._beside = 1.0 * (branches.group[self.diodes, None] == drivers.group)

    def settle(self, start: Array, readings: Array, errors: Errors) -> Solution:
        """`start` has the inputs, and a guess at the states and perhaps other cells. It is NaN elsewhere."""
        guessed = np.where(np.isnan(readings), start, readings)
        volts = np.nan_to_num(guessed, nan=self.network.board.supply.common)
        guessed[:, : self.network.given] = np.nan
        first = self.solve(volts, guessed, errors)
        if np.array_equal(guessed, readings, equal_nan=True):
            return first
        volts = np.where(np.isnan(guessed), first.volts, guessed)
        solution = self.solve(volts, readings, errors)
        lost = np.flatnonzero(~solution.found)
        for creep in CREEPS if self.network.states.size else ():
            if lost.size:
                crept = self.solve(volts[lost], readings[lost], _rows(errors, lost), creep)
                volts[lost], solution.limits[lost], lost = crept.volts, crept.limits, lost[crept.found]
        if self.network.states.size:
            solution.volts[lost], solution.found[lost] = volts[lost], True
        return solution

    def solve(self, volts: Array, readings: Array, errors: Errors, creep: float = np.inf) -> Solution:
        """From these volts. A state leaves them by at most `creep` times the volts between its amplifier's inputs."""
        volts, random = volts.copy(), np.random.default_rng(0)
        limits, found = np.zeros((len(volts), self.drivers.part.size), dtype=np.intp), np.zeros(len(volts), dtype=bool)
        size = max(1, MOST_ENTRIES // (self.size * min(self.size, MOST_DENSE)))
        for first in range(0, len(volts), size):
            left = np.arange(first, min(first + size, len(volts)))
            point = Point.at(self, volts[left], readings[left], _rows(errors, left), creep=creep)
            for count in range(MOST_STEPS):
                moved = self._step(point.terms(), len(left))
                misses, wanted = point.move(moved), point.wanted_limits()
                done = (np.abs(moved).max(axis=1) < SETTLED_VOLTS) & (wanted == point.limits).all(axis=1)
                done &= (misses < SETTLED_VOLTS / 100).all(axis=1)
                # While a cell's diodes change over, its amplifier only seems to be past a bound.
                waits = (point.limits == FREE) & ((misses > CHANGING_VOLTS) @ self._beside > 0)
                waits |= count >= HESITANT_FROM and random.random(wanted.shape) < 0.5
                point.limits = np.where(waits, point.limits, wanted)
                volts[left], limits[left], found[left] = point.volts, point.limits, done
                if done.all():
                    break
                left, point = left[~done], point.only(~done)
        return Solution(volts, limits, found)

    def residuals(self, terms: Terms, copies: int) -> Array:
        offsets, width = np.arange(copies)[:, None] * (self.size + 1), copies * (self.size + 1)
        sums = sum(
            np.bincount((offsets + self._unknown[at]).ravel(), own.ravel(), width) for at, own, _ in terms.values
        )
        return np.reshape(sums, (copies, -1))[:, :-1]

    def _entries(self, terms: Terms, copies: int) -> Iterator[Any]:
        """Equations, columns and slopes, each with a row for each copy."""
        for which in range(3):
            yield np.hstack([np.broadcast_to(entry[which], (copies, entry[0].size)) for entry in terms.slopes])

    def matrices(self, terms: Terms, copies: int) -> tuple[Any, Any]:
        """Block by block: the slopes to the unknowns, and on demand those to the volts that are given or read."""
        equations, columns, slopes = self._entries(terms, copies)
        rows, unknowns, copy = self._unknown[equations], self._unknown[columns], np.arange(copies)[:, None]

        def matrix(wanted: Mask, places: Indices, width: int) -> sparse.csc_array:
            wanted &= (rows < self.size) & (slopes != 0)
            at = (copy * self.size + rows)[wanted], (copy * width + places)[wanted]
            return sparse.csc_array((slopes[wanted], at), shape=(copies * self.size, copies * width))

        def given() -> sparse.csc_array:
            return matrix(unknowns == self.size, columns % self.nodes.size, self.nodes.size)

        return matrix(unknowns < self.size, unknowns, self.size) + GMIN * sparse.eye_array(copies * self.size), given

    def _step(self, terms: Terms, copies: int) -> Array:
        residuals, width = self.residuals(terms, copies), self.size + 1
        if self.size > MOST_DENSE:
            return -factors(self.matrices(terms, copies)[0]).solve(residuals.ravel()).reshape(copies, -1)
        equations, columns, slopes = self._entries(terms, copies)
        at = (np.arange(copies)[:, None] * width + self._unknown[equations]) * width + self._unknown[columns]
        matrices = np.bincount(at.ravel(), slopes.ravel(), copies * width**2).reshape(copies, width, width)[:, :-1, :-1]
        return -np.linalg.solve(matrices + GMIN * np.eye(self.size), residuals[..., None])[..., 0].astype(float)

    def diode_volts(self, volts: Array) -> Array:
        anodes, cathodes = self.branches.ends[:, self.diodes]
        return volts[..., anodes] - volts[..., cathodes]


def factors(matrix: Any) -> Any:
    """A circuit's pattern is nearly symmetric, and its factors have no dense blocks to gather."""
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=1)


def is_of_branches(key: str) -> bool:
    return key in (*BRANCH_KEYS, BRIDGED, TURNED)


def _rows(errors: Errors, which: Any) -> Errors:
    return {key: each[which] if each.ndim > 1 else each for key, each in errors.items()}


@dataclass
class Point:
    """Where the equations are linearised: the volts, each driver's state, and the forward volts of each diode."""

    nodal: Nodal
    volts: Array
    readings: Array
    errors: Errors
    limits: Indices
    drops: Array
    start: Array
    creep: float

    @classmethod
    def at(cls, nodal: Nodal, volts: Array, readings: Array, errors: Errors, creep: float = np.inf) -> "Point":
        # A driver that starts at a rail is taken to be held there, which saves the steps that would find that out.
        above = volts[:, nodal.drivers.inner, None] - volts[:, nodal.drivers.rails.T]
        limits = (above[..., 1] > -1.01 * nodal.drivers.headroom) * AT_RAIL - (
            above[..., 0] < 1.01 * nodal.drivers.headroom
        ) * AT_RAIL
        point = cls(nodal, volts, readings, errors, limits, np.zeros(0), volts.copy(), creep)
        point.limits, point.drops = point.wanted_limits(), np.minimum(point._forward(), MOST_DROP)
        return point

    def only(self, which: Mask) -> "Point":
        rows = {key: getattr(self, key)[which] for key in ("volts", "readings", "limits", "drops", "start")}
        return replace(self, errors=_rows(self.errors, which), **rows)

    def _error(self, key: str) -> Any:
        return self.errors.get(key, 0.0)

    def _of_diodes(self, key: str) -> Any:
        return self.errors[key][..., self.nodal.branches.is_diode] if key in self.errors else 0.0

    def _forward(self) -> Array:
        return (1 + self._of_diodes(TURNED)) * self.nodal.diode_volts(self.volts)

    def move(self, step: Array) -> Array:
        """A diode goes to the volts at which it has its tangent's current. Gives how far its nodes are from those."""
        self.volts[:, self.nodal.free] = np.clip(self.volts[:, self.nodal.free] + step, -FAR_VOLTS, FAR_VOLTS)
        volts, before, slope = self._forward(), np.maximum(self.drops, 0.0), self.nodal.network.board.reel.slope_volts
        growth = 1 + (volts - before) / slope
        drops = np.where((growth > 0) & (volts > 0), before + slope * np.log(growth.clip(1e-9)), np.minimum(volts, 0.0))
        self.drops = np.minimum(drops, MOST_DROP)
        return np.abs(self.drops - np.minimum(volts, MOST_DROP))

    def _seen(self, nodes: Indices, foreign: Mask) -> tuple[Array, Indices]:
        """The volts on these terminals, and the columns that they come from."""
        read = self.readings[:, nodes]
        torn = foreign & ~np.isnan(read) & (nodes != self._error(JOINED))
        if not torn.any():
            return self.volts[:, nodes], nodes
        return np.where(torn, read, self.volts[:, nodes]), nodes + torn * self.volts.shape[1]

    def imbalance(self) -> tuple[Array, list[tuple[Indices, Any]]]:
        """What each driver would make zero, and its slopes by their columns."""
        drivers, opamp, error = self.nodal.drivers, self.nodal.network.board.opamp, self._error
        seen = [
            self._seen(*each)
            for each in zip(drivers.inputs[: 6 if drivers.product.any() else 2], drivers.foreign, strict=False)
        ]
        (plus, plus_at), (minus, minus_at) = seen[:2]
        off = np.nan_to_num(self.volts[:, drivers.cell] - self.readings[:, drivers.cell])
        pulled = ~np.isnan(self.readings[:, drivers.cell]) / PULL
        total = plus - minus + drivers.volts + error("offset") - off / PULL
        creeping = drivers.is_state / self.creep
        total -= (self.volts[:, drivers.inner] - opamp.common) / drivers.gain
        total -= creeping * (self.volts[:, drivers.cell] - self.start[:, drivers.cell])
        if "crossover" in self.errors or "common_mode" in self.errors:
            start, width = opamp.rails.high - opamp.crossover_start, opamp.crossover_start - opamp.crossover_end
            total += error("common_mode") * (plus - opamp.common) + error("crossover") * ((plus - start) / width).clip(
                0, 1
            )
        slopes = [(plus_at, 1.0), (minus_at, -1.0), (drivers.inner, -1 / drivers.gain)]
        slopes += [(drivers.cell, -pulled - creeping), (drivers.cell + self.volts.shape[1], pulled)]
        if len(seen) > 2:
            x, y = ((seen[k][0] - seen[k + 1][0]).clip(-20, 20) for k in (2, 4))
            x, y = (
                v * (1 + error(f"{n}_bend") * v * drivers.product) + error(f"{n}_offset")
                for n, v in (("x", x), ("y", y))
            )
            gain = drivers.product * (1 + error("scale"))
            total += gain * x * y
            slopes += [(at, gain * other) for (_, at), other in zip(seen[2:], (y, -y, x, -x), strict=True)]
        return total, slopes

    def bounds(self, side: int) -> tuple[Array, Array]:
        """On each driver's inner node, by its rail and by its current."""
        drivers = self.nodal.drivers
        inner, output = self.volts[:, drivers.inner], self.volts[:, drivers.output]
        gap = side * drivers.headroom
        rail = self.volts[:, drivers.rails[max(side, 0)]] - gap - self._error("droop") * (gap + inner - output)
        return rail, output + side * drivers.most_drop

    def wanted_limits(self) -> Indices:
        """A driver that is past a bound goes to it, and one that is pushed away from its bound comes free."""
        drivers, imbalance = self.nodal.drivers, self.imbalance()[0]
        limits = np.zeros(imbalance.shape, dtype=np.intp)
        for side in (-1, 1):
            by_rail, by_current = (side * (self.volts[:, drivers.inner] - bound) for bound in self.bounds(side))
            is_pushed = (side * imbalance > 0) | (drivers.compares & (side < 0))
            is_past = (np.maximum(by_rail, by_current) > 0) & (is_pushed | (self.limits == FREE))
            is_there = drivers.compares | (side * self.limits > 0)
            state = np.where((by_rail > by_current) | (side * self.limits < 0), AT_RAIL, AT_CURRENT_LIMIT)
            limits = np.where(np.where(is_there, is_pushed, is_past), side * state, limits)
        return limits * np.isnan(self.errors.get(STUCK, np.nan))

    def terms(self) -> Terms:
        terms = Terms([], [])
        self._add_branches(terms)
        self._add_drivers(terms)
        return terms

    def _add_branches(self, terms: Terms) -> None:
        board, branches, volts = self.nodal.network.board, self.nodal.branches, self.volts
        is_open = branches.closed_at * (volts[:, branches.control] - board.library.logic_volts / 2) < 0
        siemens = np.where(is_open, 0.0, branches.siemens * np.exp(-self._error(VALUE))) + self._error(BRIDGED)
        # A load takes from a torn net the current that it has at the reading, and not at the volts worked out for it.
        seen = [self._seen(*each) for each in zip(branches.ends, branches.foreign, strict=True)]
        for rows, (near, near_at), (far, far_at) in zip(self.nodal.balances, seen, seen[::-1], strict=True):
            terms.values.append(Amounts(rows, siemens * (near - far), np.arange(rows.size)))
            terms.slopes.extend([(rows, near_at, siemens), (rows, far_at, -siemens)])
        way, slope = 1 + self._of_diodes(TURNED), board.reel.slope_volts * (1 + self._of_diodes("emission"))
        leak = board.reel.saturation_current * np.exp(self._of_diodes("leakage") + self._of_diodes("mismatch"))
        amps = leak * np.exp(self.drops / slope)
        siemens = way**2 * amps / slope + GMIN
        amps = way * (amps - leak - amps * self.drops / slope) + siemens * self.nodal.diode_volts(volts)
        ends = branches.ends[:, branches.is_diode]
        for end, rows in enumerate(self.nodal.balances[:, branches.is_diode]):
            terms.values.append(Amounts(rows, -amps if end else amps, self.nodal.diodes))
            terms.slopes.extend([(rows, ends[end], siemens), (rows, ends[1 - end], -siemens)])

    def _add_drivers(self, terms: Terms) -> None:
        drivers, limits = self.nodal.drivers, self.limits
        (low, least), (high, most), (imbalance, slopes) = self.bounds(-1), self.bounds(1), self.imbalance()
        stuck = self.errors.get(STUCK, np.nan)
        works, inner = np.isnan(stuck), self.volts[:, drivers.inner]
        free, at_rail = works & (limits == FREE), np.abs(limits) == AT_RAIL
        bound = np.where(at_rail, np.where(limits > 0, high, low), np.where(limits > 0, most, least))
        amounts, each = np.where(free, -imbalance, inner - np.where(works, bound, stuck)), np.arange(drivers.part.size)
        terms.values.append(Amounts(drivers.inner, amounts, each))
        terms.slopes.extend((drivers.inner, columns, -slope * free) for columns, slope in slopes)
        anchor = np.where(at_rail, np.where(limits > 0, drivers.rails[1], drivers.rails[0]), drivers.output)
        terms.slopes.extend(
            [(drivers.inner, drivers.inner, 1.0 * ~free), (drivers.inner, anchor, -1.0 * (~free & works))]
        )
        if "bias" in self.errors:
            bias = np.broadcast_to(self.errors["bias"], inner.shape)
            terms.values.extend(Amounts(nodes, bias, each) for nodes in drivers.inputs[:2])

"""Which one part, gone wrong in which way, best explains the readings that fail.

Each fault of each part near the failing nets is solved for, in just the cells that it can reach.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neurospice.analysis.bringup.evidence import Evidence
from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.nodal import BRIDGED, JOINED, STUCK, TURNED, Nodal, is_of_branches
from neurospice.analysis.bringup.selection import SMALLEST_FAULT
from neurospice.common.arrays import Array, Indices, Mask
from neurospice.netlist_gen.opamp.board import OVERLOAD
from neurospice.netlist_gen.target import VALUE

# The logarithm of an open part's resistance over its own, and the siemens of a short.
OPEN, SHORT = 30.0, 1.0
# An open part that leaves an input floating is given a leak, through which this bias takes the input past a rail.
LEAKY, DRIFT_AMPS = 14.0, 3e-9
# Where the search for a wrong value starts, either way: the logarithm of a resistance's ratio, and an offset in volts.
DECADE = float(np.log(10))
STARTS = {"wrong": (0.03, 0.15, 0.7, DECADE, 2 * DECADE), "offset": (0.03, 0.5, 8.0)}
# So many of the best wrong values are refined, so many times.
REFINED, ROUNDS = 16, 4
# In nats, what counts against each fault before any reading, and against a size that is free to fit by chance.
PENALTIES = {"wrong": 0.5, "offset": 3.5, "open": 0.0, "reversed": 0.0, "dead": -0.7, "short": 0.3, "capacitor": 1.5}
FREE_SIZE = 2.5
# A fault's effect is known to one of these shares. Residuals have the heavy tails of Student's t with so many degrees.
MODEL_ERRORS, DEGREES = (0.002, 0.02), 4.0
# The failing nets around which parts are suspected; the most parts; and the most unknowns for all their faults.
SUSPECTED_NETS, MOST_PARTS, MOST_UNKNOWNS = 3, 70, 400_000
# A fault leaves a reading unexplained if it still misses by this many standard deviations. It is not the whole
# story if it leaves this share of those that missed by as much before.
UNEXPLAINED, MOST_LEFT = 8.0, 0.3


class Fault(NamedTuple):
    part: str  # with its unit
    kind: str  # wrong, offset, open, short, reversed or dead
    key: str
    element: int  # the branch or driver that gets the error
    error: float
    joins: int = 0  # a net that then follows the cells that it feeds
    is_fitted: bool = False  # its error may have any size
    bias: float = 0.0  # the amps into the inputs of its cell's amplifier


class Suspect(NamedTuple):
    fault: Fault  # the part's likeliest
    support: float  # the logarithm of the odds of any fault of that part
    explains_all: bool


class Symptom(NamedTuple):
    """A failing net, in the row that narrows its cause down most."""

    net: int
    row: int
    groups: set[str]  # that may hold the cause
    is_faint: bool = False  # no one reading shows it


def symptoms(evidence: Evidence) -> list[Symptom]:
    """The few that point to the fewest cells, and of those the worst. One that another accounts for is left out."""
    network, found = evidence.network, [_symptom(evidence, net) for net in evidence.failing]
    found.sort(key=lambda symptom: (network.names[symptom.net] == OVERLOAD, unread_pads(network, symptom)))
    return [symptom for symptom in found if not symptom.groups > found[0].groups][:SUSPECTED_NETS]


def _symptom(evidence: Evidence, net: int) -> Symptom:
    misses = evidence.misses[:, net]
    rows = np.argsort(-misses)[: np.sum(misses >= evidence.most_surprise)].tolist()
    if rows:
        found = (Symptom(net, row, _upstream(evidence, row, net)) for row in rows)
        return min(found, key=lambda symptom: unread_pads(evidence.network, symptom))
    groups = set[str]().union(*(_upstream(evidence, row, net) for row in np.flatnonzero(evidence.read[:, net])))
    return Symptom(net, int(misses.argmax()), groups | set(evidence.suspicious), is_faint=True)


def unread_pads(network: Network, symptom: Symptom) -> int:
    return len(symptom.groups.intersection(network.pads) - {network.groups[symptom.net]})


def _upstream(evidence: Evidence, row: int, net: int) -> set[str]:
    """The net's group, and those that reach it in this row with no reading on the way."""
    network = evidence.network
    read = {network.groups[node] for node in np.flatnonzero(evidence.torn[row])}
    found, edge = set[str](), {network.groups[net]}
    while edge:
        found |= edge
        edge = {feeder for group in edge for feeder in network.feeders[group]} - read - found
    return found


def _downstream(evidence: Evidence, row: int, near: set[str]) -> set[str]:
    network = evidence.network
    read = {network.groups[node] for node in np.flatnonzero(evidence.torn[row])}
    found, edge = set(near), near - read
    while edge:
        fed = _fed_by(network, edge) - found - {OVERLOAD}
        found, edge = found | fed, fed - read
    return found


def _fed_by(network: Network, groups: set[str]) -> set[str]:
    return {group for group, feeders in network.feeders.items() if feeders & groups}


def suspects(evidence: Evidence, found: Sequence[Symptom]) -> list[Suspect]:
    """From the likeliest part on."""
    network, branches = evidence.network, evidence.network.branches
    worst, failing = [symptom.net for symptom in found], [network.groups[net] for net in evidence.failing]
    groups = set[str]().union(*(symptom.groups for symptom in found))
    # A cell that lets go of its summing node lifts the rectifiers that feed it, which may then look worse than it.
    groups |= set([group for group in failing if network.groups[worst[0]] in network.feeders[group]][:SUSPECTED_NETS])
    own = _likeliest(evidence, np.flatnonzero(np.isin(branches.group, list(groups)) & (branches.part != "")))
    faults = [fault for branch in own.tolist() for fault in _faults(evidence, branch)]
    # A short in a cell that a failing net feeds may overload that net, and so may any in the overload detector.
    loading = np.isin(branches.ends, worst) & branches.foreign
    loads = {branch: int(branches.ends[end, branch]) for end, branch in np.argwhere(loading).tolist()}
    if OVERLOAD in branches.group[list(loads)]:
        inner = (branches.group == OVERLOAD) & branches.is_diode & ~np.isin(branches.ends, network.points).any(axis=0)
        loads = dict.fromkeys(np.flatnonzero(inner).tolist(), worst[0]) | loads
    for branch, net in list(loads.items())[:MOST_PARTS]:
        shorts = (fault for fault in _faults(evidence, branch) if fault.kind in ("short", "reversed"))
        faults += [fault._replace(joins=net) for fault in shorts]
    return _Trial(evidence, found[0], faults).suspects() if faults else []


def _likeliest(evidence: Evidence, branches: Indices) -> Indices:
    """If they are too many: those in the cells whose small errors would look most like the residuals."""
    if branches.size <= MOST_PARTS:
        return branches
    network, likeness = evidence.network, evidence.likeness()
    by_part, by_group = dict[str, float](), dict[str, float]()
    for (name, *_), own in zip(network.sources, likeness.tolist(), strict=True):
        by_part[name] = max(by_part.get(name, 0.0), own)
    parts, groups = network.branches.part[branches].tolist(), network.branches.group[branches].tolist()
    for part, group in zip(parts, groups, strict=True):
        by_group[group] = max(by_group.get(group, 0.0), by_part.get(part, 0.0))
    scores = [by_group[group] + by_part.get(part, by_group[group]) for part, group in zip(parts, groups, strict=True)]
    return branches[np.argsort(scores, kind="stable")[::-1][:MOST_PARTS]]


def _faults(evidence: Evidence, branch: int) -> Iterator[Fault]:
    network = evidence.network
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
        yield Fault(part.name, "dead", VALUE, branch, OPEN, output if evidence.torn[:, output].any() else 0)
        for volts in (supply.low, supply.common, supply.high):
            yield Fault(part.name, "dead", STUCK, driver, volts, is_fitted=True)
        yield from sized("offset", "offset", driver)


def _left_floating(network: Network, resistor: int) -> list[int]:
    """Its own cell's nodes that have no other way for current, but for one through a switch."""
    branches = network.branches
    switched = branches.ends[:, branches.closed_at != 0]
    conducts = ((branches.siemens > 0) | branches.is_diode) & ~np.isin(
        branches.ends, np.setdiff1d(switched, network.points)
    ).any(axis=0)
    conducts[resistor] = False
    ends = branches.ends[:, resistor][~branches.foreign[:, resistor]]
    return [] if np.isin(ends, switched).all() else np.setdiff1d(ends, branches.ends[:, conducts]).tolist()


def _penalty(network: Network, fault: Fault) -> float:
    supply, size = network.board.supply, max(abs(fault.error), 1e-9)
    penalty = PENALTIES.get(network.board.named[fault.part].kind, PENALTIES[fault.kind])
    if fault.kind == "wrong":
        # Of two values that fit alike, as in parallel, the nearer is likelier, down to a step of the series.
        penalty += 0.2 * size + 2 * max(np.log(0.7 * SMALLEST_FAULT / size), 0.0)
    usual = {VALUE: (-DECADE, DECADE), STUCK: (supply.low, supply.common, supply.high)}.get(fault.key, ())
    return penalty + FREE_SIZE * (fault.is_fitted and fault.error not in usual)


def _student(misses: Array, effects: Array) -> Array:
    """The cost of independent misses, beside the squares of the fault's effects on them. Both are in deviations."""
    variances = (1 + share**2 * effects for share in MODEL_ERRORS)
    costs = [np.sum((DEGREES + 1) * np.log1p(misses**2 / (DEGREES * own)) + np.log(own), axis=-1) for own in variances]
    return np.min(costs, axis=0) / 2


class _Trial:
    """Weighs faults against the same readings. Those that join cells need more unknowns, and so are solved apart."""

    def __init__(self, evidence: Evidence, symptom: Symptom, faults: Sequence[Fault]) -> None:
        self._evidence, network = evidence, evidence.network
        self._batches = {
            joins: own for joins in (False, True) if (own := [f for f in faults if bool(f.joins) == joins])
        }
        reached = {joins: self._reached(own) for joins, own in self._batches.items()}
        self._rows = self._affordable(symptom, reached)
        free = {joins: np.flatnonzero(own[self._rows].any(axis=0)) for joins, own in reached.items()}
        self._nodals = {joins: Nodal(network, own, detector_loads=joins) for joins, own in free.items()}
        # The nets that feed those nodes share their readings' noise with them, and so count too unless they fail.
        feeding = np.setdiff1d(np.hstack([nodal.nodes for nodal in self._nodals.values()]), evidence.failing)
        counts = np.zeros(evidence.read.shape, dtype=bool)
        counts[np.ix_(self._rows, np.hstack([feeding, *free.values()]))] = True
        self._counts: Mask = counts & evidence.read
        self._before = evidence.residuals[self._counts]
        self._deviations = evidence.deviations[self._counts]
        variances, axes = np.linalg.eigh(evidence.covariance(self._counts))
        self._whitening = axes / np.sqrt(variances) @ axes.T
        self._squares = self._whitening**2
        self._correlation = np.sum(np.log(self._deviations)) - np.sum(np.log(variances)) / 2  # in nats

    def _reached(self, faults: Sequence[Fault]) -> Mask:
        """By row, the nodes that these faults can move."""
        evidence, network = self._evidence, self._evidence.network
        owners = set(network.branches.group[np.isin(network.branches.part, [fault.part for fault in faults])].tolist())
        joined = {network.groups[fault.joins] for fault in faults if fault.joins}
        feeders = set[str]().union(*(network.feeders[group] for group in owners))
        near = owners | joined | (_fed_by(network, joined) - {OVERLOAD})
        # A short in the overload detector, which has no pad, ties together the cells that it watches.
        near |= (
            feeders if joined and OVERLOAD in owners else feeders & {network.groups[net] for net in evidence.failing}
        )
        groups = np.array(network.groups)
        return np.array([np.isin(groups, list(_downstream(evidence, row, near))) for row in range(len(evidence.rows))])

    def _affordable(self, symptom: Symptom, reached: dict[bool, Mask]) -> list[int]:
        """The rows to solve. Those in which the faults reach few nodes come first, and then those that miss most."""

        def unknowns(rows: list[int]) -> int:
            return sum(
                len(rows) * len(self._batches[key]) * own[rows].any(axis=0).sum() for key, own in reached.items()
            )

        evidence, rows, nodes = self._evidence, [symptom.row], np.any([*reached.values()], axis=0)
        # With a fault, a loop may rest elsewhere than the solver finds. So rows with loops are a last resort.
        has_loop = (nodes & ~evidence.torn)[:, evidence.network.states].any(axis=1)
        for row in np.lexsort([-evidence.misses[:, symptom.net], nodes.sum(axis=1) // 50]).tolist():
            is_sound = not has_loop[row] or has_loop[symptom.row] or symptom.is_faint
            if is_sound and row not in rows and unknowns([*rows, row]) <= MOST_UNKNOWNS:
                rows.append(row)
        return sorted(rows)

    def _residuals(self, faults: Sequence[Fault]) -> Array:
        """A row for each fault, all of one batch. Where the board finds no rest with it, a fault explains nothing."""
        evidence, nodal, count = self._evidence, self._nodals[bool(faults[0].joins)], len(self._rows)
        network = evidence.network
        errors = {JOINED: nodal.nodes.searchsorted([[fault.joins] for fault in faults])}
        errors["bias"] = np.array(
            [fault.bias * (nodal.drivers.group == network.part_groups[fault.part]) for fault in faults]
        )
        for key in {fault.key for fault in faults}:
            kept = np.flatnonzero(nodal.kept["branches" if is_of_branches(key) else "drivers"])
            errors[key] = np.full((len(faults), kept.size), np.nan if key == STUCK else 0.0)
            for k, fault in enumerate(faults):
                if fault.key == key:
                    errors[key][k, kept == fault.element] = fault.error
        own = np.ix_(self._rows, nodal.nodes)
        volts, torn_at = (np.tile(each[own], (len(faults), 1)) for each in (evidence.solution.volts, evidence.torn_at))
        solution = nodal.solve(volts, torn_at, {key: np.repeat(each, count, axis=0) for key, each in errors.items()})
        moved = np.where(solution.found[:, None], solution.volts - volts, 0.0).reshape(len(faults), count, -1)
        for fault, own_moves in zip(faults, moved, strict=True):
            if fault.joins:  # the sound cells that see that net are still judged by its reading
                sound = _fed_by(network, {network.groups[fault.joins]}) - {network.part_groups[fault.part]}
                own_moves[
                    np.isin(np.take(network.groups, nodal.nodes), list(sound))
                    & evidence.torn[self._rows, fault.joins, None]
                ] = 0.0
        residuals = np.tile(self._before, (len(faults), 1))
        residuals[:, np.isin(np.nonzero(self._counts)[1], nodal.nodes)] -= moved[:, self._counts[own]]
        return residuals

    def _cost(self, residuals: Array) -> Array:
        """The negative logarithm of the likelihood.

        Whitening would spread one gross miss over all readings, so they are also weighed as if they were independent.
        """
        effects = (residuals - self._before) ** 2
        whitened = _student(residuals @ self._whitening, effects @ self._squares) - self._correlation
        return np.minimum(whitened, _student(residuals / self._deviations, effects / self._deviations**2))

    def _between(self, tried: Iterable[tuple[Fault, Array]]) -> tuple[float, Fault]:
        """The least cost along straight lines between the tries of one wrong value, and the fault that has it."""
        ordered = sorted(tried, key=lambda pair: pair[0].error)
        errors, residuals = np.array([fault.error for fault, _ in ordered]), np.array([own for _, own in ordered])
        whitened = residuals @ self._whitening
        steps = np.diff(whitened, axis=0)
        least_squares = -np.sum(whitened[:-1] * steps, axis=1) / np.sum(steps**2, axis=1).clip(1e-9)
        shares = np.array(np.broadcast_arrays(least_squares.clip(0.005, 0.995), 0.15, 0.5, 0.85))
        costs = self._cost((residuals[:-1] + shares[..., None] * np.diff(residuals, axis=0)).reshape(shares.size, -1))
        error = float((errors[:-1] + shares * np.diff(errors)).flat[costs.argmin()])
        return float(costs.min()), ordered[0][0]._replace(error=error)

    def _tried(self) -> list[tuple[Fault, Array]]:
        """Each fault with its residuals, and then more sizes of those that have one."""
        tried = [pair for own in self._batches.values() for pair in zip(own, self._residuals(own), strict=True)]
        fits: dict[tuple[str, str], list[tuple[Fault, Array]]] = {}
        for fault, residuals in (pair for pair in tried if pair[0].is_fitted):
            sound = [(fault._replace(error=0.0), self._before)] * (fault.key != STUCK)
            fits.setdefault((fault.part, fault.key), sound).append((fault, residuals))
        hopes = {name: self._between(own) for name, own in fits.items()}
        for _ in range(ROUNDS if fits else 0):
            names = sorted(hopes, key=hopes.__getitem__)[:REFINED]
            faults = [hopes[name][1] for name in names]
            for name, fault, residuals in zip(names, faults, self._residuals(faults), strict=True):
                tried.append((fault, residuals))
                fits[name].append(tried[-1])
                hopes[name] = self._between(fits[name])
        return tried

    def suspects(self) -> list[Suspect]:
        evidence, tried = self._evidence, self._tried()
        faults, residuals = [fault for fault, _ in tried], np.array([own for _, own in tried])
        supports = -self._cost(residuals) - [_penalty(evidence.network, fault) for fault in faults]
        spread = np.hypot(self._deviations, MODEL_ERRORS[-1] / 2 * (residuals - self._before))
        missed = (evidence.misses > UNEXPLAINED)[self._rows]
        left = np.sum(np.abs(residuals) > UNEXPLAINED * spread, axis=1) + np.sum(missed & ~self._counts[self._rows])
        best: dict[str, dict[str, int]] = {}  # by part and kind of fault, from the likeliest on
        for k in np.argsort(-supports, kind="stable").tolist():
            best.setdefault(faults[k].part, {}).setdefault(faults[k].kind, k)
        found = [
            Suspect(faults[own[0]], float(np.logaddexp.reduce(supports[own])), left[own[0]] <= MOST_LEFT * missed.sum())
            for own in (list(kinds.values()) for kinds in best.values())
        ]
        return sorted(found, key=lambda suspect: -suspect.support)

"""Which one part, gone wrong in which way, best explains the readings that fail.

Each fault of each part near the failing nets is solved for, in just the cells that it can reach.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from neurospice.analysis.bringup.evidence import Evidence
from neurospice.analysis.bringup.faults import Fault, faults_of, penalty
from neurospice.analysis.bringup.nodal import JOINED, STUCK, Nodal, is_of_branches
from neurospice.analysis.bringup.symptoms import MOST_SYMPTOMS, Symptom, downstream
from neurospice.common.arrays import Array, Indices, Mask
from neurospice.netlist_gen.opamp.board import OVERLOAD

# So many of the best faults that have a size are refined, so many times.
REFINED, ROUNDS = 16, 4
# A fault's effect is known to one of these shares. Residuals have the heavy tails of Student's t with so many degrees.
MODEL_ERRORS, DEGREES = (0.002, 0.02), 4.0
# The most parts that are tried, and the most unknowns for all their faults.
MOST_PARTS, MOST_UNKNOWNS = 70, 400_000
# A fault leaves a reading unexplained if it still misses by this many standard deviations. It is not the whole
# story if it leaves this share of those that missed by as much before.
UNEXPLAINED, MOST_LEFT = 8.0, 0.3


class Suspect(NamedTuple):
    fault: Fault  # the part's likeliest
    support: float  # the logarithm of the odds of any fault of that part, up to a constant
    explains_all: bool


def suspects(evidence: Evidence, found: Sequence[Symptom]) -> list[Suspect]:
    """From the likeliest part on."""
    network, branches = evidence.network, evidence.network.branches
    worst, failing = [symptom.net for symptom in found], [network.groups[net] for net in evidence.failing]
    groups = set[str]().union(*(symptom.groups for symptom in found))
    # A cell that lets go of its summing node lifts the rectifiers that feed it, which may then look worse than it.
    groups |= set([group for group in failing if network.groups[worst[0]] in network.feeders[group]][:MOST_SYMPTOMS])
    own = _likeliest(evidence, np.flatnonzero(np.isin(branches.group, list(groups)) & (branches.part != "")))
    faults = [fault for branch in own.tolist() for fault in faults_of(network, branch)]
    # A short in a cell that a failing net feeds may overload that net, and so may any in the overload detector.
    loading = np.isin(branches.ends, worst) & branches.foreign
    loads = {branch: int(branches.ends[end, branch]) for end, branch in np.argwhere(loading).tolist()}
    if OVERLOAD in branches.group[list(loads)]:
        inner = (branches.group == OVERLOAD) & branches.is_diode & ~np.isin(branches.ends, network.points).any(axis=0)
        loads = dict.fromkeys(np.flatnonzero(inner).tolist(), worst[0]) | loads
    for branch, net in list(loads.items())[:MOST_PARTS]:
        shorts = (fault for fault in faults_of(network, branch) if fault.kind in ("short", "reversed"))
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


def _errors(nodal: Nodal, faults: Sequence[Fault]) -> dict[str, Array]:
    """With a row for each fault."""
    groups = nodal.network.part_groups
    errors: dict[str, Any] = {JOINED: nodal.nodes.searchsorted([[fault.joins] for fault in faults])}
    errors["bias"] = np.array([fault.bias * (nodal.drivers.group == groups[fault.part]) for fault in faults])
    for key in {fault.key for fault in faults}:
        kept = np.flatnonzero(nodal.kept["branches" if is_of_branches(key) else "drivers"])
        errors[key] = np.full((len(faults), kept.size), np.nan if key == STUCK else 0.0)
        for k, fault in enumerate(faults):
            if fault.key == key:
                errors[key][k, kept == fault.element] = fault.error
    return errors


def _student(misses: Array, effects: Array) -> Array:
    """The cost of independent misses, beside the squares of the fault's effects on them. Both are in deviations."""
    variances = (1 + share**2 * effects for share in MODEL_ERRORS)
    costs = [np.sum((DEGREES + 1) * np.log1p(misses**2 / (DEGREES * own)) + np.log(own), axis=-1) for own in variances]
    return np.min(costs, axis=0) / 2


class _Trial:
    """Weighs faults against the same readings. Those that join cells need more unknowns, and so are solved apart."""

    def __init__(self, evidence: Evidence, symptom: Symptom, faults: Sequence[Fault]) -> None:
        self._evidence, network = evidence, evidence.network
        self._batches: dict[bool, list[Fault]] = {}
        for fault in faults:
            self._batches.setdefault(bool(fault.joins), []).append(fault)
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
        near = owners | joined | (network.fed_by(joined) - {OVERLOAD})
        # A short in the overload detector, which has no pad, ties together all the cells that it watches.
        failing = {network.groups[net] for net in evidence.failing}
        near |= feeders if joined and OVERLOAD in owners else feeders & failing
        groups = np.array(network.groups)
        return np.array([np.isin(groups, list(downstream(evidence, row, near))) for row in range(len(evidence.rows))])

    def _affordable(self, symptom: Symptom, reached: dict[bool, Mask]) -> Indices:
        """The rows to solve. Those in which the faults reach few nodes come first, and then those that miss most."""

        def unknowns(rows: list[int]) -> int:
            each_row = (len(self._batches[joins]) * own[rows].any(axis=0).sum() for joins, own in reached.items())
            return len(rows) * sum(each_row)

        evidence, rows, nodes = self._evidence, [symptom.row], np.any([*reached.values()], axis=0)
        # With a fault, a loop may rest elsewhere than the solver finds. So rows with loops are a last resort.
        has_loop = (nodes & ~evidence.torn)[:, evidence.network.states].any(axis=1)
        for row in np.lexsort([-evidence.misses[:, symptom.net], nodes.sum(axis=1) // 50]).tolist():
            is_sound = not has_loop[row] or has_loop[symptom.row] or symptom.is_faint
            if is_sound and row not in rows and unknowns([*rows, row]) <= MOST_UNKNOWNS:
                rows.append(row)
        return np.sort(rows)

    def _residuals(self, faults: Sequence[Fault]) -> Array:
        """A row for each fault, all of one batch. Where the board finds no rest with it, a fault explains nothing."""
        evidence, nodal, count = self._evidence, self._nodals[bool(faults[0].joins)], len(self._rows)
        network, own = evidence.network, np.ix_(self._rows, nodal.nodes)
        volts, torn_at = (np.tile(each[own], (len(faults), 1)) for each in (evidence.solution.volts, evidence.torn_at))
        errors = {key: np.repeat(each, count, axis=0) for key, each in _errors(nodal, faults).items()}
        solution = nodal.solve(volts, torn_at, errors)
        moved = np.where(solution.found[:, None], solution.volts - volts, 0.0).reshape(len(faults), count, -1)
        for k, fault in enumerate(faults):
            if fault.joins:  # the sound cells that see that net are still judged by its reading
                sound = network.fed_by({network.groups[fault.joins]}) - {network.part_groups[fault.part]}
                is_sound = np.isin(np.take(network.groups, nodal.nodes), list(sound))
                moved[k][np.ix_(evidence.torn[self._rows, fault.joins], is_sound)] = 0.0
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
        """The least cost along straight lines between the tried sizes of one fault, and the fault that has it."""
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
        supports = -self._cost(residuals) - [penalty(evidence.network, fault) for fault in faults]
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

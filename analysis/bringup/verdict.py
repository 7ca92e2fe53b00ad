"""From readings to whether the board passes, what to mend, and what to read next."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from neurospice.analysis.bringup.evidence import Evidence, Measured
from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.plan import Plan, nearest
from neurospice.analysis.bringup.spread import Meter
from neurospice.analysis.bringup.suspects import Suspect, suspects
from neurospice.analysis.bringup.symptoms import Symptom, symptoms
from neurospice.analysis.bringup.trim import Answers, Trim, trim
from neurospice.common.arrays import Array, Indices, Mask

PASSED, FAILED, INCOMPLETE = "passed", "failed", "incomplete"
# Inputs this near to a vector's, as a share of full scale, count as that vector.
SAME_VECTOR = 0.02
# So many readings are asked for at once to find the cell, and about twice as many to test it.
FEW_READINGS = 8
# Suspects are listed down to this many nats below the first, but at least the second number and at most the third.
LISTED_NATS, FEWEST_LISTED, MOST_LISTED = 7.0, 3, 10
# A suspect is ruled out once it is this many nats below the first. Readings are asked for until only the second number
# of suspects are left, which is soon checked with an ohmmeter.
RULED_OUT, FEW_SUSPECTS = 4.0, 3
# A suspect's cell is tested by itself at no fewer vectors than this.
FEW_VECTORS = 3


class Reading(NamedTuple):
    vector: int  # counted from 0
    net: str


@dataclass(frozen=True, eq=False)
class Verdict:
    status: str
    evidence: Evidence
    vectors: Indices  # for each of the evidence's rows, or -1 if its inputs are no vector's
    wanted: list[Reading]
    suspects: list[Suspect]
    is_located: bool = False  # whether the first suspect's cell was read together with all that feeds it
    deviations: Array | None = None  # of a good board's sources
    trim: Trim | None = None


def judge(network: Network, plan: Plan, answers: Answers | None, measured: Measured, meter: Meter) -> Verdict:
    evidence = Evidence(network, plan, measured, meter)
    inputs = measured.inputs[evidence.rows]
    vectors = nearest(plan.inputs, inputs)
    is_same = np.abs(plan.inputs[vectors] - inputs).max(axis=1) <= SAME_VECTOR * network.board.full_scale
    vectors = np.where(is_same, vectors, -1)
    taken = np.zeros(plan.first.shape, dtype=bool)
    np.logical_or.at(taken, vectors[is_same], evidence.read[is_same][:, network.points])
    if evidence.failing:
        return _failed(evidence, plan, vectors, taken)
    if missing := _readings(network, plan.first & ~taken & ~_implied(network, taken)):
        return Verdict(INCOMPLETE, evidence, vectors, missing, [])
    if more := _readings(network, _around(network, plan, evidence.suspicious, taken, FEW_VECTORS)):
        return Verdict(INCOMPLETE, evidence, vectors, more, [])
    deviations = evidence.fitted
    trimmed = answers and trim(network, answers, deviations)
    return Verdict(PASSED, evidence, vectors, [], [], deviations=deviations[0], trim=trimmed)


def _readings(network: Network, which: Mask) -> list[Reading]:
    return [Reading(vector, network.names[network.points[k]]) for vector, k in np.argwhere(which).tolist()]


def _implied(network: Network, taken: Mask) -> Mask:
    """An output that was seen to follow the pad behind it need not be read wherever that pad is."""
    implied = np.zeros(taken.shape, dtype=bool)
    for pin in (pin for pin in network.board.pins if pin.source in network.pads):
        own, pad = (network.nodes[net] - network.given for net in (pin.name, pin.source))
        implied[:, own] = taken[:, pad] & (2 * np.sum(taken[:, own] & taken[:, pad]) >= len(taken))
    return implied


def _failed(evidence: Evidence, plan: Plan, vectors: Indices, taken: Mask) -> Verdict:
    network, seen = evidence.network, symptoms(evidence)
    found = suspects(evidence, seen)
    behind = np.array([found[0].support - suspect.support for suspect in found])
    rivals = [network.part_groups[suspect.fault.part] for suspect in found[: np.count_nonzero(behind < RULED_OUT)]]
    listed = found[: int(np.clip(np.sum(behind < LISTED_NATS), FEWEST_LISTED, MOST_LISTED))]
    searches = seen[:1]
    if not (found and found[0].explains_all):  # it may be an echo of a fault elsewhere
        searches = [*seen, seen[0]._replace(groups=set(network.pads))]
    for symptom in searches:
        if not symptom.is_faint and (more := _readings(network, _upstream_pads(evidence, plan, symptom) & ~taken)):
            return Verdict(FAILED, evidence, vectors, more, listed)
    needed = len(taken) if len(rivals) > FEW_SUSPECTS else FEW_VECTORS
    more = _readings(network, _around(network, plan, rivals, taken, needed))
    return Verdict(FAILED, evidence, vectors, more, listed, not _around(network, plan, rivals[:1], taken, 1).any())


def _upstream_pads(evidence: Evidence, plan: Plan, symptom: Symptom) -> Mask:
    """A few of those that were not read on the way to a failing net, and that net, at the nearest vector."""
    network, wanted = evidence.network, np.zeros(plan.first.shape, dtype=bool)
    pads = np.array([network.nodes[pad] for pad in network.pads if pad in symptom.groups], dtype=np.intp)
    pads = pads[~evidence.read[symptom.row, pads]]
    if np.isin(pads, network.states).any():  # which open the loops
        pads = pads[np.isin(pads, network.states)]
    if pads.size > FEW_READINGS:
        # The pads are in the order of the signals' flow, so a few that are spread over them narrow the search most.
        pads = pads[np.linspace(0, pads.size - 1, FEW_READINGS + 2).round().astype(int)[1:-1]]
    if pads.size:
        vector = nearest(plan.inputs, evidence.solution.volts[[symptom.row], 1 : network.given])[0]
        wanted[vector, np.append(pads, symptom.net) - network.given] = True
    return wanted


def _around(network: Network, plan: Plan, groups: Sequence[str], taken: Mask, needed: int) -> Mask:
    """More readings that test a cell by itself, for the first of the groups that has them at fewer vectors than needed.

    They are at the vectors where the cell is on, and where the volts are most unlike what has been seen.
    """
    wanted, points = np.zeros(taken.shape, dtype=bool), (*network.outputs, *network.pads)
    for group in (group for group in groups if group in points):
        own = network.nodes[group]
        fed_by = [network.nodes[net] for net in network.feeders[group] if net in points]
        in_loop = network.states[network.loops[network.states] == network.loops[own]]  # which open that loop
        columns = np.unique([own, *fed_by, *in_loop]) - network.given
        volts, seen = plan.expected[:, columns], np.array(taken[:, columns].all(axis=1))
        limits = plan.limits[:, own - network.given]  # which are wider where the cell is on
        for _ in range(min(min(needed, len(seen)) - seen.sum(), ceil(2 * FEW_READINGS / columns.size))):
            distances = np.linalg.norm(volts[:, None] - volts[seen], axis=2).min(axis=1, initial=1e3)
            vector = np.where(seen, -1.0, distances * limits).argmax()
            seen[vector] = wanted[vector, columns] = True
        if wanted.any():
            break
    return wanted & ~taken

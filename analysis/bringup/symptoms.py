"""From the nets that fail to the cells that may be the cause, by the way that the signals flow between the readings."""

from typing import NamedTuple

import numpy as np

from neurospice.analysis.bringup.evidence import Evidence
from neurospice.analysis.bringup.network import Network
from neurospice.netlist_gen.opamp.board import OVERLOAD

MOST_SYMPTOMS = 3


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
    return [symptom for symptom in found if not symptom.groups > found[0].groups][:MOST_SYMPTOMS]


def _symptom(evidence: Evidence, net: int) -> Symptom:
    misses = evidence.misses[:, net]
    rows = np.argsort(-misses)[: np.sum(misses >= evidence.most_surprise)].tolist()
    if rows:
        found = (Symptom(net, row, _upstream(evidence, row, net)) for row in rows)
        return min(found, key=lambda symptom: unread_pads(evidence.network, symptom))
    rows = np.flatnonzero(evidence.read[:, net]).tolist()
    groups = set[str]().union(*(_upstream(evidence, row, net) for row in rows))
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


def downstream(evidence: Evidence, row: int, near: set[str]) -> set[str]:
    """These groups, and those that they reach in this row with no reading on the way."""
    network = evidence.network
    read = {network.groups[node] for node in np.flatnonzero(evidence.torn[row])}
    found, edge = set(near), near - read
    while edge:
        fed = network.fed_by(edge) - found - {OVERLOAD}
        found, edge = found | fed, fed - read
    return found

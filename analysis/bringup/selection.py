"""Which of the candidates become vectors, and which pads must be read: those that show the most resistors' faults."""

import numpy as np
from scipy import sparse

from neurospice.analysis.bringup.candidates import DRAWN_BOARDS, Candidates
from neurospice.analysis.bringup.faults import SMALLEST_FAULT
from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.nodal import Nodal
from neurospice.analysis.bringup.spread import Linearised, Meter, rms
from neurospice.common.arrays import Array, Indices, Mask

# The faults to show are at least one step of E96, and move some reading by this share of full scale. A resistor whose
# conductance would have to change by more than the second number of times itself for that has no effect.
HARM, LARGEST_FAULT = 0.01, 10.0
# A fault is covered once it would stand out by this many standard deviations.
COVERED = 9.0
# A pad is worth reading if it covers this share of one fault.
LEAST_GAIN = 0.04
MOST_FAULTS = 256  # that are weighed at once
# A cell counts as off where its parts have this share of their largest effect on it.
OFF_SHARE = 0.1
# What a fault that the outputs show is worth beside one that is located: where they suffice, and where they do not.
OUTPUTS_WORTH = {True: 3.0, False: 0.3}


def choose_vectors(nodal: Nodal, found: Candidates, count: int, outputs_suffice: bool) -> list[int]:
    """Greedily, by the faults that they show on the outputs, and by those that they tell apart within each cell."""
    network, width = nodal.network, len(nodal.network.outputs)
    outputs, cells = _Coverage(nodal, found, network.points[network.is_output]), _Resolution(nodal, found)
    outputs.aim(np.random.default_rng(0).permutation(outputs.faults)[:MOST_FAULTS])
    chosen: list[int] = []
    for _ in range(min(count, len(found.spread))):
        gains = OUTPUTS_WORTH[outputs_suffice] * outputs.gains(width) + cells.gains()
        gains[chosen] = -1.0
        chosen.append(int(gains.argmax()))
        outputs.take(chosen[-1] * width + np.arange(width))
        cells.take(chosen[-1])
    return chosen


def with_pads(nodal: Nodal, vectors: Candidates, first: Mask) -> Mask:
    """Adds to the readings `first`, by vector and point, until no other would show much more of any fault."""
    coverage, first = _Coverage(nodal, vectors, nodal.network.points), first.copy()
    coverage.take(np.flatnonzero(first))
    for start in range(0, coverage.faults.size, MOST_FAULTS):
        coverage.aim(coverage.faults[start : start + MOST_FAULTS])
        while (gains := coverage.gains()).max() > LEAST_GAIN:
            first.flat[gains.argmax()] = True
            coverage.take(np.array([gains.argmax()]))
    return first


class _Coverage:
    """How far each fault would stand out, from the parts' tolerances and the meter's errors, in the readings taken.

    A reading is a row of slopes to independent causes. What it adds is the part that is orthogonal to those taken.
    """

    def __init__(self, nodal: Nodal, found: Candidates, nodes: Indices) -> None:
        network, volts = nodal.network, found.solution.volts
        read = np.tile(np.isin(np.arange(network.size), nodes), (len(volts), 1))
        linear = Linearised(nodal, found.solution, np.full(volts.shape, np.nan))
        causes = linear.causes(np.where(read, volts, np.nan), Meter().noise(volts), found.missed, Meter())
        # Each fault's size, in standard deviations of its source.
        largest = abs(causes[:, : len(network.sources)]).max(axis=0).toarray().ravel()
        harmful = HARM * network.board.full_scale / largest.clip(1e-30)
        self._sizes = np.maximum(_fault_sizes(network), harmful)
        self.faults = np.flatnonzero(self._sizes <= _fault_sizes(network) * LARGEST_FAULT / SMALLEST_FAULT)
        self._causes = sparse.csr_array(causes[:, np.union1d(np.arange(largest.size), causes.indices)])
        self._basis = np.zeros((0, self._causes.shape[1]))
        self._left = (self._causes**2).sum(axis=1)  # each reading's variance, given those that were taken
        self.aim(self.faults[:0])

    def aim(self, faults: Indices) -> None:
        """Makes these the faults that `gains` counts."""
        self._aimed, self._scales, known = faults, self._sizes[faults] / COVERED, self._basis[:, faults]
        self._news = (self._causes[:, faults].toarray() - self._causes @ (self._basis.T @ known)) * self._scales
        self._lacking = 1 - np.sum((known * self._scales) ** 2, axis=0)

    def gains(self, together: int = 1) -> Array:
        """The faults that each reading would cover, or each run of so many."""
        lacks = self._lacking > 0
        shown = self._news[:, lacks] ** 2 / self._left[:, None].clip(1e-9)
        shown = shown.reshape(len(shown) // together, together, -1).sum(axis=1)
        return np.minimum(shown, self._lacking[lacks]).sum(axis=1)

    def take(self, readings: Indices) -> None:
        rows = self._causes[readings].toarray()
        added = np.linalg.qr((rows - rows @ self._basis.T @ self._basis).T)[0]
        along, shown = self._causes @ added, added[self._aimed].T * self._scales
        self._basis, self._left = np.vstack([self._basis, added.T]), self._left - np.sum(along**2, axis=1)
        self._news, self._lacking = self._news - along @ shown, self._lacking - np.sum(shown**2, axis=0)


class _Resolution:
    """How well each cell's pad, beside those that feed it, fixes the cell's resistors: an A-optimal design.

    The unknowns are random mixtures of all the faults, so their number does not grow with the board.
    """

    def __init__(self, nodal: Nodal, found: Candidates) -> None:
        network, volts, random = nodal.network, found.solution.volts, np.random.default_rng(0)
        pads = network.points[~network.is_output]
        linear = Linearised(nodal, found.solution, np.where(np.isin(np.arange(network.size), pads), volts, np.nan))
        faults = _fault_sizes(network) * random.standard_normal((DRAWN_BOARDS, len(network.sources)))
        errors = Meter().noise(volts) * random.standard_normal((DRAWN_BOARDS // 2, 1, network.size))
        errors[..., 0] = 0.0
        noise = np.hypot(rms(errors - linear.moved(0 * faults[: len(errors)], errors)), found.missed)
        effects = (linear.moved(faults, np.zeros((len(faults), *volts.shape)))[..., pads] / noise[:, pads]).T
        # A cell that is off tells only that it is, but that is worth a look too.
        sizes = np.linalg.norm(effects, axis=2, keepdims=True)
        is_off = sizes < OFF_SHARE * sizes.max(axis=1, keepdims=True, initial=0.0)
        self._effects = np.concatenate([effects / np.sqrt(len(faults)), COVERED * is_off], axis=2)
        self._news = self._effects.copy()  # by pad and candidate: the effects times the unknowns' covariance

    def gains(self) -> Array:
        """The variance of the unknowns that each candidate would remove."""
        return np.sum(np.sum(self._news**2, axis=2) / (1 + np.sum(self._news * self._effects, axis=2)), axis=0)

    def take(self, candidate: int) -> None:
        news = self._news[:, [candidate]]
        shared = np.sum(self._effects * news, axis=2, keepdims=True)
        self._news -= shared / (1 + shared[:, [candidate]]) * news


def _fault_sizes(network: Network) -> Array:
    """For each source, the smallest fault in its standard deviations. It is 0 for those that are no resistor."""
    return network.is_resistor * SMALLEST_FAULT / np.array([size for *_, size in network.sources])

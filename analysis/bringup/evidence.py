"""Readings beside what each cell should make of the readings that feed it, and how surprising the differences are."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, norm, splu
from scipy.special import ndtri

from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.nodal import Nodal
from neurospice.analysis.bringup.plan import Plan
from neurospice.analysis.bringup.spread import Draws, Linearised, Meter, rms
from neurospice.common.arrays import Array, Indices, Mask
from neurospice.netlist_gen.opamp.board import OVERLOAD

# The share of good boards that may fail by chance.
FALSE_ALARMS = 2e-3
# And the share that may be asked for more readings, since a resistor seems to be off.
FALSE_SUSPICIONS = 5e-3
# One fault shows in few cells. So if this many nets were read, and most are noisy, that is the meter's doing. It may
# be up to the second number of times worse than stated.
ENOUGH_NETS, MOST_NOISE = 6, 3.0
CORNER_DRAWS = 16
# The pattern of a cause this faint may be made of the readings' own noise, and would then look like the residuals.
FAINT = 0.05
# The readings do not fix the parts exactly, so this many boards are drawn among those that they allow. Those show
# roughly which resistors are furthest off, and the second number of them are then weighed exactly.
ALLOWED_BOARDS, CLOSELY_WEIGHED = 16, 24


class Measured(NamedTuple):
    """A row for each setting of the inputs. The columns are the network's `inputs`, or else its `points`."""

    inputs: Array
    volts: Array  # NaN where nothing was read
    steps: Array  # the volts of each reading's last digit


class Evidence:
    """Arrays have a row for each of `rows`, which are those that could be solved, and a column for each node."""

    def __init__(self, network: Network, plan: Plan, measured: Measured, meter: Meter) -> None:
        self.network, nodal, start = network, Nodal(network), plan.start(network, measured.inputs)
        readings, steps = np.full(start.shape, np.nan), np.zeros(start.shape)
        readings[:, network.points], steps[:, network.points] = measured.volts, measured.steps
        # A state that was not read rests only through its loop, so that loop stays whole.
        is_whole = np.isnan(readings[:, network.states]) @ (network.loops[network.states, None] == network.loops)
        solution = nodal.settle(start, torn_at := np.where(is_whole, np.nan, readings), {})
        self.rows: Indices = np.flatnonzero(solution.found & ~np.isnan(readings).all(axis=1))
        self.solution, self.readings = solution.rows(self.rows), readings[self.rows]
        self.torn_at = torn_at[self.rows]  # the readings that other cells see
        self.read, self.torn = ~np.isnan(self.readings), ~np.isnan(self.torn_at)
        self.residuals = np.where(self.read, self.readings - self.solution.volts, 0.0)
        self.deviations = np.ones(self.readings.shape)  # the standard ones of the residuals
        self.surprise = np.zeros(network.size)  # of each net's residuals, in standard deviations
        self.suspicious: list[str] = []  # the groups of the resistors that seem off when all nets are weighed together
        if self.rows.size:
            self._causes = self._slopes(nodal, meter, steps[self.rows])
            self._weigh_each_net()
            if self.misses.max() < self.most_surprise:
                self._weigh_all_nets()

    def _slopes(self, nodal: Nodal, meter: Meter, steps: Array) -> sparse.csr_array:
        """Of each residual, to independent causes of size 1: the parts' sources first, and then the meter's errors."""
        linear = Linearised(nodal, self.solution, self.torn_at)
        noise = np.where(self.read, np.hypot(meter.noise(self.readings), steps / np.sqrt(12)), 0.0)
        noise += self.network.is_set * meter.noise(self.solution.volts)
        draws = Draws(linear, noise, CORNER_DRAWS)
        return linear.causes(self.readings, noise, draws.beyond_linear(draws.near_corner()), meter)

    def _weigh_each_net(self) -> None:
        """A net's residuals may be too large all together, or along the pattern of any one cause."""
        rows, nets = np.nonzero(self.read)
        loudness = []
        for net in np.unique(nets):
            causes = self._causes[np.flatnonzero(nets == net)]
            causes = causes[:, np.unique(causes.indices)].toarray()
            self.deviations[rows[nets == net], net] = np.linalg.norm(causes, axis=1)
            root = linalg.cholesky(causes @ causes.T, lower=True)
            whitened = linalg.solve_triangular(root, np.c_[self.residuals[self.read[:, net], net], causes], lower=True)
            residuals, patterns = whitened[:, 0], whitened[:, 1:]
            along = np.abs(residuals @ patterns) / np.linalg.norm(patterns, axis=0).clip(FAINT)
            self.surprise[net] = max(along.max(), np.linalg.norm(residuals) - np.sqrt(residuals.size))
            loudness.append(np.sqrt(np.mean(residuals**2)))
        if np.isin(np.unique(nets), [self.network.nodes[net] for net in self.network.pads]).sum() >= ENOUGH_NETS:
            louder = np.clip(np.median(loudness), 1.0, MOST_NOISE)
            self.surprise, self.deviations = self.surprise / louder, self.deviations * louder
            self._causes *= louder

    def _weigh_all_nets(self) -> None:
        """A faint fault may stand out only once the errors that several nets share have cancelled.

        A gross one would seem to be in the neighbours of its net too, so this is for when no one reading fails.
        """
        network, boards, resistors = self.network, self.fitted, np.flatnonzero(self.network.is_resistor)
        # A resistor's fitted error varies among good boards as far as the readings move a drawn board's.
        moved = boards[1:] - boards[0] - self._drawn[: boards.shape[1]].T
        rough = np.abs(boards[0]) / rms(moved).clip(FAINT)
        worst = resistors[np.argsort(-rough[resistors])[:CLOSELY_WEIGHED]]
        units = 1.0 * (np.arange(self._causes.shape[1])[:, None] == worst)
        left, weights = self._least_change(units, np.zeros((self.read.sum(), worst.size)))
        scores = np.abs(boards[0, worst]) / np.linalg.norm(units - left, axis=0).clip(FAINT)
        if worst.size:
            # It is laid to the net that says most against that resistor.
            k = scores.argmax()
            shares = weights[:, k] * (self.residuals / self.deviations)[self.read] * np.sign(boards[0, worst[k]])
            net = np.bincount(np.nonzero(self.read)[1], shares).argmax()
            self.surprise[net] = max(self.surprise[net], scores[k])
            order = np.argsort(-scores)[: np.sum(scores > -ndtri(FALSE_SUSPICIONS / 2 / resistors.size))]
            self.suspicious = [network.part_groups[network.sources[source][0]] for source in worst[order]]

    @cached_property
    def most_surprise(self) -> float:
        """That a good board may cause."""
        return float(-ndtri(FALSE_ALARMS / 2 / (len(self.network.sources) + self.read.sum())))

    @cached_property
    def failing(self) -> list[int]:
        """The nets whose readings no good board would give, from the worst on. The overload pin, an echo, is last."""
        order = np.argsort(-self.surprise, kind="stable")
        failing = order[self.surprise[order] > self.most_surprise].tolist()
        return sorted(failing, key=lambda net: self.network.names[net] == OVERLOAD)

    @property
    def misses(self) -> Array:
        """Each residual's size, in its standard deviations."""
        return np.abs(self.residuals) / self.deviations

    def likeness(self) -> Array:
        """For each source, how much of the residuals its own small error could explain."""
        slopes = self._causes[:, : len(self.network.sources)] / self.deviations[self.read][:, None]
        return np.abs((self.residuals / self.deviations)[self.read] @ slopes) / (norm(slopes, axis=0) + 1e-9)

    def covariance(self, which: Mask) -> Array:
        """Of a good board's residuals, at these of the readings."""
        causes = self._causes[np.flatnonzero(which[self.read])]
        return (causes @ causes.T).toarray()

    @cached_property
    def fitted(self) -> Array:
        """In standard deviations of the sources: the likeliest board, and then others that these readings allow."""
        drawn = np.c_[np.zeros(len(self._drawn)), self._drawn]
        wanted = np.tile((self.residuals / self.deviations)[self.read, None], drawn.shape[1])
        return self._least_change(drawn, wanted)[0][: len(self.network.sources)].T

    @cached_property
    def _drawn(self) -> Array:
        return np.random.default_rng(0).standard_normal((self._causes.shape[1], ALLOWED_BOARDS))

    def _least_change(self, causes: Array, misses: Array) -> list[Array]:
        """The nearest causes to each column that give those residuals, in their deviations. And the multipliers."""
        return np.split(self._factors.solve(np.vstack([causes, misses])), [len(causes)])

    @cached_property
    def _factors(self) -> SuperLU:
        causes = self._causes / self.deviations[self.read][:, None]
        return splu(sparse.block_array([[sparse.eye_array(causes.shape[1]), causes.T], [causes, None]], format="csc"))

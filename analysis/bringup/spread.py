"""How far a good board's volts may be from the nominal ones, through its parts' tolerances and the meter's errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from neurospice.analysis.bringup.network import Errors
from neurospice.analysis.bringup.nodal import FREE, Nodal, Point, Solution, factors
from neurospice.common.arrays import Array, Mask
from neurospice.netlist_gen.opamp.board import REEL_ERRORS
from neurospice.netlist_gen.opamp.variations import DROOP_DEVIATION

# A corner is clear if it is this many standard deviations away. A diode is off below the volts.
CLEAR, OFF_VOLTS = 5.0, 0.15
# To reach a corner that is near, a few boards are drawn with errors this many times too large.
FEW, EXAGGERATION = 8, 3.0


@dataclass(frozen=True)
class Meter:
    """Its accuracy as a data sheet gives it: a share of the reading, and volts besides. It also sets the inputs."""

    share: float = 1e-3
    volts: float = 3e-3

    def noise(self, volts: Array) -> Array:
        """The standard deviation of what differs from one reading to the next."""
        return np.hypot(self.volts / 2.5, self.share / 6 * volts)

    @property
    def gain(self) -> float:
        """The same for the error in its gain."""
        return self.share / 2


def rms(draws: Array) -> Array:
    return np.sqrt(np.mean(draws**2, axis=0))


class Linearised:
    """The whole network about a solution: how its volts move with the sources, and with what is given or read."""

    def __init__(self, nodal: Nodal, solution: Solution, readings: Array, errors: Errors | None = None) -> None:
        self.nodal, self.network, self.copies = nodal, nodal.network, len(readings)
        errors = {"bias": np.zeros(nodal.drivers.part.size), **(errors or {})}
        self.point = replace(Point.at(nodal, solution.volts, readings, errors), limits=solution.limits)
        self._terms = self.point.terms()
        matrix, given = nodal.matrices(self._terms, self.copies)
        self._factors, self._given = factors(matrix), given()

    @cached_property
    def _sources(self) -> sparse.csr_array:
        """An element's terms depend on its own errors alone, so one difference serves all that have the same key."""
        size, network, errors = self.nodal.size, self.network, self.point.errors
        total = sparse.csr_array((self.copies * size, len(network.sources)))
        for key, spread in network.spreads.items():
            step, entries = 1e-2 * spread.max(), []
            moved = replace(self.point, errors={**errors, key: errors.get(key, np.zeros(spread.shape[0])) + step})
            for before, after in zip(self._terms.values, moved.terms().values, strict=True):
                change = np.where(before.nodes >= network.given, after.amounts - before.amounts, 0.0)
                copy, k = np.nonzero(change)
                entries.append((change[copy, k] / step, copy * size + before.nodes[k] - network.given, before.of[k]))
            slopes, *places = map(np.concatenate, zip(*entries, strict=True))
            total += sparse.csr_array((slopes, places), shape=(total.shape[0], spread.shape[0])) @ spread
        return total

    def _solved(self, pushes: Array) -> Array:
        """By column of the pushes, copy and node."""
        moved = np.zeros((pushes.shape[1], self.copies, self.network.size))
        moved[..., self.network.given :] = -self._factors.solve(pushes).T.reshape(len(moved), self.copies, -1)
        return moved

    def moved(self, deviations: Array, noise: Array) -> Array:
        """For each row of the sources' deviations, with its errors in the volts that are given or read."""
        moved = self._solved(self._sources @ deviations.T + self._given @ noise.reshape(len(noise), -1).T)
        moved[..., : self.network.given] = noise[..., : self.network.given]
        return moved

    def slopes(self, wanted: Mask) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A row for each wanted copy and node, in that order: to the sources, and to each copy's given volts."""
        nodes, size = np.flatnonzero(wanted.any(axis=0)), self.nodal.size
        picks = np.tile(np.arange(size)[:, None] == nodes - self.network.given, (self.copies, 1))
        adjoint = -self._factors.solve(picks.astype(float), "T").reshape(self.copies, size, -1)
        blocks = [sparse.csr_array(own[:, read[nodes]].T) for own, read in zip(adjoint, wanted, strict=True)]
        weights = sparse.csr_array(sparse.block_diag(blocks))
        return weights @ self._sources, weights @ self._given

    def causes(self, readings: Array, noise: Array, missed: Array, meter: Meter) -> sparse.csr_array:
        """A row for each reading that is not NaN: the slopes of its residual to independent causes of size 1.

        The sources come first. Then come the noise on each input and reading, what the linear model has `missed`, and
        the meter's gain, once for the inputs and once for the readings.
        """
        read, is_set = ~np.isnan(readings), self.network.is_set
        to_sources, to_volts = self.slopes(read)
        to_volts = sparse.eye_array(read.size, format="csr")[np.flatnonzero(read)] - to_volts
        gains = meter.gain * to_volts @ np.c_[(is_set * self.point.volts).ravel(), np.nan_to_num(readings).ravel()]
        to_noise = to_volts * np.where(read | is_set, noise, 0.0).ravel()
        return sparse.csr_array(sparse.hstack([to_sources, to_noise, sparse.diags_array(missed[read]), gains]))

    def is_stable(self) -> Mask:
        """With amplifiers that have no lag. The eigenvalues are the modes' time constants."""
        branches = self.nodal.branches
        ends, farads = branches.ends[:, branches.farads > 0], branches.farads[branches.farads > 0]
        if not farads.size:
            return np.ones(self.copies, dtype=bool)
        across = 1.0 * (self.nodal.free[:, None] == ends[0]) - (self.nodal.free[:, None] == ends[1])
        moved = self._solved(np.tile(-across * farads, (self.copies, 1)))
        times = np.linalg.eigvals((moved[..., ends[0]] - moved[..., ends[1]]).transpose(1, 2, 0))
        return times.real.min(axis=1) > -1e-3 * self.network.board.tau


class Draws:
    """Good boards in the linear model. `noise` has the standard deviation of each of the given or read volts."""

    def __init__(self, linear: Linearised, noise: Array, count: int) -> None:
        self.linear, random = linear, np.random.default_rng(0)
        self.deviations = random.standard_normal((count, len(linear.network.sources)))
        self.noise = noise * random.standard_normal((count, 1, noise.shape[1]))
        self.moved = linear.moved(self.deviations, self.noise)

    def near_corner(self) -> Mask:
        """For each copy, whether a good board may have a diode or an amplifier of some cell in another state."""
        nodal, point, network = self.linear.nodal, self.linear.point, self.linear.network
        drivers, is_diode, slope = nodal.drivers, nodal.branches.is_diode, network.board.reel.slope_volts
        # What is left of a diode's change in volts is its slope for each time that its current changes by itself.
        errors, drops = network.errors(self.deviations), nodal.diode_volts(point.volts)
        shifts = nodal.diode_volts(self.moved)
        for key, factor in (("leakage", slope), ("emission", -drops)) if drops.size else ():
            shifts += factor * errors[key][:, None, is_diode]
        spread = CLEAR * rms(shifts)
        unsure = (drops + spread > OFF_VOLTS) & (spread > slope)
        margins = np.min([side * (point.bounds(side)[0] - point.volts[:, drivers.inner]) for side in (-1, 1)], axis=0)
        (imbalance, slopes), both = point.imbalance(), np.concatenate([self.moved, self.noise], axis=2)
        pushes = np.sum([own * both[:, np.arange(len(margins))[:, None], columns] for columns, own in slopes], axis=0)
        near = np.where(
            point.limits == FREE,
            margins < CLEAR * (rms(self.moved[..., drivers.inner]) + DROOP_DEVIATION * drivers.headroom),
            np.abs(imbalance) < CLEAR * (rms(pushes) + network.board.opamp.offset),
        )
        cells = list(network.pads)
        unsure &= np.isin(nodal.branches.group[is_diode], cells)
        return np.c_[unsure, near & np.isin(drivers.group, cells)].any(axis=1)

    def beyond_linear(self, copies: Mask, lost: float = 0.0) -> Array:
        """The standard deviation that the linear model misses on each node, in these copies. It is 0 in the others.

        A drawn board whose rest is not found counts as being off by the volts `lost`.
        """
        point, network = self.linear.point, self.linear.network
        missed = np.zeros(point.volts.shape)
        if copies.any():
            signs = EXAGGERATION * np.repeat([1, -1], FEW // 2)[:, None]
            first = np.tile(np.arange(FEW // 2), 2)
            # A reel's errors lead to no corner, and are far from linear when they are exaggerated.
            deviations = self.deviations[first] * [key not in REEL_ERRORS for _, key, _ in network.sources]
            linear = self.noise[first], self.linear.moved(deviations, self.noise[first])
            noise, moved = (signs[..., None] * each[:, copies] for each in linear)
            errors = network.errors(np.repeat(signs * deviations, copies.sum(), axis=0))
            start = point.volts[copies] + np.where(np.arange(network.size) < network.given, noise, 0.0)
            readings = point.readings[copies] + noise
            drawn = self.linear.nodal.solve(start.reshape(-1, network.size), readings.reshape(-1, network.size), errors)
            remainders = drawn.volts.reshape(moved.shape) - point.volts[copies] - moved
            remainders[~drawn.found.reshape(FEW, -1)] = lost
            missed[copies] = np.abs(remainders).max(axis=0) / EXAGGERATION
        return missed

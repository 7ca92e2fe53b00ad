"""Whether a closed loop keeps swinging of its own accord, as one does that is unstable but held by its limits."""

import numpy as np
from scipy import linalg

from neurospice.common.arrays import Array
from neurospice.netlist_gen.loop import LinearPlant, SpicePlant

# A swing lasts if the last third of a record keeps this share of that in the middle third, over so many half cycles.
KEPT_SHARE, HALF_CYCLES = 0.8, 4
# A mode that keeps this share of itself from one sample to the next is undamped.
UNDAMPED = 0.999
# The moves' hold on a mode, below which it is round-off.
OUT_OF_REACH = 1e-9


def lasting_swings(time: Array, signals: Array) -> Array:
    """For each column, from peak to peak. It is 0 for one that comes to rest, dies away or only drifts."""
    middle, last = time.searchsorted(time[0] + np.ptp(time) * np.array([1 / 3, 2 / 3]))
    if not middle < last < time.size:
        return np.zeros(signals.shape[1])
    low, swings = signals[last:].min(axis=0), np.ptp(signals[last:], axis=0)
    sides = (signals[middle:] > low + 0.75 * swings).astype(int) - (signals[middle:] < low + 0.25 * swings)
    half_cycles = np.array([np.count_nonzero(np.diff(side[side != 0])) for side in sides.T])
    return swings * (half_cycles >= HALF_CYCLES) * (swings >= KEPT_SHARE * np.ptp(signals[middle:last], axis=0))


def is_shaken(plant: LinearPlant | SpicePlant, moves: int, dt: float) -> bool:
    """Whether the plant holds a periodic source, such as a rippling supply. No controller would then come to rest."""
    if isinstance(plant, SpicePlant):
        return plant.is_shaken
    n = len(plant.matrix)
    (modes, left), B = linalg.eig(plant.matrix[:, :n], left=True, right=False), plant.matrix[:, n : n + moves]
    modes = np.exp(modes * dt) if plant.continuous else modes
    is_free = np.all(np.abs(left.conj().T @ B) <= OUT_OF_REACH * np.linalg.norm(B, axis=0), axis=1)
    return bool(np.any(is_free & (np.abs(modes) > UNDAMPED) & (np.angle(modes) != 0)))

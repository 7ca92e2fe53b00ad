"""Inputs that could be test vectors: those at which a good board has one stable rest point, clear of its corners."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.nodal import Nodal, Solution
from neurospice.analysis.bringup.spread import OFF_VOLTS, Draws, Linearised, Meter, rms
from neurospice.common.arrays import Array, Indices, Mask
from neurospice.netlist_gen.opamp.board import RESET, pin_volts

# For each vector: the inputs that are tried, times the unknowns, and those that are then looked at closely. A large
# board has the last number of the latter.
TRIED_UNKNOWNS, SHORTLISTED_UNKNOWNS, SHORTLISTED = 500, 270, 3
# The way between two of those is halved this many times, in search of narrow regions.
BISECTIONS = 7
DRAWN_BOARDS = 48
# A vector is of no use if a good board's volts spread over more than the first share of full scale, or if a corner
# nearby adds the second. Two rest points are the same if they are no further apart than that.
MOST_SPREAD, MOST_MISSED = 0.12, 0.03
# Over a narrow range, a cell's weights cannot be told apart. So an input also varies by this share of its size.
WIDENING = 0.5
STEP_VOLTS = 0.01  # of the inputs, which are set by hand
# On one supply, a signal overloads at this share of the way to a rail.
NEAR_RAIL = 0.97


class Known(NamedTuple):
    """What is known of the board at rest. `inputs` has volts that span the ranges, a row at a time."""

    inputs: Array
    start: Callable[[Array], Array]  # for rows of inputs, a start for the solver
    has_one_rest: bool


class Candidates(NamedTuple):
    solution: Solution
    spread: Array  # each point's standard deviation
    missed: Array  # the part of that which a linear model misses, for each node

    def rows(self, which: Any) -> "Candidates":
        return Candidates(self.solution.rows(which), self.spread[which], self.missed[which])

    def and_then(self, more: "Candidates") -> "Candidates":
        solution = Solution.of([self.solution, more.solution])
        return Candidates(solution, np.vstack([self.spread, more.spread]), np.vstack([self.missed, more.missed]))


def candidates(nodal: Nodal, known: Known | None, vectors: int, *, in_range: bool, held: bool) -> Candidates | None:
    """For this many vectors. With `held`, reset is high.

    With `in_range`, the limiters have only patterns that the ranges have, in which the amplifiers' lag was checked.
    """
    network, board = nodal.network, nodal.network.board
    starts = _starts(network, known, max(TRIED_UNKNOWNS * vectors // nodal.size, SHORTLISTED * vectors // 2))
    if held:
        starts[:, network.nodes[RESET]] = board.library.logic_volts
    solution = nodal.settle(starts, np.full(starts.shape, np.nan), {})
    solution, is_in_range = _with_narrow_regions(nodal, solution, np.arange(len(starts)) < len(starts) // 2)
    order = _in_turn(nodal, solution, is_in_range | (not in_range))
    solution = solution.rows(order[: vectors * max(SHORTLISTED, SHORTLISTED_UNKNOWNS // nodal.size)])
    if not len(solution.volts):
        return None
    linear = Linearised(nodal, solution, np.full(solution.volts.shape, np.nan))
    draws = Draws(linear, Meter().noise(solution.volts) * network.is_set, DRAWN_BOARDS)
    is_near, usable = draws.near_corner(), linear.is_stable()
    if not (held or (known and known.has_one_rest)):
        usable &= _has_one_rest(nodal, solution)
    # Those near a corner are costly to check, so only the first are.
    checked = max(vectors // 2, 2 * len(usable) // 3 - int(np.sum(usable & ~is_near)))
    usable &= ~is_near | (np.cumsum(is_near & usable) <= checked)
    spread, missed = rms(draws.moved), draws.beyond_linear(is_near & usable, board.supply.span)
    is_narrow = (spread < MOST_SPREAD * board.full_scale) & (missed < MOST_MISSED * board.full_scale)
    usable &= is_narrow[:, network.points[~network.is_output]].all(axis=1)
    found = Candidates(solution, np.hypot(spread, missed)[:, network.points], missed)
    return found.rows(usable) if usable.any() else None


def _starts(network: Network, known: Known | None, count: int) -> Array:
    """The first half are in the ranges. If nothing is known, those are the pins' own."""
    board, random = network.board, np.random.default_rng(0)
    pins = [pin for pin in board.pins if pin.direction == "input"]
    low, high = np.sort([pin_volts(pin, np.array([pin.lowest, pin.highest])) for pin in pins]).T
    is_level = np.array([pin.kind != "analog" for pin in pins])
    # The ends of a range are favoured, since a resistor's fault shows by the current in it.
    shares = np.sin(np.pi / 2 * random.random((count, len(pins)))) ** 2
    analog = low + shares * (high - low)
    if known:
        analog = known.inputs[np.arange(count) % len(known.inputs)]
        mixed = slice(min(len(known.inputs), count // 3), None)
        analog[mixed] += (shares * (random.choice(known.inputs, count) - analog))[mixed]
        sizes = np.abs(known.inputs - board.supply.common).max(axis=0) * ~is_level
        room = WIDENING * np.maximum(sizes, sizes.mean() / 2) - np.ptp(known.inputs, axis=0) / 2
        analog[count // 2 :] += room.clip(0.0) * random.uniform(-1, 1, analog[count // 2 :].shape)
    steps = np.round(analog / STEP_VOLTS).clip(np.ceil(low / STEP_VOLTS - 1e-6), np.floor(high / STEP_VOLTS + 1e-6))
    inputs = np.where(is_level, np.where(shares < 0.5, low, high), STEP_VOLTS * steps).round(6) + 0.0
    inputs[:, np.equal(network.inputs, RESET)] = 0.0
    if known:
        return known.start(inputs)
    start = network.unknown_volts(inputs)
    start[:, network.states] = random.uniform(board.supply.low, board.supply.high, (count, network.states.size))
    return start


def _patterns(nodal: Nodal, solution: Solution) -> Array:
    """The state of each amplifier and of each cell's diodes. A limiter that cuts in changes that by 1 in all."""
    is_cell = np.isin(nodal.branches.group[nodal.diodes], list(nodal.network.pads))
    return np.c_[np.sign(solution.limits), (nodal.diode_volts(solution.volts)[:, is_cell] > OFF_VOLTS) / 2]


def _with_narrow_regions(nodal: Nodal, tried: Solution, is_in_range: Mask) -> tuple[Solution, Mask]:
    """Random inputs leave a cell of high gain at one limit or the other, where none of its resistors shows.

    So the way between two inputs is halved for as long as several limiters change on it, and each new pattern is kept.
    """
    network, found, flags = nodal.network, [tried], [is_in_range]
    levels = [
        network.nodes[pin.name] for pin in network.board.pins if pin.direction == "input" and pin.kind != "analog"
    ]
    order = np.lexsort([np.zeros(len(is_in_range)), *tried.volts[:, levels].T])
    order = order[tried.found[order]]
    pairs = order[: order.size // 2 * 2].reshape(-1, 2)
    pairs = pairs[(np.ptp(tried.volts[:, levels][pairs], axis=1) == 0).all(axis=1)].T
    ends, patterns, is_in_range = tried.volts[pairs], _patterns(nodal, tried)[pairs], is_in_range[pairs].all(axis=0)
    for _ in range(BISECTIONS):
        goes_on = np.abs(patterns[0] - patterns[1]).sum(axis=1) > 1
        ends, patterns, is_in_range = ends[:, goes_on], patterns[:, goes_on], is_in_range[goes_on]
        if not goes_on.any():
            break
        start = ends.mean(axis=0)
        start[:, : network.given] = (STEP_VOLTS * np.round(start[:, : network.given] / STEP_VOLTS)).round(6) + 0.0
        start[:, levels] = ends[0][:, levels]
        middle = nodal.solve(start, np.full(start.shape, np.nan), {})
        own = _patterns(nodal, middle)
        distances = np.abs(patterns - own).sum(axis=2)
        is_new = distances.min(axis=0) > 0
        found.append(middle.rows(is_new))
        flags.append(is_in_range[is_new])
        nearer = distances.argmin(axis=0), np.arange(len(own))
        ends[nearer], patterns[nearer] = middle.volts, own
        patterns[:, ~middle.found] = 0.0
    return Solution.of(found), np.concatenate(flags)


def _in_turn(nodal: Nodal, solution: Solution, allowed: Mask) -> Indices:
    """The distinct ones that overload nothing: one of each `allowed` pattern in turn, the least saturated first."""
    network, volts = nodal.network, solution.volts
    wanted = np.zeros(len(volts), dtype=bool)
    wanted[np.unique(volts[:, : network.given], axis=0, return_index=True)[1]] = True
    wanted &= solution.found
    if (calm := wanted & ~_overloads(network, volts)).any():
        wanted = calm
    is_high = volts[:, np.unique(nodal.branches.control)] > network.board.library.logic_volts / 2
    patterns = np.unique(np.c_[_patterns(nodal, solution), is_high], axis=0, return_inverse=True)[1].ravel()
    wanted &= np.isin(patterns, patterns[allowed])
    order = np.random.default_rng(0).permutation(np.flatnonzero(wanted))
    turns = np.tril(patterns[order][:, None] == patterns[order]).sum(axis=1)
    return order[np.lexsort([np.count_nonzero(solution.limits[order], axis=1), turns])]


def _overloads(network: Network, volts: Array) -> Mask:
    board, found = network.board, np.zeros(len(volts), dtype=bool)
    most = NEAR_RAIL * board.supply.span / 2 if board.supply.single else board.full_scale
    for cell in board.cells:
        for side in set(cell.saturating()) & set(cell.watched()):
            found |= side * (volts[:, network.nodes[cell.output]] - board.supply.common) > most
    return found


def _has_one_rest(nodal: Nodal, solution: Solution) -> Mask:
    """Whether the board comes back from well across each state's range."""
    network, board = nodal.network, nodal.network.board
    if not network.states.size:
        return solution.found
    start, states = network.unknown_volts(solution.volts[:, network.is_set]), solution.volts[:, network.states]
    start[:, network.states] = states - np.sign(states - board.supply.common) * board.full_scale
    unread = np.full(start.shape, np.nan)
    other = nodal.settle(start, unread, {})
    distances = np.abs(other.volts[:, network.states] - states).max(axis=1)
    elsewhere = other.found & (distances > MOST_MISSED * board.full_scale)
    if elsewhere.any():
        elsewhere[elsewhere] = Linearised(nodal, other.rows(elsewhere), unread[elsewhere]).is_stable()
    return ~elsewhere

"""Fits the resistors of a board that exists to other equations, and changes as few of them as it can.

The board is taken as it is wired: a function from its pins and states to its outputs and rates. So it need not have the
form that the new equations would get, as long as it can come near enough to them.

Least squares finds weights that will do. Linear programs then move them back, at a price for each that is high while it
has hardly moved, which leaves most where they were (Candes, Wakin and Boyd's reweighted l1). The rest are rounded one
by one, while the others make up for it.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
import scipy

from neurospice.common.arrays import Array, Mask
from neurospice.compiler.refit_bands import STEP, Bands, Edges, Goal, Levels
from neurospice.netlist_gen.opamp.board import Board
from neurospice.netlist_gen.opamp.options import Options
from neurospice.netlist_gen.opamp.pads import Ohms, restuffed, stuffing

# A weight may grow by this share, or else double if its cell needs it.
MOST_GROWTH = 3.0
# In resistors: the price of another scale or offset on an output pin, and of another scale for a state.
PIN_PRICE, STATE_PRICE = 4.0, 0.3
# And of each allowance by which a band is missed.
MISS_PRICE = 20.0
# In each round of prices, a weight that has moved by less than this counts as unchanged.
UNCHANGED = (0.2, 0.03, 0.005)
# A step is at most the first share. Steps end when one promises less than the second figure, in resistors.
STRIDE, WORTHWHILE, MOST_STEPS = 0.15, 0.05, 25
# A step that fails leaves this share of its length for the next. So many failures are remembered.
SHRINKING, KEPT_CUTS = 0.7, 30
# By their rank in a band's misses, the points that join the linear programs with its worst.
JOINING = [3, 10, 30, 100]
# A linear program has those bands' edges that lie within this many allowances.
NEAR = 30.0
# Least squares takes as many points as give this many slopes, and a move counts as this many allowances.
MOST_SLOPES, RIDGE = 500_000, 0.1
# It ends after so many trials, or with a step that gains less than this share.
MOST_TRIALS, LEAST_GAIN = 60, 1e-3
# It is repeated at most so often, and each time the worst points together count as this share of the others.
MOST_ROUNDS, WORST_SHARE = 5, 0.1
# A cell is idle if no weight of it moves by the first share. So many are tried, and kept if the miss falls by the last.
IDLE, MOST_WOKEN, WAKING_GAIN = 1e-3, 3, 0.1
SHIFTS = (0.12, -0.12, 0.25, -0.25)  # of its first weight, in turn
# Leaving a pad as it is may cost this share of an allowance.
SAVING = 0.05
# A weight with a second pad is this many times as coarse. One that helps with another's rounding is the second figure.
TRIMMED, FINER = 0.05, 0.4


class Fitted(NamedTuple):
    board: Board
    miss: float  # of the outputs and rates, in allowances
    unrounded_miss: float


def refitted(board: Board, goal: Goal, options: Options) -> Fitted:
    fit = _Fit(Bands(board, goal))
    if fit.misses(fit.moves).max() <= 0:
        return Fitted(board, fit.miss, fit.miss)
    fit.approach()
    fit.wake_idle_cells()
    fit.thin_out()
    unrounded, ohms = fit.miss, fit.round(options)
    return Fitted(
        _with_peaks(restuffed(fit.bands.rescaled(board, fit.moves), ohms, options), goal), fit.miss, unrounded
    )


def _with_peaks(board: Board, goal: Goal) -> Board:
    levels = Levels(board, goal.system, {name: rows[goal.in_range] for name, rows in goal.points.items()})
    swings = (np.abs(levels.value(levels.rows[cell.output]) - board.supply.common) for cell in board.cells)
    cells = (replace(cell, peak_volts=float(np.max(own))) for cell, own in zip(board.cells, swings, strict=True))
    return replace(board, cells=tuple(cells))


def _excess(misses: Array) -> float:
    """A band that cannot be kept is no excuse for leaving another."""
    return float(misses.clip(0).sum())


class _Fit:
    """The search among the moves of `Bands`. Those that are not `free` stay as they are."""

    def __init__(self, bands: Bands) -> None:
        self.bands, weights = bands, bands.weights
        needed = np.array([weight.is_needed for weight in weights])
        scales = np.repeat([PIN_PRICE, STATE_PRICE], [2 * len(bands.pins), len(bands.states)])
        self.prices, self.moves = np.r_[np.ones(len(weights)), scales], np.zeros(len(weights) + scales.size)
        self.least = np.r_[-np.where(needed, 0.5, 1.0) * bands.siemens / bands.units, np.full(scales.size, -0.5)]
        self.most = np.r_[np.where(needed, 1.0, MOST_GROWTH), np.ones(scales.size)]
        is_analog = [not pin.is_logic for pin in bands.pins]
        self.free: Mask = np.array([True] * len(weights) + 2 * is_analog + [True] * len(bands.states))
        self._is_aimed = np.arange(len(bands.low)) < len(bands.goal.allowed)
        self._middles = np.where(self._is_aimed, -1.0, 0.0)  # the least miss that is of any use
        self._counts = np.zeros(bands.goal.in_range.size)  # of each point, in least squares
        self._counts[:: -(-bands.low.size * self.moves.size // MOST_SLOPES)] = 1.0
        self._cuts: deque[Edges] = deque(maxlen=KEPT_CUTS)
        self._watched = np.zeros(bands.low.shape, dtype=bool)  # by band and point: what the linear programs hold
        self._watched[self._is_aimed, :: max(bands.goal.in_range.size // self.moves.size, 1)] = True

    def misses(self, moves: Array) -> Array:
        """By band. The points where it misses most join the linear programs."""
        past = self.bands.past_edges(moves)
        self._watched[np.arange(len(past)), past.argmax(axis=1)] = True
        for band in np.flatnonzero(self._is_aimed & (past.max(axis=1) > -0.5)):
            self._watched[band, np.argsort(-past[band]).take(JOINING, mode="clip")] = True
        return past.max(axis=1)

    @property
    def miss(self) -> float:
        return 1 + float(self.misses(self.moves)[self._is_aimed].max())

    def approach(self) -> None:
        """Least squares first. Where the board clips and should not, the worst miss has no slope to follow."""
        for _ in range(MOST_ROUNDS):
            self._least_squares(self._counts / self._counts.sum())
            past = self.bands.past_edges(self.moves)
            if not (missed := past.argmax(axis=1)[past.max(axis=1) > 0]).size:
                return
            np.add.at(self._counts, missed, WORST_SHARE * self._counts.sum() / missed.size)

    def wake_idle_cells(self) -> None:
        """A limiter that is off wherever it would matter has no slope. So its corner is shifted each way."""
        cells: dict[str, list[int]] = {}
        for k in np.flatnonzero(self.bands.siemens).tolist():
            cells.setdefault(self.bands.board.named[self.bands.weights[k].pads[0]].signal, []).append(k)
        for first, *_ in [own for own in cells.values() if np.abs(self.moves[own]).max() < IDLE][:MOST_WOKEN]:
            for shift in SHIFTS:
                before, miss = self.moves, self.miss
                if miss <= 1:
                    return
                self.moves = before + shift * (np.arange(before.size) == first)
                self.approach()
                if self.miss < (1 - WAKING_GAIN) * miss:
                    break
                self.moves = before

    def _least_squares(self, shares: Array) -> None:
        """With these weights on the points. It aims at the bands without their allowances."""
        which = np.flatnonzero(shares)
        points, free = {name: rows[which] for name, rows in self.bands.goal.points.items()}, self.free
        low, high = self.bands.low[:, which] + self.bands.allowances, self.bands.high[:, which] - self.bands.allowances

        def residuals(columns: Array) -> Array:
            moves = np.zeros((free.size, columns.shape[1]))
            moves[free] = columns
            values = np.moveaxis(self.bands.values(moves, points), 1, 0)
            past = (values - np.clip(values, low, high)) / self.bands.allowances * np.sqrt(shares[which])
            return np.vstack([past.reshape(len(past), -1).T, RIDGE * self.prices[:, None] * moves])

        def slopes(moves: Array) -> Array:
            found = residuals(moves[:, None] + STEP * np.eye(moves.size, moves.size + 1, 1))
            return (found[:, 1:] - found[:, :1]) / STEP

        self.moves[free] = scipy.optimize.least_squares(
            lambda moves: residuals(moves[:, None])[:, 0],
            self.moves[free],
            slopes,
            (self.least[free] - STEP, self.most[free] + STEP),  # it has to start inside
            x_scale=STRIDE,
            ftol=LEAST_GAIN,
            max_nfev=MOST_TRIALS,
        ).x.clip(self.least[free], self.most[free])

    def _linearise(self, misses: Array) -> None:
        """About the present moves, whose misses these are. No edge from elsewhere may say that they miss by more."""
        own = self.bands.edges_at(self.moves, self._watched, self.free, NEAR)
        band, slopes, limits = map(np.concatenate, zip(own, *self._cuts, strict=True))
        self._edges = Edges(band, slopes, np.maximum(limits, slopes @ self.moves - misses[band]))

    def _cut(self, moves: Array, floors: Array) -> None:
        """Keeps the edges that a failed step crossed. Where a limiter only just clips, its slope gives no warning."""
        past = self.bands.past_edges(moves)
        worst = (np.arange(past.shape[1]) == past.argmax(axis=1)[:, None]) & (past > floors[:, None])
        if worst.any():
            self._cuts.append(self.bands.edges_at(moves, worst, np.ones(moves.size, dtype=bool), 1.0))

    def _program(self, prices: Array, floors: Array, stride: float, fixed: Mapping[int, float]) -> tuple[Array, Array]:
        """The best moves in the linear model, each as a rise less a fall, and the bands' misses there."""
        moves, (band, slopes, limits) = self.moves.copy(), self._edges
        moves[list(fixed)] = list(fixed.values())
        free = np.setdiff1d(np.flatnonzero(self.free), list(fixed))
        low, high = np.maximum(self.least, moves - stride)[free], np.minimum(self.most, moves + stride)[free]
        others = np.where(np.isin(np.arange(moves.size), free), 0.0, moves)
        bounds = np.r_[np.c_[low, high].clip(0), np.c_[-high, -low].clip(0), np.c_[floors, np.full(floors.size, inf)]]
        costs = np.r_[prices[free], prices[free], np.full(floors.size, MISS_PRICE)]
        rows = np.hstack([slopes[:, free], -slopes[:, free], -np.eye(floors.size)[band]])
        found = scipy.optimize.linprog(
            costs, rows, limits - slopes @ others, bounds=bounds, options={"presolve": False}
        )
        if not found.success:
            return moves, self.misses(moves)
        rises, falls, misses = np.split(found.x, [free.size, 2 * free.size])
        moves[free] = rises - falls
        return moves, misses

    def _descend(self, prices: Array, floors: Array, worthwhile: float) -> None:
        """Sequential linear programs, with a trust region. A miss below its floor is no concern."""

        def merit(moves: Array, misses: Array) -> float:
            return float(prices @ np.abs(moves) + MISS_PRICE * np.maximum(misses, floors).sum())

        stride, misses = STRIDE, self.misses(self.moves)
        self._linearise(misses)
        for _ in range(MOST_STEPS):
            least, (moves, hoped) = merit(self.moves, misses), self._program(prices, floors, stride, {})
            if least - merit(moves, hoped) < worthwhile:
                return
            if merit(moves, found := self.misses(moves)) < least:
                self.moves, misses, stride = moves, found, min(stride / SHRINKING, STRIDE)
            else:
                self._cut(moves, floors)
                stride = SHRINKING * min(stride, float(np.abs(moves - self.moves).max()))
            self._linearise(misses)

    def _move_few(self, unchanged: float) -> None:
        self._descend(self.prices / (np.abs(self.moves) + unchanged), np.zeros(len(self.bands.low)), WORTHWHILE)

    def _centre(self) -> None:
        """The free weights take the outputs and rates towards the middle of their bands."""
        self._descend(self.prices, self._middles, MISS_PRICE * SAVING)

    def _excess_with(self, fixed: Mapping[int, float]) -> tuple[Array, float]:
        moves, misses = self._program(self.prices, self._middles, STRIDE / 3, fixed)
        return moves, _excess(misses)

    def _fix(self, k: int, moves: Array) -> None:
        self.moves, self.free[k] = moves, False
        self._centre()

    def thin_out(self) -> None:
        """Leaves only few weights free. At last it puts back each that the others can do without."""
        for unchanged in UNCHANGED:
            self._move_few(unchanged)
        self.free = np.abs(self.moves) > STEP
        self.moves = np.where(self.free, self.moves, 0.0)
        self._centre()
        for k in (k for k in np.argsort(np.abs(self.moves) / self.prices).tolist() if self.free[k]):
            now, (moves, then) = _excess(self.misses(self.moves)), self._excess_with({k: 0.0})
            before, free = self.moves, self.free.copy()
            if then <= (allowed := now + SAVING):
                self._fix(k, moves)
                if _excess(self.misses(self.moves)) > allowed + SAVING:
                    self.moves, self.free = before, free
                    self._linearise(self.misses(self.moves))
        self._centre()

    def round(self, options: Options) -> Ohms:
        """The coarsest weights come first: those with one pad, and of these the ones that matter most.

        The others make up for them. If that is not enough, finer weights that were to stay are changed too.
        """
        ohms, count = dict[str, float](), len(self.bands.weights)
        slopes = self.bands.edges_at(self.moves, self._watched, np.ones(self.moves.size, dtype=bool), NEAR).slopes
        steps = np.where([len(weight.pads) > 1 for weight in self.bands.weights], TRIMMED, 1.0)
        coarseness = (
            np.abs(slopes).max(axis=0)[:count] * (self.bands.siemens / self.bands.units + self.moves[:count]) * steps
        )
        is_rounded = np.zeros(count, dtype=bool)
        while (waiting := np.flatnonzero(self.free[:count])).size:
            k = int(waiting[coarseness[waiting].argmax()])
            allowed = _excess(self.misses(self.moves)) + SAVING
            pads, moves = self._stuffing(k, allowed, options)
            ohms |= {name: value for name, value in pads.items() if value != self.bands.board.named[name].value}
            is_rounded[k] = True
            self._fix(k, moves)
            if _excess(self.misses(self.moves)) > allowed + SAVING:
                chosen = self.free.copy()
                self.free[:count] |= ~is_rounded & (coarseness < FINER * coarseness[k])
                self._move_few(UNCHANGED[-1])
                self.free &= chosen | (np.abs(self.moves) > STEP)
                self._centre()
        return ohms

    def _stuffing(self, k: int, allowed: float, options: Options) -> tuple[Ohms, Array]:
        """The fewest pads of a weight that keep the miss within what is allowed, and the moves that go with them."""
        weight, wanted, tried = self.bands.weights[k], self.bands.siemens[k] + self.bands.units[k] * self.moves[k], []
        for count in range(3):
            if (pads := stuffing(self.bands.board, weight, wanted, count, options)) is not None:
                siemens = sum(1 / pads.get(name, self.bands.board.named[name].value) for name in weight.pads)
                move = (siemens - self.bands.siemens[k]) / self.bands.units[k]
                moves, excess = self._excess_with({k: move})
                excess = max(excess, _excess(self.misses(moves)))  # the linear model may not hold that far
                if excess <= allowed:
                    return pads, moves
                tried.append((excess + SAVING * count, pads, moves))
        return min(tried, key=lambda each: each[0])[1:]

"""Chooses resistors that can be bought, and no more of them than the yield needs.

Where a board's sensitivities are known over its ranges, each resistor goes where it buys the most accuracy. Any other
board falls back on one precision for all its weights.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neurospice.analysis.case import Case
from neurospice.analysis.tolerance.sensitivity import ErrorModel, normal_draws, predicted_errors
from neurospice.analysis.tolerance.small_signal import SmallSignal
from neurospice.circuits.design import Design
from neurospice.common.arrays import Array
from neurospice.compiler.hard_inputs import peak_inputs, worse_case
from neurospice.compiler.ranges import SEARCH_SEED, points_at_rest
from neurospice.compiler.score import MODEL_BOARDS, Prediction, Score, predict, score, yields_enough
from neurospice.netlist_gen.opamp.bench import BoardCircuit
from neurospice.netlist_gen.opamp.board import Board, Cell
from neurospice.netlist_gen.opamp.catalogue import RESISTOR_GRADES
from neurospice.netlist_gen.opamp.equations import Equations
from neurospice.netlist_gen.opamp.impedances import JointCosts, Rounding
from neurospice.netlist_gen.opamp.ir import Lowered
from neurospice.netlist_gen.opamp.options import Options
from neurospice.netlist_gen.opamp.passes.assemble import assemble
from neurospice.netlist_gen.opamp.values import SHARE_RATIO
from neurospice.netlist_gen.target import DISTRIBUTIONS, Variations
from neurospice.sim.rest import states_at_rest

# A resistor is spent wherever it saves this error, in tolerances over the root of the number of weights. These are
# tried in turn, until so many in a row have not paid.
MARGINAL_COSTS, PATIENCE = (2.0, 1.4, 1.0, 0.68, 0.5, 0.42, 0.35, 0.3, 0.25, 0.21, 0.18), 2
# More parts pay if each 1 % of them takes this many percent off the error.
PAYING = 1.5
# A margin over the yield that was asked for is worth this share more parts.
# On one supply it also buys speed: the less of the tolerance is left, the slower an amplifier leaves its rail.
MARGIN_SHARE, ONE_SUPPLY_MARGIN_SHARE = 0.04, 0.2
# With this share of the failures that are allowed, the 200 boards of a data sheet seldom miss the yield by chance.
SAFE_SHARE = 0.6
# What rounding may cost, as a share of the tolerance. The first holds where a few cases stand for all inputs, and the
# second for a board with a margin over its ranges. Runs that find more than the third overrule the sensitivities.
SAMPLED_SHARE, MODELLED_SHARE, OVERRULING_SHARE = 0.1, 0.3, 0.6
# Finer grades cannot mend rounding, and cost far more than it does. So a board that needs them is rounded ever more
# finely, at these shares of its last marginal cost, until rounding costs this share of the tolerance.
FINER_COSTS, GRADED_SHARE = (1.0, 0.5, 0.25), 0.15
# On one supply most resistors are too large for the finest grade, and their errors hide that much rounding.
ONE_SUPPLY_GRADED_SHARE = 0.25
# A board is rounded again, at most this often, while it is found worse elsewhere in its ranges than in its cases.
MOST_CASES_ADDED = 3
# The share of full scale by which rounding may move a state late in a run.
MOST_DRIFT = 0.02
# A sensitivity is nearly a weight's worst, and joint costs are means, which are about this many times smaller.
WORST_TO_MEAN = 2.2
# The errors of more resistors than this on one weight are lost in the offsets.
MOST_SHARES = 8
# With more weights than this, a board's yield rests on finer grades. Sharing must not lift a resistor past their ohms.
MOST_UNGRADED_WEIGHTS = 1000
# Of a weight that nothing else decides: a tenth of the resistors' tolerance.
PRECISION = 1e-4
# E192 is less widely stocked, so it must bring the parts down to this share.
WORTH_REFINING = 0.97
# The errors allowed in each weight, tried in turn. The first is already as large as the resistors' tolerance.
PRECISIONS, FINE_PRECISIONS = (1e-3, 3e-4, 1e-4, 3e-5), (5e-5, 2e-5, 5e-6)
# Coarser weights need fewer pairs. Only stated ranges can show that they will do: with none, any weight may matter.
COARSE_PRECISIONS = (1e-2, 3e-3)
# Where the parts' own errors spoil the yield, finer weights cannot mend it. Rounding may then add this little to them.
HARMLESS_GROWTH = 1.05

# Inputs times outputs times weights. A large board is modelled at fewer inputs, and past the least it has no model.
MOST_ENTRIES, LEAST_INPUTS = 2e7, 100
# The board must be linear: an input at which a signal passes this share of full scale is left out.
MOST_FILL = 1.1
# A weight's sensitivity is this norm over the inputs. The yield is lost at a few of them, so it leans to the worst.
NORM = 8
# Inputs that were not modelled may be worse, so one is at least this share of what its cell and its source allow.
LEAST_SENSITIVITY = 0.01
# For the same reason, no weight is thought to be made up for to better than this share of its squared sensitivity,
# which includes that of a signal at the second share of full scale.
UNSHARED, UNSEEN_FILL = 2e-3, 0.1
# A state that nothing holds drifts for about this many time constants.
HORIZON = 1e4


@dataclass(frozen=True, eq=False)
class RangeModel:
    """A board linearised where its net rests, at many inputs, since a few runs miss most of a controller's regions.

    Errors are in tolerances. A weight is named by its cell and its source, and a cell's feedback is on itself.
    """

    board: Board
    design: Design
    points: Mapping[str, Array]
    allowed: Mapping[tuple[str, int], float]  # the tolerance on each wanted entry of the outputs, in its units

    def errors_of(self, board: Board) -> tuple[float, Array]:
        """For this board with other resistors, at the worst input: the nominal error, and those of MODEL_BOARDS."""
        variations, outputs, slopes = self._linearised(board)
        nominal = (outputs - self._exact[1]).ravel()
        model = ErrorModel(slopes.reshape(nominal.size, -1), nominal=nominal.astype(slopes.dtype))
        drawn = predicted_errors(model, normal_draws(variations.deviations, MODEL_BOARDS, SEARCH_SEED))
        return float(np.abs(nominal).max()), drawn.astype(float)

    @cached_property
    def sensitivities(self) -> dict[tuple[str, str], float]:
        """What each weight would cost if it were off by all of itself."""
        found = {}
        for name, by_sum in self._by_sum.items():
            cell, least = self.board.drivers[name], LEAST_SENSITIVITY * self._reach[name] * self.board.full_scale
            # A cell rests where its weights sum to 0.
            feedback = [(name, -1.0)] if cell.feedback and not cell.is_state else []
            for net, gain in (*self.board.feed_gains[name], *feedback):
                seen = np.mean((by_sum * self._across(cell, net)[:, None]) ** NORM) ** (1 / NORM)
                found[name, net if net == name else self.board.origin(net)] = abs(gain) * max(seen, least)
        return found

    @cached_property
    def ohms(self) -> dict[tuple[str, str], float]:
        """Of each weight."""
        found: dict[tuple[str, str], float] = {}
        for cell in self.board.cells:
            own = [(self.board.origin(feed.source), feed.resistors) for feed in cell.feeds]
            own += [(cell.output, cell.feedback)] if cell.feedback and not cell.is_state else []
            found |= {(cell.output, source): 1 / self.board.conductance(resistors) for source, resistors in own}
        return found

    @cached_property
    def joint_costs(self) -> dict[str, JointCosts]:
        """For each sum, the mean squared error that its weights' errors cause together."""
        board, costs = self.board, {}
        for cell in board.cells:
            if cell.feeds and (cell.rounds_jointly or not cell.is_state) and not cell.copies:
                nets, gains = zip(*board.feed_gains[cell.output], strict=True)
                reach = self._reach[cell.output]
                worst = np.hypot(np.abs(self._by_sum[cell.output]).max(axis=1), LEAST_SENSITIVITY * reach)
                terms = np.transpose([self._across(cell, net) for net in nets]) * gains * worst[:, None]
                moments = terms.T @ terms / len(terms)
                unseen = (UNSEEN_FILL * board.full_scale * reach * np.array(gains)) ** 2
                own = UNSHARED * np.diag(np.diag(moments) + unseen)
                costs[cell.output] = JointCosts(tuple(map(self.board.origin, nets)), moments + own)
        return costs

    def _linearised(self, board: Board) -> tuple[Variations, Array, Array]:
        """With the wanted outputs by input, and their slopes by input, output and source."""
        system, allowed = self.design.system, np.array([*self.allowed.values()])
        entries = [(output.name, index) for output in system.outputs for index in range(output.size)]
        wanted, variations = np.array([*map(entries.index, self.allowed)]), BoardCircuit(board, system).variations()
        outputs, slopes = SmallSignal(variations).at_rest(self.points, wanted, HORIZON)
        return variations, outputs / allowed, (slopes / allowed[:, None]).astype(np.float32)

    @cached_property
    def _exact(self) -> tuple[Variations, Array, Array]:
        return self._linearised(self.board)

    @cached_property
    def _by_sum(self) -> dict[str, Array]:
        """For each cell with weights, by input and output: the error for a volt in its sum."""
        variations, _, slopes = self._exact
        places, found = {(source.part, source.key): k for k, source in enumerate(variations.sources)}, {}
        for cell in (cell for cell in self.board.cells if cell.feeds):
            key, volts = cell.sum_error(self.board)
            found[cell.output] = slopes[..., places[cell.part, key]].astype(float) / volts
        return found

    @cached_property
    def _reach(self) -> dict[str, float]:
        """The largest for each cell. Nothing is known of one whose whole swing stays within the tolerance.

        Its paths were shut, or cancelled but for the amplifiers' finite gain, and at other inputs they may not be.
        """
        reach = {name: float(np.abs(by_sum).max()) for name, by_sum in self._by_sum.items()}
        most = max(reach.values()) or 1.0
        return {name: each if each * self.board.full_scale > 1 else most for name, each in reach.items()}

    @cached_property
    def _volts(self) -> Mapping[str, Array]:
        return Equations(self.board, self.design.system).volts(self.points)

    def _across(self, cell: Cell, net: str) -> Array:
        """The volts across a weight's resistor."""
        return self._volts[net] - cell.node_volts(self.board, self._volts)


def range_model(board: Board, cases: Sequence[Case]) -> RangeModel | None:
    """For an unrounded board whose outputs have full scales. It covers the ranges and `cases`."""
    design, tolerance = cases[0].design, cases[0].tolerance
    asked = design.settings.specification
    is_plain = all(cell.sums or cell.copies or cell.is_state for cell in board.cells)
    # No linear model sees a tie being moved where the answer jumps, or an idle entry being woken where it is sparse.
    is_blind = design.problem.resolution or design.problem.has_sparse_answer
    if not is_plain or not asked.scales or is_blind or not (sample := points_at_rest(design)):
        return None
    peaks = states_at_rest(design.system, peak_inputs(board, cases))
    points = {name: np.vstack([peaks[name], values]) for name, values in sample.items()}
    allowed = {
        (name, index): tolerance * float(scale)
        for name, scales in asked.scales.items()
        for index, scale in zip(asked.entries.get(name, range(scales.size)), scales, strict=True)
    }
    volts = Equations(board, design.system).volts(points)
    distinct = np.unique(np.hstack(list(points.values())), axis=0, return_index=True)[1]
    swings = np.abs(np.array([*volts.values()]) - board.supply.common).max(axis=0)
    linear = distinct[swings[distinct] <= MOST_FILL * board.full_scale]
    feasible = design.problem.feasible({pins.name: points[pins.name][linear] for pins in design.system.pins})
    linear = linear[np.broadcast_to(feasible, linear.shape)]
    most = int(MOST_ENTRIES / (len(allowed) * len(board.parts)))
    kept = np.random.default_rng(SEARCH_SEED).permutation(linear)
    # Where there is no room for all, up to half of it goes to the peaks.
    is_peak = kept < len(next(iter(peaks.values())))
    kept = kept[np.argsort(~is_peak | (np.cumsum(is_peak) > most // 2), kind="stable")][:most]
    if kept.size < LEAST_INPUTS:
        return None
    ends = [case.transient.trace.at(np.array([-1])).sources(design.system, case.stimulus) for case in cases]
    points = {name: np.vstack([values[kept], *(end[name] for end in ends)]) for name, values in points.items()}
    return RangeModel(board, design, points, allowed)


class _Trial(NamedTuple):
    rounding: Rounding
    board: Board
    parts: int
    predicted: Score
    has_margin: bool


@dataclass(frozen=True, eq=False)
class Quantiser:
    """`exact` is the board with unrounded values, and `unrounded` its score on the `cases`."""

    lowered: Lowered
    options: Options
    exact: Board
    cases: Sequence[Case]
    unrounded: Score
    prediction: Prediction | None
    over_ranges: bool

    def quantise(self) -> tuple[Board, Score, list[str]]:
        """The board, its score, and what its designer should know. An input where it is worse joins the cases."""
        quantiser, (board, found, notes) = self, self._on_its_cases()
        for _ in range(MOST_CASES_ADDED if self.over_ranges and self.cases else 0):
            margin = max(SAMPLED_SHARE, MODELLED_SHARE + SAMPLED_SHARE - found.error if found.covers_ranges else 0.0)
            if not (case := worse_case(board, quantiser.cases, found.errors, margin)):
                break
            quantiser = quantiser._with(case)
            board, found, notes = quantiser._on_its_cases()
        return board, found, notes

    def _with(self, case: Case) -> "Quantiser":
        cases, prediction = [*self.cases, case], self.prediction
        if prediction:
            slopes = predict(BoardCircuit(self.exact, case.design.system), [case]).slopes
            prediction = replace(prediction, slopes=[*prediction.slopes, *slopes])
        return replace(self, cases=cases, prediction=prediction, unrounded=score(self.exact, cases, prediction))

    def _on_its_cases(self) -> tuple[Board, Score, list[str]]:
        if not self.cases:
            return self._board(Rounding(PRECISION), self.options.series), self.unrounded, []
        predicts = self.prediction is not None and self.over_ranges
        if predicts and (model := range_model(self.exact, self.cases)):
            board, found = self.by_sensitivity(model)
            if self._cost(found) <= OVERRULING_SHARE and not self._drift(found):
                return board, found, []
        board, found = self.by_precision()
        is_harmless = predicts and found.real_error <= HARMLESS_GROWTH * self.unrounded.real_error
        if self._cost(found) <= SAMPLED_SHARE or is_harmless or self._yields(found):
            return board, found, []
        lost = self._cost(found) * self.cases[0].tolerance
        return board, found, [f"Rounding the resistors costs {lost:.2g} of accuracy, even with pairs."]

    def by_sensitivity(self, model: RangeModel) -> tuple[Board, Score]:
        """The smallest board that yields enough, with a margin if that is cheap; or else the last whose parts pay."""

        def trial(rounding: Rounding, series: str) -> _Trial:
            board = self._board(rounding, series)
            nominal, drawn = model.errors_of(board)
            predicted = Score(np.array([nominal]), 0.0, drawn)
            has_margin = nominal <= MODELLED_SHARE and self._yields(predicted)
            return _Trial(rounding, board, board.counts()["total"], replace(predicted, covers_ranges=True), has_margin)

        def rank(each: _Trial) -> tuple[int, float]:
            if not self._yields(each.predicted):
                return 2, each.predicted.real_error * each.parts**PAYING
            allowed = 1 - model.design.settings.specification.min_yield
            return int(1 - (each.predicted.yield_ or 0.0) > SAFE_SHARE * allowed), each.parts

        tried: list[_Trial] = []
        worth = ONE_SUPPLY_MARGIN_SHARE if self.options.single_supply else MARGIN_SHARE
        for cost in MARGINAL_COSTS:
            tried.append(last := trial(_allocated(model, self.options, cost), self._finest))
            best = min(tried, key=rank)
            is_cheap = last.parts <= (1 + worth) * best.parts
            is_hopeful = is_cheap or any(each is best for each in tried[-PATIENCE:])
            if last.has_margin or not is_hopeful:
                best = last if is_cheap and rank(last)[0] <= rank(best)[0] else best
                break
        finest = min(RESISTOR_GRADES)
        if not self._yields(best.predicted) and best.predicted.real_error * finest < self.options.resistor_tolerance:
            cost, shares = MARGINAL_COSTS[[each is best for each in tried].index(True)], best.rounding.shares
            gradable: dict[str, Any] = {"shares": shares, "gradable_ohms": RESISTOR_GRADES[finest][1]}
            enough = ONE_SUPPLY_GRADED_SHARE if self.options.single_supply else GRADED_SHARE
            for finer in FINER_COSTS[best.predicted.error > enough :]:
                best = trial(replace(_allocated(model, self.options, finer * cost), **gradable), self._finest)
                if best.predicted.error <= enough:
                    break
        if best.has_margin and self.options.may_refine:
            usual = trial(best.rounding, self.options.series)
            best = usual if usual.has_margin and WORTH_REFINING * usual.parts < best.parts else best
        found = score(best.board, self.cases)
        assert best.predicted.drawn is not None
        return best.board, replace(found, drawn=np.maximum(best.predicted.drawn, found.error), covers_ranges=True)

    def by_precision(self) -> tuple[Board, Score]:
        """The coarsest that yields enough, or else is as good as an unrounded board."""
        can_yield, tried = self._yields(self.unrounded), []
        usual = (*COARSE_PRECISIONS, *PRECISIONS) if self.over_ranges and can_yield else PRECISIONS
        rungs = [*((p, self.options.series) for p in usual), *((p, self._finest) for p in FINE_PRECISIONS)]
        for precision, series in rungs:
            rounding = Rounding(precision, free_rates=True)
            boards = [self._board(rounding, series)]
            if self.over_ranges and series != self._finest:
                fine = self._board(rounding, self._finest)
                boards = (
                    [fine, *boards]
                    if fine.counts()["total"] <= WORTH_REFINING * boards[0].counts()["total"]
                    else boards
                )
            for board in boards:
                found = score(board, self.cases, self.prediction)
                if not self._drift(found) and (
                    self._yields(found) if can_yield else self._cost(found) <= SAMPLED_SHARE
                ):
                    return board, found
                tried.append((board, found))
        return min(tried, key=lambda each: (max(self._cost(each[1]), SAMPLED_SHARE), self._drift(each[1])))

    @property
    def _finest(self) -> str:
        return "E192" if self.options.may_refine else self.options.series

    def _board(self, rounding: Rounding, series: str) -> Board:
        return assemble(self.lowered, replace(self.options, series=series), self.exact.tau, rounding)

    def _yields(self, found: Score) -> bool:
        return yields_enough(found, self.cases[0].design)

    def _cost(self, found: Score) -> float:
        return float(np.max(found.errors - self.unrounded.errors))

    def _drift(self, found: Score) -> float:
        """Where the optimum is not unique, rounding can leave the error small and yet push states along to a rail."""
        return found.drift if found.drift > self.unrounded.drift + MOST_DRIFT else 0.0


def _allocated(model: RangeModel, options: Options, marginal_cost: float) -> Rounding:
    slopes, deviation = model.sensitivities, options.resistor_tolerance / DISTRIBUTIONS["uniform"]
    error = marginal_cost / np.sqrt(max(len(slopes), 1))
    # The nth resistor of a weight takes away 1 / (n (n - 1)) of the variance that one alone has.
    counts = {weight: int(0.5 + np.hypot(0.5, deviation * slope / error)) for weight, slope in slopes.items()}
    if len(slopes) > MOST_UNGRADED_WEIGHTS:
        most = RESISTOR_GRADES[min(RESISTOR_GRADES)][1]
        lifted = {key for key, ohms in model.ohms.items() if ohms <= most < SHARE_RATIO * counts.get(key, 1) * ohms}
        counts = {weight: count for weight, count in counts.items() if weight not in lifted}
    return Rounding(
        PRECISION,
        free_rates=True,
        slack={weight: error / slope for weight, slope in slopes.items()},
        shares={weight: min(count, MOST_SHARES) for weight, count in counts.items() if count > 1},
        costs={
            name: costs._replace(matrix=costs.matrix * (WORST_TO_MEAN / error) ** 2)
            for name, costs in model.joint_costs.items()
        },
    )

"""What a retuned board is fitted to: points at which its outputs and rates must be those of the new equations."""

from collections.abc import Sequence

import numpy as np

from neurospice.analysis.tolerance.cell_climb import INWARD
from neurospice.circuits.design import Design
from neurospice.circuits.ir.system import System
from neurospice.circuits.problems.base import Inputs
from neurospice.common.arrays import Array
from neurospice.compiler.hard_inputs import peak_inputs
from neurospice.compiler.ranges import SEARCH_SEED, RangeAnalysis, points_at_rest, stated_ranges
from neurospice.compiler.refit_bands import Goal
from neurospice.netlist_gen.opamp.board import Board
from neurospice.sim.rest import states_at_rest

# A loop has no tolerance, so these shares of a move and of a rate take its place.
LOOP_OUTPUT_ERROR, LOOP_RATE_ERROR = 0.03, 0.1
CROSSINGS, BISECTIONS = 2000, 16
IN_EACH_REGION = 150  # points, since the regions in which the outputs move are often slivers
# Outputs keep to their bounds at inputs this many times as far out as the ranges' ends. An output has a bound where it
# stops at one value for the last share of those.
FAR_OUT, FAR_POINTS, AT_BOUND = 2.0, 200, 0.02


def solver_goal(board: Board, analysis: RangeAnalysis, worst_inputs: Sequence[Inputs]) -> Goal:
    """Only where it comes to rest, if that can be solved for. `worst_inputs` are those of the boards tried so far."""
    own = analysis.problems[0]
    design, points = own.design, analysis.samples
    if rests := points_at_rest(design, may_hold=True):
        inputs = peak_inputs(board, analysis.cases, IN_EACH_REGION, INWARD)
        points = _feasible_rests(design, _stacked([inputs, rests, *(_around(at, inputs) for at in worst_inputs)]))
    return _goal(board, design, points, analysis.samples, own.tolerance, own.tolerance)


def loop_goal(board: Board, design: Design, samples: Inputs) -> Goal:
    points = _stacked([samples, _crossings(board, design.system, samples)])
    return _goal(board, design, points, samples, LOOP_OUTPUT_ERROR, LOOP_RATE_ERROR)


def _goal(board: Board, design: Design, points: Inputs, moving: Inputs, output_error: float, rate_error: float) -> Goal:
    """The board is to be right at `points`, and have room for the `moving` ones, where the rates show their sizes."""
    system, outputs = design.system, sum(output.size for output in design.system.outputs)
    wanted, passing = _results(board, system, points), _results(board, system, moving)
    sizes = np.abs(np.c_[wanted, passing]).max(axis=1)
    if scales := design.settings.specification.scales:
        sizes[:outputs] = np.concatenate([scales[output.name] for output in system.outputs])
    allowed = np.where(np.arange(sizes.size) < outputs, output_error, rate_error) * np.where(sizes > 0, sizes, 1.0)
    far, moving = {name: values[:: -(-len(values) // FAR_POINTS)] for name, values in points.items()}, dict(moving)
    for name, (low, high) in stated_ranges(design).items():
        far[name] = FAR_OUT * far[name] - (FAR_OUT - 1) * (low + high) / 2
        moving[name] = moving[name].clip(*np.transpose([(p.lowest, p.highest) for p in board.bank("input", name)]))
    beyond, ends = _results(board, system, far), []
    for extreme, unbounded in ((beyond.min(axis=1)[:, None], -np.inf), (beyond.max(axis=1)[:, None], np.inf)):
        stops = (np.isclose(beyond, extreme).mean(axis=1) > AT_BOUND) & (np.arange(sizes.size) < outputs)
        bounds = np.broadcast_to(np.where(stops[:, None], extreme, unbounded), beyond.shape)
        ends.append(np.c_[wanted, np.full(passing.shape, unbounded), bounds])
    in_range = np.arange(ends[0].shape[1]) < wanted.shape[1] + passing.shape[1]
    return Goal(system, _stacked([points, moving, far]), ends[0], ends[1], allowed, in_range)


def _results(board: Board, system: System, points: Inputs) -> Array:
    """The system's outputs, and then the rates of the states that the board has."""
    signals = system.signals(points)
    count = len(next(iter(points.values())))
    rows = [row for out in system.outputs for row in np.broadcast_to(out.value.evaluate(signals), (count, out.size)).T]
    rates = {
        net: rate
        for state in system.states
        for net, rate in zip(board.states[state.name], state.flow.evaluate(signals).T, strict=True)
    }
    return np.array([*rows, *(rates[cell.output] for cell in board.cells if cell.is_state)])


def _stacked(inputs: Sequence[Inputs]) -> Inputs:
    return {name: np.vstack([each[name] for each in inputs]) for name in inputs[0]}


def _around(point: Inputs, others: Inputs) -> Inputs:
    """On the ways from an input to the nearest others. A fit's corners may lie where the answer has none."""
    spans = np.ptp(np.hstack([*others.values()]), axis=0) if len(next(iter(others.values()))) else 1.0
    apart = np.hstack([values - point[name] for name, values in others.items()]) / np.where(spans > 0, spans, 1.0)
    nearest = np.argsort(np.linalg.norm(apart, axis=1), kind="stable")[:IN_EACH_REGION]
    shares = np.random.default_rng(SEARCH_SEED).random((nearest.size, 1)) ** 2
    return {name: point[name] + shares * (values[nearest] - point[name]) for name, values in others.items()}


def _feasible_rests(design: Design, inputs: Inputs) -> dict[str, Array]:
    distinct = np.unique(np.hstack([*inputs.values()]), axis=0, return_index=True)[1]
    feasible = design.problem.feasible({name: values[distinct] for name, values in inputs.items()})
    kept = distinct[np.broadcast_to(feasible, distinct.size)]
    return states_at_rest(design.system, {name: values[kept] for name, values in inputs.items()})


def _crossings(board: Board, system: System, samples: Inputs) -> Inputs:
    """Between samples, where an output is on its way from one value to another. Trials seldom leave it unclipped."""
    random, outputs = np.random.default_rng(SEARCH_SEED), sum(output.size for output in system.outputs)
    # By their pins, since a trial has very many samples at the same ones.
    pins = np.hstack([samples[bank.name] for bank in system.pins])
    spread = np.linalg.norm((pins - np.median(pins, axis=0)) / (np.ptp(pins, axis=0) + 1e-12), axis=1) ** 2
    pairs = random.choice(len(pins), (2, CROSSINGS), p=spread / spread.sum())
    logic = {pin.signal for pin in board.pins if pin.kind == "logic"}
    which, each = np.arange(CROSSINGS) % outputs, np.arange(CROSSINGS)

    def at(shares: Array) -> Inputs:
        mixed = {
            name: rows[pairs[0]] + shares[:, None] * np.diff(rows[pairs], axis=0)[0] for name, rows in samples.items()
        }
        return mixed | {name: np.ones_like(mixed[name]) for name in logic & mixed.keys()}

    def output(shares: Array) -> Array:
        return _results(board, system, at(shares))[which, each]

    low, high = np.zeros(CROSSINGS), np.ones(CROSSINGS)
    start, end = output(low), output(high)
    level = start + random.random(CROSSINGS) * (end - start)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        is_short = (output(middle) - level) * (end - start) < 0
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return at(low)

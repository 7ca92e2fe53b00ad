from dataclasses import replace

import numpy as np
import pytest

import neurospice
from neurospice.analysis.reference.solvers import solve_qp
from neurospice.analysis.tolerance.monte_carlo import MonteCarlo
from neurospice.analysis.tolerance.nominal import nominal_run
from neurospice.analysis.tolerance.testbenches import Population
from neurospice.circuits.catalogue import find_net
from neurospice.circuits.design import write_design
from neurospice.compiler import quantise
from neurospice.compiler.lower import signal_ranges
from neurospice.compiler.pipeline import write
from neurospice.compiler.quantise import Quantiser, range_model
from neurospice.compiler.ranges import analyse_ranges, case_at, operating_points, points_at_rest, sample_cases
from neurospice.compiler.score import predict, score
from neurospice.compiler.specify import specified
from neurospice.equations import clip, pos
from neurospice.netlist_gen.opamp.bench import BoardCircuit
from neurospice.netlist_gen.opamp.impedances import Rounding, compensated
from neurospice.netlist_gen.opamp.lowering import lower
from neurospice.netlist_gen.opamp.options import read_options
from neurospice.netlist_gen.opamp.passes.assemble import assemble
from neurospice.netlist_gen.opamp.values import Stock, resistors

TAU = 2e-8


def oscillator(reach=3, horizon=6, **more):
    A = [[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]]
    B = [[1 - np.cos(0.5)], [np.sin(0.5)]]
    more |= {"u_lower": [-0.5], "u_upper": [0.4], "ranges": {"x0": ([-reach] * 2, [reach] * 2)}}
    return neurospice.MPC(A=A, B=B, dt=1, Q=np.eye(2), R=[[1]], horizon=horizon, x0=[1, 0.5], **more)


def written(problem, level="opamp", **settings):
    settings = ({"opamp": "OPA2810"} if level == "opamp" else {}) | settings
    return specified(write([problem], find_net("mpc-dual", problem), level, settings))


def with_primal(design, rows):
    design.problem.findings = replace(design.problem.findings, primal=rows)
    return write_design(design.net, design.problem, design.settings)


def modelled(design):
    analysis, options = analyse_ranges(design), read_options(design)
    lowered = lower(design.system, signal_ranges(analysis, options), options)
    return range_model(assemble(lowered, options, TAU, Rounding(0.0)), analysis.cases[:8]), lowered, options, analysis


@pytest.fixture(scope="module")
def mixed():
    return modelled(written(oscillator()))


@pytest.mark.parametrize(("steps", "limits"), [(2, {}), (3, {}), (2, {"y_upper": [1, np.inf], "soft": True})])
def test_primal_neurons_rest_at_the_exact_move(steps, limits):
    design = written(oscillator(2, 3, **limits))
    qp = design.problem.needed
    rows = [k for k, limit in enumerate(qp.limits) if limit.signal == "u"][:steps]
    design = with_primal(design, tuple(rows))
    points = points_at_rest(design)
    moves = design.system.outputs[0].value.evaluate(design.system.signals(points))
    assert points["v"].shape[1] == len(rows) and len(moves) > 500
    for s, move in zip(points["x0"][:24], moves, strict=False):
        assert move == pytest.approx(solve_qp(qp.at(s)).x[:1], abs=4e-3)


def test_primal_neurons_are_chosen_where_they_lessen_a_boards_error(mixed):
    model, dual = mixed[0], modelled(with_primal(written(oscillator()), ()))[0]
    assert model.design.problem.findings.primal
    assert np.median(model.errors_of(model.board)[1]) < 0.9 * np.median(dual.errors_of(dual.board)[1])


def test_the_dual_form_stays_where_primal_neurons_are_no_use_or_cannot_work():
    problem = oscillator()
    assert written(problem).problem.findings.primal
    assert not written(problem, "ideal").problem.findings.primal
    assert not written(problem, conditioning="off").problem.findings.primal
    # The limit on the first change would be left with no move to hold it.
    limited = oscillator(horizon=3, du_lower=[-0.3], du_upper=[0.3], u_previous=[0])
    assert not written(limited, constant="u_previous").problem.findings.primal


def test_the_model_predicts_the_errors_of_boards_that_are_run(mixed):
    model, _, _, analysis = mixed
    case = analysis.vertices[0]
    end = case.transient.trace.at(np.array([-1])).sources(model.design.system, case.stimulus)
    predicted = replace(model, points=end).errors_of(model.board)[1] * case.tolerance
    population = Population(BoardCircuit(model.board, model.design.system))
    monte_carlo = MonteCarlo(population, [nominal_run(population, case).test], [None])
    errors = [board.error for board in monte_carlo.measure(range(1, 81), "fast")]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.sqrt(np.mean(predicted**2)), rel=0.25)


def test_shared_weights_raise_the_yield_and_hold_at_fresh_inputs(mixed):
    model, lowered, options, analysis = mixed
    cases = analysis.cases[:8]
    quantiser = Quantiser(lowered, options, model.board, cases, score(model.board, cases), None, over_ranges=True)
    board, found = quantiser.by_sensitivity(model)
    assert np.mean(model.errors_of(model.board)[1] <= 1) < 0.95 <= found.yield_
    assert score(board, sample_cases(model.design, 8, 3)).error < 0.4


def test_a_rounding_that_is_right_at_its_cases_is_checked_over_the_range(monkeypatch):
    """The output is 0 at the one case, whatever the weights. In its narrow window they nearly cancel."""

    def window(net, problem):
        x = net.state("x")
        net.flow(x, clip(2.3456 * (net.input("u", problem.u) - 0.9), 0, 0.23456) - x)
        net.output("x", x)
        net.reference(lambda problem: np.clip(2.3456 * (problem.u - 0.9), 0, 0.23456))

    problem = neurospice.Custom(u=0.5, ranges={"u": (0, 2)})
    compiled = neurospice.compile(problem, window, "opamp", buffered="off").compiled
    design, own, options = compiled.design, compiled.range_analysis.problems, read_options(compiled.design)
    lowered = lower(design.system, signal_ranges(compiled.range_analysis, options), options)
    exact = assemble(lowered, options, compiled.circuit.tau, Rounding(0.0))
    prediction, inside = predict(BoardCircuit(exact, design.system), own), [case_at(design, {"u": np.array([0.99])})]
    monkeypatch.setattr(quantise, "range_model", lambda *_: None)
    quantiser = Quantiser(lowered, options, exact, own, score(exact, own, prediction), prediction, over_ranges=True)
    board, found, _ = quantiser.quantise()
    assert score(board, inside).error <= found.error + 0.1 < score(quantiser.by_precision()[0], inside).error


def test_a_cell_whose_paths_cancel_keeps_its_weights():
    """The two paths from s cancel wherever neither clips, so only the amplifiers' finite gain shows s at the output."""

    def cancelling(net, problem):
        u, x = net.input("u", problem.u), net.state("x")
        s = clip(2.37 * u[0] - 1.93 * u[1] + 0.31 * u[2], -2, 2)
        net.flow(x, clip(s + 0.3 * u[2], -2.5, 2.5) - pos(s + 2.1 + 0.05 * u[0]) + 2.1 - x)
        net.output("x", x)
        net.reference(lambda problem: 0.3 * problem.u[2] - 0.05 * problem.u[0])

    problem = neurospice.Custom(u=[0.5, 0.4, 0.3], ranges={"u": (-1, 1)})
    board = neurospice.compile(problem, cancelling, "opamp").compiled.circuit.board
    assert max(len(cell.feeds) for cell in board.cells if cell.output.startswith("s_")) >= 4


def test_a_slow_net_has_rest_points_too():
    def slow(net, problem):
        x = net.state("x")
        net.flow(x, clip(net.input("u", problem.u), 0, 1) - x, rate=1e-3)
        net.output("x", x)

    points = operating_points(neurospice.compile(neurospice.Custom(u=0.5, ranges={"u": (0, 2)}), slow).design)
    assert points["x"] == pytest.approx(np.clip(points["u"], 0, 1), abs=1e-5)


def test_states_with_no_answer_do_not_rest():
    design = written(oscillator(horizon=2, y_upper=[1.5, np.inf]))
    design.problem.needed = design.problem.condensed
    design = with_primal(design, ())
    assert not operating_points(design) and 100 < len(points_at_rest(design)["x0"]) < 1500


@pytest.mark.parametrize(("series", "count"), [("E192", 2), ("E96", 3), ("E192", 8)])
def test_resistors_that_share_a_weight_differ_and_average_their_errors(series, count):
    for ohms in np.geomspace(150, 4e4, 25):
        values = Stock(series).sharing(ohms, count, 1e-3)
        shares = ohms / np.array(values)
        assert len(set(values)) == count and set(values) <= set(resistors(series))
        assert (shares.sum() - 1) ** 2 + np.sum(shares**2) * 1e-6 / 3 < 1.7 * 1e-6 / 3 / count


def test_weights_make_up_for_one_that_is_dropped_or_rounded():
    first, second = np.random.default_rng(0).standard_normal((2, 200))
    signals, ohms = np.c_[first, second, first + second], np.array([1003.0, 2017.0, 90000.0])
    costs = 1e13 * (signals / ohms).T @ (signals / ohms) / 200
    found = compensated(ohms, costs + 1e-10 * np.diag(np.diag(costs)), resistors("E96"), np.array([True, True, False]))
    assert found[2] == np.inf
    assert signals @ (1 / found) == pytest.approx(signals @ (1 / ohms), abs=1e-8)


def test_a_board_that_needs_finer_grades_gets_resistors_that_are_made_in_them():
    """The speed less its set point has a gain of 30, which 0.1 % cannot hold even with eight resistors for each."""
    plant = {"A": [[-1000, -10], [1000, -0.5]], "B": [[6000], [0]], "continuous": True, "dt": 5e-4, "x0": [0, 0]}
    cost = {"Q": [0.01, 0.01], "R": 0.1, "horizon": 8, "H": [[0, 1]], "setpoint": [200]}
    ranges = {"x0": [[-3, -50], [3, 400]], "setpoint": [0, 350]}
    motor = neurospice.MPC(**plant, **cost, u_lower=-1, u_upper=1, ranges=ranges)
    compiled = neurospice.compile(motor, "mpc-dual", "opamp").compiled
    board = compiled.circuit.board
    shared = [feed.resistors for cell in board.cells for feed in cell.feeds if len(feed.resistors) > 2]
    assert compiled.tradeoff[0].yield_ < 0.95 and shared
    assert max(board.named[name].value for names in shared for name in names) <= 1e5


@pytest.mark.parametrize(("opamp", "has_room"), [("OPA2192", True), ("OPA2810", False)])
def test_pins_give_up_much_room_only_to_amplifiers_with_large_offsets(opamp, has_room):
    problem = neurospice.MPC(
        [[3]], [[1]], dt=1, Q=1, R=1, horizon=1, u_lower=-0.1, u_upper=0.1, x0=0, ranges={"x0": [-1, 1]}
    )
    assert bool(written(problem, opamp=opamp).problem.overrun()) == has_room

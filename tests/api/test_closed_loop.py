"""An MPC's circuit around its plant."""

import json

import numpy as np
import pytest
from scipy import signal

import neurospice
from neurospice import MPC, InputError

ENGINES = ["ngspice", "ode"]


def integrator(dt=1e-3, **more):
    """With P = 1 and R = 1, the unlimited move is -x / 2."""
    keys = {"u_lower": -1, "u_upper": 1, "x0": 4, "ranges": {"x0": [-5, 5]}} | more
    return MPC([[1]], [[1]], Q=1, R=1, P=1, horizon=1, dt=dt, **keys)


@pytest.fixture(scope="module")
def stage(root):
    return root / "examples" / "buck-stage.cir"


@pytest.fixture(scope="module")
def buck_board(example):
    return neurospice.compile(example("buck"), level="opamp", opamp="OPA2810")


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("net", ["mpc-dual", "mpc-explicit"])
def test_a_discrete_plant_steps_as_worked_by_hand(engine, net):
    result = neurospice.simulate(integrator(), net, engine=engine, closed_loop=4)
    loop = result.closed_loop
    assert (result.status, result.exit_code) == ("solved", 0)
    assert loop["x"][:, 0] == pytest.approx([4, 3, 2, 1, 0.5], abs=1e-3)
    assert loop["u"][:, 0] == pytest.approx([-1, -1, -1, -0.5], abs=1e-3)
    assert [loop["cost"], loop["ideal_cost"]] == pytest.approx([33.25, 33.25], abs=0.01)
    assert loop["violation"] == 0


@pytest.mark.parametrize("engine", ENGINES)
def test_a_continuous_plant_moves_between_the_samples(engine):
    problem = MPC([[0]], [[1]], continuous=True, dt=1, Q=1, R=1, P=1, horizon=1, u_lower=-1, u_upper=1, x0=4)
    result = neurospice.simulate(problem, engine=engine, closed_loop=4)
    assert np.interp([0.5, 3.5], result.time, result.states["x"][:, 0]) == pytest.approx([3.5, 0.75], abs=2e-3)


def test_a_board_runs_a_period_ten_million_times_its_lag():
    result = neurospice.simulate(integrator(dt=0.5), level="opamp", opamp="OPA2810", closed_loop=5)
    assert result.status == "solved"
    assert result.closed_loop["x"][:, 0] == pytest.approx([4, 3, 2, 1, 0.5, 0.25], abs=0.02)
    assert 0 < result.settling_time < 2e-6


@pytest.mark.parametrize("plant", [{"B": [[0.5]]}, signal.StateSpace([[1]], [[0.5]], [[1]], [[0]], dt=1e-3)])
def test_the_plant_may_differ_from_the_model(plant):
    loop = neurospice.simulate(integrator(), closed_loop=3, plant=plant).closed_loop
    assert loop["x"][:, 0] == pytest.approx([4, 3.5, 3, 2.5], abs=1e-3)
    assert loop["ideal_x"] == pytest.approx(loop["x"], abs=1e-3)


def test_a_plant_that_breaks_a_limit_shows_in_the_violation():
    problem = integrator(x0=2, y_lower=-0.25, soft=True)
    loop = neurospice.simulate(problem, closed_loop=2, plant={"B": [[2.5]]}).closed_loop
    assert loop["violation"] == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_last_move_is_fed_back_and_inputs_move(engine):
    ranges = {"x0": [-5, 5], "setpoint": [-2, 2], "disturbance": [-0.2, 0.2], "u_previous": [-1, 1]}
    problem = integrator(x0=0, du_lower=-0.3, du_upper=0.3, setpoint=0, E=[[1]], ranges=ranges)
    inputs = {"setpoint": lambda t: 2.0 * (t > 1.5e-3), "disturbance": ([0, 8e-3, 8e-3], [[0], [0], [0.2]])}
    result = neurospice.simulate(problem, engine=engine, closed_loop=20, inputs=inputs)
    x, u = result.closed_loop["x"][:, 0], result.closed_loop["u"][:, 0]
    assert result.status == "solved"
    assert u[:5] == pytest.approx([0, 0, 0.3, 0.6, 0.55], abs=1e-3)
    assert (np.diff(x) - u)[7:9] == pytest.approx([0, 0.2], abs=1e-3)
    assert [x[-1], u[-1]] == pytest.approx([2, -0.2], abs=2e-3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("tau", [2e-6, 1e-2])
def test_a_circuit_too_slow_for_dt_says_so(engine, tau):
    limits = {"u_lower": -1, "u_upper": 1, "C": [[0, 1]], "y_lower": -2, "y_upper": 2}
    problem = MPC([[1, 1], [0, 1]], [0.5, 1], dt=2e-6, Q=[1, 0.1], R=0.5, horizon=6, x0=[7, 0], **limits)
    result = neurospice.simulate(problem, "mpc-dual", engine=engine, closed_loop=8, tau=tau)
    assert result.exit_code == 1
    assert "too slow for dt = 2 us" in result.message


def test_a_board_too_slow_for_dt_says_so():
    result = neurospice.simulate(integrator(dt=1e-7), level="opamp", closed_loop=6)
    assert result.exit_code == 1
    assert "too slow for dt" in result.message


def test_a_state_with_no_move_is_not_solved():
    problem = integrator(x0=1, y_upper=2, ranges={"x0": [-2, 2]})
    result = neurospice.simulate(problem, closed_loop=3, plant={"A": [[6]]})
    assert (result.status, result.closed_loop["ideal_cost"]) == ("infeasible", None)
    assert "Widen ranges.x0" in result.warnings[-1]


def test_the_nominal_buck_board_follows_the_exact_loop(buck_board):
    result = buck_board.simulate(closed_loop=12)
    loop = result.closed_loop
    assert result.status == "solved"
    assert np.abs(loop["x"] - loop["ideal_x"]).max() < 0.02 * 5


def test_drawn_buck_boards_keep_the_limit_and_regulate(buck_board, stage, tmp_path):
    study = neurospice.tolerance(buck_board, closed_loop=45, plant=stage, runs=2, jobs=1)
    assert (study.status, study.yield_) == ("complete", 1.0)
    x = np.array([board["x"] for board in study.closed_loop["boards"]])
    assert 4.9 < x[:, :, 0].max() + 2 < 5.1
    assert np.abs(x[:, -1, 1]).max() < 0.005 * 5
    assert not np.array_equal(x[0], x[1])
    assert sorted(study.save(tmp_path)) == ["boards.csv", "tolerance.json", "tolerance.png", "worst.cir"]
    assert "2 of 2 boards" in str(study)


def test_the_command_writes_a_deck_that_runs_alone(cli, run_deck, tmp_path):
    for name in ("buck", "buck-stage"):
        (tmp_path / name).write_text(cli("example", name).out)
    options = [
        "--closed-loop",
        5,
        "--plant",
        tmp_path / "buck-stage",
        "--initial",
        "x0=1,-1",
        "--out",
        tmp_path / "run",
    ]
    run = cli("simulate", tmp_path / "buck", *options, "--json")
    loop = json.loads(run.out)["closed_loop"]
    assert run.code == 0
    assert (
        np.shape(loop["x"]),
        np.shape(loop["u"]),
    ) == ((6, 2), (5, 1))
    assert loop["x"][0] == pytest.approx([1, -1])
    assert run_deck((tmp_path / "run" / "deck.cir").read_text())[-1] == pytest.approx(loop["x"][-1][1], abs=0.02)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (".subckt p u x\nR1 u x 1\n.ends\n.control\necho hello\n.endc", "may hold only subcircuits"),
        (".subckt p u x\n.include other.cir\n.ends", "may hold only subcircuits"),
        (".subckt p u x y\nR1 u x 1\n.ends", "has 3 nodes, but needs 2"),
        (".subckt solver u x\nR1 u x 1\n.ends", "Rename it"),
        (".subckt p u x\nR1 u x 1\nC1 x 0 1 ic=0\n.ends", "the plant starts at"),
        ("A = [[1, 2]]", r"A has shape \(1, 2\)"),
        ("a = 1", "Did you mean 'A'"),
        ("A = ", "not valid TOML"),
    ],
)
def test_a_bad_plant_is_refused(tmp_path, text, cause):
    (tmp_path / "plant").write_text(text)
    with pytest.raises(InputError, match=cause):
        neurospice.simulate(integrator(), closed_loop=2, plant=tmp_path / "plant")


def test_a_loop_that_cannot_run_is_refused(example, stage):
    for problem, options, cause in [
        (example("qp"), {"closed_loop": 3}, 'kind "mpc"'),
        (integrator(), {"closed_loop": 0}, "number of samples"),
        (integrator(), {"plant": {"A": 1}}, "Add --closed-loop"),
        (integrator(), {"closed_loop": 3, "inputs": {"x0": lambda t: t}}, "fed back"),
        (example("buck"), {"closed_loop": 3, "plant": stage, "engine": "ode"}, "only in ngspice"),
    ]:
        with pytest.raises(InputError, match=cause):
            neurospice.simulate(problem, **options)


def test_a_wrong_move_outside_the_range_names_the_range():
    # Within this range the limit on the state never binds, so it is not built.
    problem = integrator(x0=1, u_lower=-9, u_upper=9, y_upper=2, ranges={"x0": [-1, 1]})
    result = neurospice.simulate(problem, "mpc-explicit", closed_loop=2, plant={"A": [[6]]})
    assert result.status == "inaccurate"
    assert "x0_1 is 5.5, outside the circuit's range" in result.message


@pytest.mark.parametrize(("x0", "status"), [(0.55, "diverged"), (0.45, "solved")])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_loop_that_will_diverge_fails_in_a_short_run(x0, status, unit):
    """The strongest move holds this plant up to 0.5."""
    problem = MPC([[1.2]], [0.1 * unit], dt=1e-3, Q=unit**-2, R=1, horizon=3, u_lower=-1, u_upper=1, x0=x0 * unit)
    result = neurospice.simulate(problem, engine="ode", closed_loop=3)
    assert (result.status, result.exit_code) == (status, status != "solved")


def test_a_load_that_outweighs_the_move_diverges():
    result = neurospice.simulate(integrator(x0=0, E=[[1]], disturbance=1.1, ranges=None), engine="ode", closed_loop=3)
    assert result.status == "diverged" and "too weak" in result.message


def test_a_subcircuit_that_runs_away_diverges(tmp_path):
    (tmp_path / "plant").write_text(".subckt p u x\nC1 x 0 1e-3 ic=4\nB1 0 x i=v(x)+v(u)\n.ends")
    assert neurospice.simulate(integrator(ranges=None), closed_loop=6, plant=tmp_path / "plant").status == "diverged"


@pytest.mark.parametrize(("push", "status"), [(3.9, "solved"), (5, "not_settled")])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_loop_that_will_end_in_a_limit_cycle_fails_in_a_short_run(push, status, unit):
    """From a push of 4 on, each move overshoots by more than it mends. In the smaller unit only the move shows it."""
    keys = {"u_lower": -1, "u_upper": 1, "x0": unit, "ranges": {"x0": [-50, 50]}}
    problem = MPC([[1]], [[unit]], dt=1e-3, Q=unit**-2, P=unit**-2, R=1, horizon=1, **keys)
    result = neurospice.simulate(problem, engine="ode", closed_loop=3, plant={"B": [[push * unit]]})
    assert result.status == status and ("keeps swinging" in result.message) == (status != "solved")


@pytest.mark.parametrize(
    ("current", "status"), [("5*v(u)", "not_settled"), ("v(u)+0.5*sin(1500*time)", "solved")], ids=["cycle", "shaken"]
)
def test_a_subcircuit_may_swing_only_if_its_own_source_does(tmp_path, current, status):
    (tmp_path / "plant").write_text(f".subckt p u x\nC1 x 0 1e-3 ic=1\nB1 0 x i={current}\n.ends")
    result = neurospice.simulate(integrator(x0=1), closed_loop=18, plant=tmp_path / "plant")
    assert result.status == status and np.ptp(result.closed_loop["x"][-5:]) > 0.5


def test_a_move_may_swing_against_an_oscillator_that_it_cannot_reach():
    A = [[1, 0.3, 0], [0, np.cos(0.5), np.sin(0.5)], [0, -np.sin(0.5), np.cos(0.5)]]
    problem = MPC(A, [1, 0, 0], dt=1e-3, Q=[1, 0, 0], P=[1, 0, 0], R=0.1, horizon=1, x0=[0, 1, 0])
    assert neurospice.simulate(problem, engine="ode", closed_loop=3).status == "solved"


def test_a_loop_that_leaves_its_range_fails():
    problem = integrator(x0=1, ranges={"x0": [-0.1, 1]})
    result = neurospice.simulate(problem, engine="ode", closed_loop=3, plant={"B": [[3]]})
    assert (result.status, result.exit_code) == ("out_of_range", 1)
    assert "x0_1 reaches -0.5" in result.message


@pytest.mark.parametrize(("soft", "status"), [(False, "limit_broken"), (True, "solved")])
def test_only_a_hard_limit_must_be_kept(soft, status):
    problem = integrator(x0=2, y_lower=-0.25, soft=soft)
    assert neurospice.simulate(problem, engine="ode", closed_loop=2, plant={"B": [[2.5]]}).status == status


def test_a_broken_limit_fails_a_study():
    problem = integrator(x0=2, y_lower=-0.25)
    study = neurospice.tolerance(problem, closed_loop=2, plant={"B": [[2.5]]}, runs=2, jobs=1)
    assert (study.status, study.exit_code, study.yield_) == ("limit_broken", 1, 0)


@pytest.mark.parametrize(("push", "status"), [(0.9995, "solved"), (0.95, "infeasible")])
def test_a_cart_that_brakes_at_the_last_moment_may_miss_by_the_tolerance(push, status):
    limits = {"u_lower": -1, "u_upper": 1, "C": [1, 0], "y_upper": 0}
    problem = MPC([[1, 1], [0, 1]], [0.5, 1], dt=1e-3, Q=[1, 0], R=0.01, horizon=4, x0=[-2, 2], **limits)
    result = neurospice.simulate(problem, engine="ode", closed_loop=4, plant={"B": [0.5 * push, push]})
    assert result.status == status and result.closed_loop["violation"] > 0

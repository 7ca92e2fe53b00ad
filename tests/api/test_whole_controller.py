"""An MPC as a whole controller, at the ideal level."""

import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import solve_ivp

import neurospice
from neurospice import MPC, InputError
from neurospice.compiler.controller_board import signal_ranges
from neurospice.netlist_gen.spice.events import repeats_out_of_step, source_events

MOTOR = {
    "A": [[-1000, -10], [1000, -0.5]],
    "B": [[6000], [0]],
    "continuous": True,
    "dt": 5e-4,
    "Q": [0.01, 0.01],
    "R": 0.1,
    "horizon": 8,
    "u_lower": -0.95,
    "u_upper": 0.95,
    "C": [[1, 0]],
    "y_lower": [-3],
    "y_upper": [3],
    "H": [[0, 1]],
    "setpoint": [100],
    "ranges": {"x0": [[-4, -50], [4, 200]], "setpoint": [100, 100]},
}
WORN = {"A": [[-1200, -8.5], [700, -0.5]], "B": [[5500], [0]], "load": [0, -800]}
CART = {"A": [[0, 1], [0, 0]], "B": [0, 1], "continuous": True, "dt": 0.1, "Q": 1, "R": 0.1, "horizon": 10}
CART |= {"u_lower": -1, "u_upper": 1, "x0": [1, 0], "ranges": {"x0": [[-3, -2], [3, 2]]}}


def motor(**keys):
    return MPC(**MOTOR | {"sensors": np.eye(2), "offset_free": True} | keys)


def test_the_loop_follows_its_equations_written_out_separately():
    """The law is the LQR's move about the loaded steady state, held to the current limit at the next sample."""
    A, B, dt, times = np.array(MOTOR["A"], float), np.array([6000.0, 0]), MOTOR["dt"], np.array([2e-3, 8e-3])
    held = linalg.expm(np.vstack([np.c_[A, B, np.eye(2)], np.zeros((3, 5))]) * dt)[:2]
    Ad, Bd, Dd = held[:, :2], held[:, 2:3], held[:, 3:]
    P = linalg.solve_discrete_are(Ad, Bd, 0.01 * np.eye(2), 0.1)
    K = (Bd.T @ P @ Ad / (0.1 + Bd.T @ P @ Bd))[0]

    def rates(_, state):
        x, loads = state[:2], state[2:] + state[:2] / times
        current, steady = np.linalg.solve(np.c_[A[:, 0], B], -loads - A[:, 1] * 100)
        coasting = Ad[0] @ x + Dd[0] @ loads
        u = np.clip(steady - K @ (x - [current, 100]), *((np.array([-3, 3]) - coasting) / Bd[0, 0]))
        u = np.clip(u, -0.95, 0.95)
        return np.r_[WORN["A"] @ x + np.ravel(WORN["B"]) * u + WORN["load"], -(loads + A @ x + B * u) / times]

    samples = dt * np.arange(401)
    expected = solve_ivp(rates, (0, 0.2), np.zeros(4), "LSODA", samples, rtol=1e-8, atol=1e-8).y[:2].T
    for engine in ("ode", "ngspice"):
        result = neurospice.simulate(motor(observer_time=times), engine=engine, closed_loop=400, plant=WORN)
        assert result.status == "solved"
        assert result.closed_loop["x"] == pytest.approx(expected, abs=0.03)
        assert result.closed_loop["x"][-1, 1] == pytest.approx(100, abs=0.01)


def test_without_offset_free_a_load_leaves_an_error_and_the_message_says_so():
    result = neurospice.simulate(motor(offset_free=False, steady_error=0.5), engine="ode", plant=WORN)
    assert (result.status, result.exit_code) == ("inaccurate", 1)
    assert "offset_free = true" in result.message


def test_the_observer_is_as_quick_as_the_limit_needs_unless_the_user_says():
    chosen = neurospice.simulate(motor(mismatch=0.2), engine="ode")
    tight = neurospice.simulate(motor(mismatch=0.2, max_violation=0.03), engine="ode")
    slow = neurospice.simulate(motor(mismatch=0.2, observer_time=0.05), engine="ode")
    assert (chosen.status, tight.status, slow.status) == ("solved", "solved", "limit_broken")
    passed = [each.closed_loop["figures"]["violation"] for each in (tight, chosen, slow)]
    shares = [each["share"] * each["allowed"] for each in passed]
    assert shares[0] <= 0.015 < shares[1] <= 0.05 < 0.1 < shares[2]
    times = chosen.closed_loop["observer_time"]
    assert tight.closed_loop["observer_time"]["load on state 1"] < times["load on state 1"] < times["load on state 2"]


@pytest.mark.parametrize("engine", ["ode", "ngspice"])
def test_while_enable_is_low_the_move_is_safe_and_nothing_winds_up(engine):
    enable = ([0, 0.1, 0.1, 0.2, 0.2], [1, 1, 0, 0, 1])
    result = neurospice.simulate(
        motor(safe_move=0.01, recovery_time=0.15), engine=engine, closed_loop=800, inputs={"enable": enable}, plant=WORN
    )
    loop = result.closed_loop
    assert loop["u"][201:399] == pytest.approx(0.01, abs=1e-6)
    assert abs(loop["estimates"]["load on state 1"][398]) < 0.02 * abs(loop["estimates"]["load on state 1"][198])
    assert result.status == "solved"
    assert loop["x"][400:, 1].max() < 102


def test_a_state_without_a_sensor_is_estimated():
    result = neurospice.simulate(MPC(**CART, sensors=[1, 0]), engine="ode", closed_loop=200)
    assert result.status == "solved"
    assert result.closed_loop["estimates"]["state 2"][100:] == pytest.approx(
        result.closed_loop["x"][100:-1, 1], abs=1e-3
    )


def test_one_sensor_is_enough_to_reject_a_load():
    problem = MPC(**CART, sensors=[1, 0], H=[1, 0], setpoint=0.5, offset_free=True, mismatch=0.1)
    assert neurospice.simulate(problem, engine="ode").status == "solved"
    result = neurospice.simulate(problem, engine="ode", closed_loop=400, plant={"load": [0, 0.3], "load_time": 15})
    assert result.closed_loop["x"][-1, 0] == pytest.approx(0.5, abs=1e-3)
    assert result.closed_loop["u"][-1, 0] == pytest.approx(-0.3, abs=1e-3)


def test_a_speed_is_estimated_from_the_position_and_not_from_the_back_emf():
    model = {"A": [[0, 1, 0], [0, -0.5, 1000], [0, -10, -1000]], "B": [0, 0, 6000], "Q": [100, 0.01, 0.01]}
    limits = {"C": [[0, 0, 1]], "H": [[1, 0, 0]], "setpoint": 0.5, "ranges": {"x0": [[-1.5, -80, -4], [1.5, 80, 4]]}}
    servo = motor(**model, **limits, sensors=[[1, 0, 0], [0, 0, 1]], observer_time=[16e-3, 2e-3, 16e-3])
    hot = {"A": [[0, 1, 0], [0, -0.5, 900], [0, -9, -1200]]}
    loop = neurospice.simulate(servo, engine="ode", plant=hot).closed_loop
    assert max(figure["share"] for figure in loop["figures"].values()) < 1
    assert loop["steps"] == 0
    # The loads' sizes differ by thousands, yet each must fill its amplifier's swing.
    tuned = neurospice.compile(servo).tuned
    peaks = np.abs(signal_ranges(tuned).samples["observer_z"]).max(axis=0)
    assert peaks == pytest.approx(np.ones(3), rel=0.5)


def test_an_overshoot_is_mended_by_making_one_estimate_quicker_than_the_other():
    plant = {"A": [[-2000, -1e5], [21277, -8511]], "B": [1.2e6, 0], "continuous": True, "dt": 2e-6, "mismatch": 0.2}
    limits = {"u_lower": 0, "u_upper": 0.72, "C": [[1, 0]], "y_upper": 5}
    goal = {"Q": [0.02, 1], "R": 0.5, "horizon": 5, "H": [[0, 1]], "setpoint": 5, "offset_free": True}
    buck = MPC(**plant, **limits, **goal, pwm=5e5, ranges={"x0": [[-2, 0], [6, 6]], "setpoint": [3.3, 5]})
    tuned = neurospice.compile(buck).tuned
    assert tuned.figures.worst < 1 and np.ptp(tuned.controller.observer_times) > 0


@pytest.mark.parametrize("engine", ["ode", "ngspice"])
def test_a_plant_that_starts_at_rest_gets_no_kick(engine):
    result = neurospice.simulate(motor(x0=[0.05, 100], observer_time=2e-3), engine=engine, closed_loop=40)
    assert result.closed_loop["x"] == pytest.approx(np.tile([0.05, 100], (41, 1)), abs=1e-3)


def test_a_trial_waits_for_a_late_load():
    result = neurospice.simulate(motor(observer_time=2e-3), engine="ode", plant={"load": [0, -3100], "load_time": 5})
    assert result.exit_code == 1


@pytest.mark.parametrize(
    ("torque", "status"),
    [
        ("V1 w 0 pwl(0 0 1 0 1.001 0.1 1.02 0.1 1.021 0)", "solved"),
        ("B1 w 0 v=time > {late} ? 0.1 : 0", "not_settled"),
    ],
)
def test_a_subcircuits_late_overload_must_keep_the_limit_and_pass(tmp_path, torque, status):
    plant = tmp_path / "motor.cir"
    plant.write_text(
        f".subckt motor u amps speed params: late=1\n{torque}\n"
        "Bi 0 amps i=6000*v(u)-1000*v(amps)-10*v(speed)\nCi amps 0 1 ic=0\n"
        "Bw 0 speed i=1000*v(amps)-0.5*v(speed)-35000*v(w)\nCw speed 0 1 ic=0\n.ends\n"
    )
    result = neurospice.simulate(motor(observer_time=[1e-3, 8e-3]), plant=plant)
    assert result.status == status
    assert result.states["x"][result.time > 1, 0].max() == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    ("card", "events", "has_carrier"),
    [
        ("V1 a 0 PWL(0,1 2m,1 2.1ms,2 2.2m,3 5e-3,3 6m,0 1,0)", [2e-3, 5e-3], False),
        ("I1 a 0 dc 0 pulse 0 2 {start} 0 0 1m", [4e-3, 5e-3], False),
        ("V1 a 0 pulse(0 1 0 1u 1u 1u 4u)", [], True),
        ("V1 a 0 pulse(1 0 0 {0.5 * (dt)} {0.5*dt} 0 {1*dt})", [], True),
        ("B1 a 0 v=u(time-1.5e-3)+(time>=3m)", [1.5e-3, 3e-3], False),
        ("I1 a 0 pulse(0 1 2m 1f 1f 3m 0)", [2e-3, 5e-3], False),
    ],
)
def test_the_times_of_a_subcircuits_sources_are_read(card, events, has_carrier):
    assert source_events(f".param start=4m\n{card}\n", 1e-5) == (pytest.approx(events), has_carrier)


@pytest.mark.parametrize(
    ("card", "repeats"),
    [
        ("V1 a 0 SIN(12 1 100)", True),
        ("B1 a 0 v=12+cos(628*time)", True),
        ("V1 a 0 pulse(0 1 0 1u 1u 1m 2m)", True),
        ("V1 a 0 pulse(0 1 0 1u 1u 1u 4u)", True),
        ("V1 a 0 pulse(0 1 0 1u 1u 1u 5u)", False),
        ("V1 a 0 pulse(0 1 0 1u 1u 1u {dt})", False),
        ("I1 a 0 pulse(0 1 2m 1f 1f 3m 0)", False),
        ("B1 0 speed i=sin(v(angle))", False),
    ],
)
def test_a_source_that_would_shake_the_samples_is_recognised(card, repeats):
    assert repeats_out_of_step(card, 1e-5) == repeats


def test_a_limit_cycle_within_the_steady_error_is_not_solved():
    """At four times the model's gain the move swings between its limits, and the position by 1.4 % of its range."""
    model = {"A": [[0, 1, 0], [0, -5, 5], [0, 0, -5]], "B": [0, 0, 5], "Q": [100, 0, 0], "R": 0.01, "x0": [1, 0, 0]}
    tracked = {"H": [1, 0, 0], "setpoint": 0, "sensors": [1, 0, 0], "ranges": {"x0": [[-10, -9, -9], [10, 9, 9]]}}
    problem = MPC(**CART | model | tracked, observer_time=0.2)
    stable, cycling = (neurospice.simulate(problem, engine="ode", plant={"B": [0, 0, push]}) for push in (10, 20))
    assert (stable.status, cycling.status) == ("solved", "not_settled")
    assert "u_1 keeps swinging by 2" in cycling.message
    shares = {name: figure["share"] for name, figure in cycling.closed_loop["figures"].items()}
    assert shares["steady_error"] < 1 < shares["recovery_time"]


def test_a_limit_that_needs_foresight_gets_a_solver():
    problem = MPC(**CART | {"x0": [-2.5, 0], "Q": [1, 0], "horizon": 20}, C=[1, 0], y_upper=0.01, safe_move=0)
    result = neurospice.simulate(problem, engine="ode")
    assert result.status == "solved"
    assert result.closed_loop["steps"] > 1


def test_a_limit_on_the_change_of_the_move_is_one_on_its_slope():
    result = neurospice.simulate(MPC(**CART, du_lower=-0.2, du_upper=0.2, safe_move=0), engine="ode", closed_loop=150)
    assert result.status == "solved"
    assert np.abs(np.diff(result.closed_loop["u"][:, 0])).max() == pytest.approx(0.2, rel=0.02)


def test_a_discrete_model_gives_the_same_controller():
    given = motor(observer_time=4e-3)
    discrete = motor(A=given.A, B=given.B, continuous=False, observer_time=4e-3)
    loops = [neurospice.simulate(each, engine="ode", closed_loop=100).closed_loop["x"] for each in (given, discrete)]
    assert loops[1] == pytest.approx(loops[0], abs=0.01)


def test_the_pwm_pin_drives_a_plant_whose_node_is_named_for_it(tmp_path):
    plant = tmp_path / "heater.cir"
    plant.write_text(".subckt heater pwm t\nB1 0 t i=(1.2*v(pwm)-v(t))\nC1 t 0 1 ic=0\n.ends\n")
    keys = {"Q": 1, "R": 0.1, "horizon": 3, "u_lower": 0, "u_upper": 1, "setpoint": 0.6, "ranges": {"x0": [0, 1]}}
    problem = MPC([[-1]], [[1]], continuous=True, dt=0.05, pwm=20, offset_free=True, **keys)
    result = neurospice.simulate(problem, closed_loop=160, plant=plant)
    late = result.states["x"][result.time > 7.5, 0]
    assert result.status == "solved"
    assert np.ptp(late) == pytest.approx(0.6 * 0.05 / 2, rel=0.15)  # the ripple of a duty of a half


def test_the_picture_has_the_users_names_the_set_point_the_limits_and_the_estimates(tmp_path):
    names = {"state_names": ["place [m]", "speed $^{ (m/s)"], "names": ["force (N)"], "observer_time": 0.4}
    problem = MPC(**CART, sensors=[1, 0], H=[1, 0], setpoint=0.5, offset_free=True, **names)
    result = neurospice.simulate(problem, engine="ode", closed_loop=200)
    panels = {
        axes.get_ylabel(): {line.get_label().split(",")[0]: line.get_ydata()[-1] for line in axes.lines}
        for axes in result.plot(tmp_path / "loop.png").axes
    }
    assert panels["place\n(m)"] == pytest.approx({"plant": 0.5, "set point": 0.5}, abs=1e-3)
    assert [list(own) for own in panels.values()][1:] == [["plant", "estimate"], ["estimate"], ["circuit", "limit"]]
    assert list(panels)[2:] == ["load on speed \\$^{\n(m/s per s)", "force\n(N)"]
    assert " m;" in result.message
    assert "load on speed $^{ in 400 ms" in str(result)
    assert "steady error" in result._repr_html_()


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_the_keys_survive_writing_and_reading(tmp_path, suffix):
    keys = {"mismatch": 0.2, "safe_move": 0.1, "pwm": 2e4, "observer_time": [1e-3, 2e-3], "steady_error": 1}
    keys |= {"max_violation": 0.05, "max_overshoot": 0.1, "recovery_time": 0.3, "sensors": [[2, 0], [0, 1]]}
    neurospice.write(motor(**keys, state_names=["i (A)", "speed"]), tmp_path / f"motor{suffix}")
    back = neurospice.read(tmp_path / f"motor{suffix}")
    assert (back.offset_free, back.state_names) == (True, ("i (A)", "speed"))
    assert all(np.allclose(getattr(back, key), value) for key, value in keys.items())
    assert not MPC(**MOTOR, offset_free=False).is_whole


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda: MPC(**CART, sensors=[0, 1]), r"unobservable.*sensor for state 1"),
        (lambda: motor(sensors=[0, 1]), r"limit on output 1.*sensor for state 1"),
        (lambda: motor(sensors=[1, 0]), r"set point.*sensor for state 2"),
        (lambda: motor(sensors=[[1, 0], [2, 0]]), "follows from the others"),
        (lambda: motor(sensors=[[1, 0, 0]]), "2 columns"),
        (lambda: motor(sensors=[0, 1], state_names=["current", "speed"]), "sensor for state 1, current"),
        (lambda: motor(state_names="ab"), "list of 2 labels"),
        (lambda: motor(safe_move=1), "outside u_lower"),
        (lambda: motor(mismatch=20), "a share"),
        (lambda: motor(pwm=100), "longer than dt"),
        (lambda: motor(observer_time=[1, 2, 3]), "one for each of"),
        (lambda: MPC(**CART, max_violation=0.1), "no effect"),
        (lambda: MPC([[0]], [[1]], dt=1, Q=1, R=1, horizon=2, x0=1, safe_move=0), "continuous time"),
    ],
)
def test_what_cannot_work_is_refused_with_its_remedy(problem, words):
    with pytest.raises(InputError, match=words):
        neurospice.compile(problem())

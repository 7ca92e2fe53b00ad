"""A whole controller on a board: its sign-off, its yield and its margins."""

import json

import numpy as np
import pytest

import neurospice
from neurospice import MPC, InputError
from neurospice.analysis.loop_margins import LinearLoop
from neurospice.analysis.loop_run import run_whole
from neurospice.circuits.controller import Controller

ONE_SUPPLY = {"supply": "0..3.3", "opamp": "TLV9004"}
WEAK = ".subckt heater u t params: x0_1=0\nB1 0 t i=100*({gain}*v(u)-v(t))-10\nC1 t 0 1 ic={{x0_1}}\n.ends\n"


def heater(**keys):
    model = {"continuous": True, "dt": 1e-3, "Q": 1, "R": 0.1, "horizon": 3, "u_lower": 0, "u_upper": 1}
    goal = {"setpoint": 0.5, "offset_free": True, "ranges": {"x0": [0, 1], "setpoint": [0.5, 0.5]}}
    return MPC([[-100]], [[100]], **model | goal | keys)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    (folder / "weak.cir").write_text(WEAK.format(gain=0.9))
    plants = [folder / "weak.cir", {"B": [[130]], "load": [20]}]
    return neurospice.build(heater(mismatch=0.1), folder / "board", plant=plants, **ONE_SUPPLY), folder / "board"


def test_build_signs_off_the_loop_on_every_plant(built):
    build, folder = built
    interface = json.loads((folder / "interface.json").read_text())
    labels = " ".join(plant["plant"] for plant in interface["loop"]["plants"])
    assert (build.status, interface["status"]) == ("solved", "solved")
    assert interface["yield"] == build.yield_ >= 0.95
    assert all(words in labels for words in ("weak.cir", "other matrices", "the model"))
    assert interface["loop"]["figures"]["steady_error"]["allowed"] == [0.0025]
    assert interface["loop"]["proved_mismatch"] > 0.1
    assert {"x0", "setpoint", "u"} <= {pin["signal"] for pin in interface["pins"]}
    assert "phase margin" in (folder / "datasheet.md").read_text()
    assert "closed loop" in build.plot(folder / "loop.svg").get_suptitle()
    count = f"{build.c_code['operations']['total']} operations"
    assert build.c_code["meets"] and all(
        count in (folder / name).read_text() for name in ("datasheet.md", "controller.c")
    )


def test_a_plant_that_the_board_cannot_hold_fails_the_build(tmp_path):
    (tmp_path / "weak.cir").write_text(WEAK.format(gain=0.5))
    build = neurospice.build(heater(), tmp_path / "board", plant=tmp_path / "weak.cir", **ONE_SUPPLY)
    assert (build.status, build.exit_code, build.yield_) == ("inaccurate", 1, 0)
    assert "weak.cir" in build.message
    assert "Do not build" in (tmp_path / "board" / "datasheet.md").read_text()


def test_a_board_that_a_solver_would_spoil_gets_a_law_without_one():
    plant = {"A": [[-1000, -10], [1000, -0.5]], "B": [[6000], [0]], "continuous": True, "dt": 5e-4}
    limits = {"u_lower": -0.95, "u_upper": 0.95, "du_lower": -0.2, "du_upper": 0.2, "y_lower": -3, "y_upper": 3}
    goal = {"Q": [0.01, 0.01], "R": 0.1, "horizon": 4, "C": [[1, 0]], "H": [[0, 1]], "setpoint": 200}
    ranges = {"x0": [[-4, -50], [4, 400]], "setpoint": [0, 350]}
    motor = MPC(**plant, **limits, **goal, offset_free=True, observer_time=4e-3, ranges=ranges)
    assert neurospice.compile(motor).tuned.controller.steps
    assert not neurospice.compile(motor, level="opamp", **ONE_SUPPLY).tuned.controller.steps


def test_drawn_boards_have_the_same_steady_errors_in_both_engines():
    circuit = neurospice.compile(heater(steady_error=8e-4), level="opamp", **ONE_SUPPLY)
    fast, slow = (neurospice.tolerance(circuit, runs=6, engine=engine) for engine in ("ode", "ngspice"))
    assert np.ptp(fast.errors) > 0.3
    assert fast.errors == pytest.approx(slow.errors, abs=0.1)
    assert 0.1 < neurospice.tolerance(circuit, runs=60, engine="ode").yield_ < 0.95
    assert neurospice.tolerance(circuit, runs=6, engine="ngspice", jobs=2).errors.tolist() == slow.errors.tolist()
    with pytest.raises(InputError, match="jobs"):
        neurospice.tolerance(circuit, runs=6, jobs=0)
    assert fast.sensitivity is None and fast.settling_time is None
    in_corners = neurospice.tolerance(circuit, runs=6, engine="ode", temperature_range=(-40, 85))
    assert "in every corner" in in_corners.message
    assert ".options temp=" in in_corners.worst_deck() and ".options temp=" not in fast.worst_deck()


def test_a_board_is_studied_as_it_is_on_a_plant_that_only_ngspice_can_run(tmp_path):
    """Its load step leaves it no linear stand-in, yet the boards that ngspice did not run must differ on it too."""
    (tmp_path / "stepped.cir").write_text(WEAK.format(gain="(time>0.1 ? 0.8 : 1)"))
    circuit = neurospice.compile(heater(), level="opamp", **ONE_SUPPLY)
    study = neurospice.tolerance(circuit, runs=20, checks=1, plant=tmp_path / "stepped.cir").loop_study
    assert study.population.circuit is circuit.compiled.circuit
    assert study.nominal[-1].bench.seconds > 0.1
    assert len(study.checked) == 1
    assert np.ptp(np.sort(study.drawn[:, -1, 0])[:-1]) > 0.1


def test_a_pwm_pin_is_tried_on_the_model_unless_that_takes_too_many_periods():
    slow, fast = (neurospice.compile(heater(pwm=hertz, observer_time=4e-3)) for hertz in (2e3, 1e6))
    assert [each.tuned.benches[-1].switches(each.controller) for each in (slow, fast)] == [True, False]
    tuned = slow.tuned
    run = run_whole(tuned.design, tuned.specification, slow.compiled.circuit, tuned.benches[-1], "ngspice")
    late = run.trace.x[run.trace.seconds.searchsorted(0.05) : run.trace.seconds.searchsorted(0.055)]
    assert np.ptp(late) == pytest.approx(100 * 0.25 / 2e3, rel=0.15)  # the ripple of a duty of a half
    assert run.status == "solved"


def test_margins_of_a_loop_whose_own_are_known():
    """An integrator behind two lags of 1 s, with a gain of 0.5: it oscillates at a gain of 2."""
    controller = Controller(MPC([[0]], [[1]], continuous=True, dt=0.1, Q=1, R=1, horizon=2, x0=1, safe_move=0))
    rates = np.array([[0, 0, -0.5], [1, -1, 0], [0, 1, -1]])
    loop = LinearLoop(controller, controller.model, rates, rates[:1])
    crossover = max(np.roots([1, 0, 1, -0.5]).real)
    phase = np.pi / 2 - 2 * np.arctan(crossover)
    assert loop.margins() == pytest.approx((np.degrees(phase), phase / crossover, 4, np.inf), rel=0.025)
    omegas = 1j * np.linspace(0, 3, 3000)
    peak = np.abs(0.5 / (omegas * (omegas + 1) ** 2 + 0.5)).max()
    assert 0.95 / peak < loop.proved_mismatch() <= 1 / peak
    assert LinearLoop(controller, controller.model, rates * [[5], [1], [1]], 5 * rates[:1]).proved_mismatch() == 0


def test_only_a_whole_controller_is_built_for_a_plant(tmp_path):
    with pytest.raises(InputError, match="only a whole controller"):
        neurospice.build(heater(offset_free=False), tmp_path, plant={"B": [[90]]})

"""`build --like`: a changed problem on the copper that exists."""

import csv
import re
import shutil
from dataclasses import replace
from math import inf

import numpy as np
import pytest

import neurospice
from neurospice.compiler.controller import Tuner
from neurospice.compiler.controller_board import _Form, signal_ranges
from neurospice.compiler.layout import LoopRecipe
from neurospice.compiler.refit_bands import Levels
from neurospice.compiler.retune import retuned_controller
from neurospice.compiler.targets import compile_board
from neurospice.interface import design_for
from neurospice.netlist_gen.opamp.impedances import Rounding
from neurospice.netlist_gen.opamp.options import Options
from neurospice.netlist_gen.opamp.pads import opened, restuffed, weights_of
from neurospice.netlist_gen.pcb.layout import lay_out
from neurospice.reports.board_folder import BOARD_FILE
from neurospice.reports.stored_board import read_board, read_layout, read_recipe, stored_board
from neurospice.retuning import recipe_of, retune
from neurospice.sim.rest import states_at_rest

SUPPLY = "0..3.3"


def controller(**changes):
    data = {
        "A": [[0.9, 0.2], [0, 0.8]],
        "B": [[0.1], [0.5]],
        "Q": [1, 0.5],
        "R": 1,
        "horizon": 2,
        "dt": 1e-3,
        "x0": [0.5, 0],
    }
    limits = {"u_lower": -0.6, "u_upper": 0.5, "ranges": {"x0": [[-2, -2], [2, 2]]}}
    return neurospice.MPC(**data | limits | changes)


def resistors(folder):
    cards = re.findall(r"^(R\d+) (\S+) (\S+) (\S+)$", (folder / "solver.lib").read_text(), re.MULTILINE)
    return {name: (one, other, ohms) for name, one, other, ohms in cards}


def wiring(folder):
    return (folder / "board.net").read_text().partition("(nets")[2]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    old, new = (tmp_path_factory.mktemp(name) for name in ("old", "new"))
    neurospice.build(controller(), old, supply=SUPPLY, opamp="TLV9064")
    return old, new, neurospice.build(controller(R=1.2, u_upper=0.6), new, like=old)


def test_a_changed_weight_and_limit_are_signed_off_on_the_same_wiring(built):
    old, new, retuned = built
    assert (retuned.status, retuned.worst_case["method"]) == ("solved", "exact") and retuned.yield_ >= 0.95
    assert wiring(old) and wiring(old) == wiring(new)
    # The rails are the bounds, so the output's scale has to follow a limit. The inputs keep theirs.
    before, after = (read_board(folder).board for folder in (old, new))
    assert [pin.signal for pin in after.pins if pin not in before.pins] == ["u"]
    assert after.bank("output", "u")[0].highest == pytest.approx(0.6, abs=0.01)
    assert any("u_out_1 now has" in warning for warning in retuned.warnings)


def test_the_rework_is_all_that_differs(built):
    old, new, retuned = built
    before, after = resistors(old), resistors(new)
    rows = list(csv.DictReader((new / "rework.csv").read_text().splitlines()))
    changed = {name for name in before | after if before.get(name) != after.get(name)}
    assert rows == retuned.rework and changed <= {row["reference"] for row in rows}
    assert 0 < len(rows) < len(before) / 2
    for row in rows:
        action = {(True, True): "replace", (False, True): "fit", (True, False): "remove"}
        assert row["action"] == action[row["reference"] in before, row["reference"] in after]


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"C": [[0, 1]], "y_upper": [0.9], "y_lower": [-0.9], "soft": True}, {}, "copper lacks"),
        ({"setpoint": [0], "H": [[1, 0]]}, {}, "needs 1 input pins for setpoint, and the board has 0"),
        ({}, {"supply": "0..5"}, "built with supply at .*changes only resistors"),
        ({}, {"pcb": True}, "no layout to keep"),
    ],
)
def test_what_does_not_fit_is_named_and_nothing_is_written(built, tmp_path, changes, settings, message):
    with pytest.raises(neurospice.InputError, match=message):
        neurospice.build(controller(**changes), tmp_path / "new", like=built[0], **settings)
    assert not (tmp_path / "new").exists()


def test_the_record_of_the_board_is_not_overwritten(built):
    with pytest.raises(neurospice.InputError, match="only record of the board"):
        neurospice.build(controller(R=1.2), built[0] / ".." / built[0].name, like=built[0])


def refitted(folder, old, new, net=None, tol=None, **settings):
    """The board before, and the circuit after, with no sign-off."""
    settings = {"default_range": 0.1, **settings}
    compiled = compile_board(design_for([old], net, "opamp", settings, tol))
    board, recipe = compiled.circuit.board, recipe_of(compiled.design, [old], settings, tol)
    (folder / "board.json").write_text(stored_board(board, None, recipe))
    return board, retune(folder, [new], None, {}, None, lambda _: None, pcb=False, plant=None).compiled.circuit


def at_rest(circuit, **inputs):
    system = circuit.behavioural_model().system
    points = {pins.name: np.array(inputs.get(pins.name, []), dtype=float, ndmin=2) for pins in system.pins}
    return system.outputs[0].value.evaluate(system.signals(states_at_rest(system, points)))[0]


def test_a_wider_range_gets_other_volts_on_its_pin_alone(tmp_path):
    before, after = refitted(tmp_path, controller(), controller(ranges={"x0": [[-2.6, -2], [2.6, 2]]}))
    (wider, same), (note,) = after.board.bank("input", "x0"), after.notes
    assert wider.holds(-2.6, 2.6) and same in before.pins and "x0_1 now has" in note
    unconstrained = -np.linalg.solve(controller().condensed.H, controller().condensed.F)[0] @ [2.6, -1.5]
    assert -0.6 < unconstrained < 0.5 and at_rest(after, x0=[2.6, -1.5]) == pytest.approx(unconstrained, abs=0.005)


def test_a_qp_with_a_held_bound_takes_another_matrix(tmp_path):
    def qp(first):
        return neurospice.QP(Q=[[first, 0.5], [0.5, 1]], p=[-2, -1], C=[[1, 1]], d=[1], lower=0)

    before, after = refitted(tmp_path, qp(2), qp(2.4))
    assert 0 < sum(part not in before.parts for part in after.board.parts) <= 6
    assert at_rest(after, p=[-2, -1], d=[1], lower=[0, 0]) == pytest.approx([0.625, 0.375], abs=0.005)


def test_a_constant_can_change_its_sign_on_a_spare_pad(tmp_path):
    def motor(amps):
        plant = {"A": [[-1000, -10], [1000, -0.5]], "B": [[6000], [0]], "continuous": True, "dt": 5e-4}
        limits = {"u_lower": -0.95, "u_upper": 0.95, "C": [[1, 0]], "y_lower": [-3], "y_upper": [amps]}
        goal = {"H": [[0, 1]], "setpoint": [200], "ranges": {"x0": [[-3.5, -50], [3.5, 400]], "setpoint": [0, 350]}}
        return neurospice.MPC(**plant, **limits, **goal, Q=0.01, R=0.1, horizon=8)

    before, after = refitted(tmp_path, motor(3), motor(2.4), "mpc-dual", 0.02, supply=SUPPLY, opamp="OPA4325")
    assert {part.name for part in before.unfitted if part.role == "input"} & after.board.named.keys()
    next_amps = motor(2.4).A[0] @ [2, 50] + motor(2.4).B[0] @ at_rest(after, x0=[2, 50], setpoint=[300])
    assert next_amps == pytest.approx(2.4, abs=0.03)


def test_a_whole_controller_takes_a_higher_duty_on_one_supply():
    def design(most):
        plant = {"A": [[-100]], "B": [[200]], "continuous": True, "dt": 1e-3, "Q": 1, "R": 0.1, "horizon": 2}
        wiring = {"offset_free": True, "safe_move": 0, "pwm": 2e4, "u_lower": 0, "u_upper": most}
        problem = neurospice.MPC(**plant, **wiring, setpoint=[0.8], ranges={"x0": [0, 2], "setpoint": [0.5, 1]})
        return design_for([problem], None, "opamp", {"supply": SUPPLY, "opamp": "TLV9064"}, None)

    tuned = Tuner(design(0.8)).best()
    before = _Form.of(tuned, signal_ranges(tuned), "").board(Rounding(0.002)).board
    recipe = LoopRecipe(0, tuple(tuned.controller.observer_times), 2e4, [1.0] * 4)
    after = retuned_controller(before, design(0.96), [], recipe, is_same=False).circuit.board
    # The rail is the bound, so only the divider in front of the comparator can make that a higher duty.
    shares = []
    for board in (before, after):
        siemens = {p.nets["1"]: 1 / p.value for p in board.parts if p.nets.get("2") == "pwm_out_1_level"}
        shares.append(siemens[board.bank("output", "pwm")[0].duty.source] / sum(siemens.values()))
    assert shares[1] / shares[0] == pytest.approx(1.2, rel=0.02)
    duty = after.bank("output", "pwm")[0].duty
    assert (duty.offset, duty.offset + duty.gain) == pytest.approx((0, 0.96), abs=0.02)


def test_a_weight_that_was_taken_off_can_be_put_back(built):
    board = read_board(built[0]).board
    weight = next(weight for weight in weights_of(board) if not weight.is_needed)
    without = restuffed(board, dict.fromkeys(weight.pads, inf), Options())
    assert not set(weight.pads) & without.named.keys()
    assert any(set(weight.pads) <= set(each.pads) for each in weights_of(opened(without)))
    again = restuffed(without, {pad: board.named[pad].value for pad in weight.pads}, Options())
    cell = board.named[weight.pads[0]].signal
    assert dict(again.feed_gains[cell]) == pytest.approx(dict(board.feed_gains[cell]))


def test_the_fit_sees_the_board_as_its_equations_do():
    circuit = neurospice.compile(controller(), level="opamp").compiled.circuit
    system = circuit.behavioural_model().system
    random = np.random.default_rng(0)
    points = {bank.name: random.uniform(-2, 2, (50, bank.size)) for bank in (*system.pins, *system.states)}
    expected = system.outputs[0].value.evaluate(system.signals(points))[:, 0]
    assert Levels(opened(circuit.board), circuit.system, points).outputs[0] == pytest.approx(expected)


def test_the_same_problem_gets_the_very_same_copper_and_no_rework(kicad, cli, built, tmp_path, monkeypatch):
    monkeypatch.setattr("neurospice.reports.board_folder.CommonFiles._checked", lambda *_, **__: None)
    old = shutil.copytree(built[0], tmp_path / "old")
    board = read_board(old).board
    layout = lay_out(board, ["test"])
    recipe = read_recipe(old)
    (old / "board.json").write_text(stored_board(replace(board, copper=layout.copper), layout, recipe))
    stored = read_layout(old)
    assert stored.stackup is layout.stackup and replace(stored, plan=None) == replace(layout, plan=None)
    assert [(part, part.pads) for part in stored.plan.parts] == [(part, part.pads) for part in layout.plan.parts]
    neurospice.write(controller(), tmp_path / "same.toml")
    cli("build", tmp_path / "same.toml", "--like", old, "--set", f"supply={SUPPLY}", "--out", tmp_path / "new")
    assert len((tmp_path / "new" / "rework.csv").read_text().splitlines()) == 1
    assert read_layout(tmp_path / "new").tracks == layout.tracks
    assert (tmp_path / "new" / BOARD_FILE).read_text().count("(segment") == len(layout.tracks)
    assert "Cstray" in (tmp_path / "new" / "solver.lib").read_text()

"""`build --like`: a changed problem on the copper that exists."""

import csv
import re
import shutil
from dataclasses import replace
from math import inf

import numpy as np
import pytest

import neurospice
from neurospice.compiler.refit import Levels
from neurospice.netlist_gen.opamp.options import Options
from neurospice.netlist_gen.opamp.pads import opened, restuffed, weights_of
from neurospice.netlist_gen.pcb.layout import lay_out
from neurospice.reports.board_folder import BOARD_FILE
from neurospice.reports.stored_board import read_board, read_layout, read_recipe, stored_board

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

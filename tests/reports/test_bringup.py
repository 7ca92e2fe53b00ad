"""A built board's vectors and their verdicts. All readings come from ngspice, with faults put into its deck."""

import json
import runpy
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import neurospice
from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.plan import make_plan
from neurospice.compiler.controller_board import signal_ranges
from neurospice.frontends.files.source import InputWarning
from neurospice.netlist_gen.opamp.impedances import Rounding
from neurospice.netlist_gen.opamp.lowering import lower
from neurospice.netlist_gen.opamp.options import read_options
from neurospice.netlist_gen.opamp.passes.assemble import assemble
from neurospice.netlist_gen.opamp.spice import library
from neurospice.reports.stored_board import read_board

PLANT = {"A": [[-1e4]], "B": [[1e4]], "continuous": True, "dt": 2e-5, "Q": 1, "R": 1, "horizon": 3, "setpoint": 0.5}
PLANT |= {"u_lower": 0, "u_upper": 1, "offset_free": True, "ranges": {"x0": [-1, 1], "setpoint": [0, 1]}}


@pytest.fixture(scope="module")
def script(root):
    return SimpleNamespace(**runpy.run_path(str(root / "benchmarks" / "bringup.py")))


@pytest.fixture(scope="module")
def buck(script, example, tmp_path_factory):
    folder = tmp_path_factory.mktemp("buck")
    neurospice.build(example("buck"), folder)
    return script.Bench(folder)


@pytest.fixture(scope="module")
def controller(script, tmp_path_factory):
    folder = tmp_path_factory.mktemp("controller")
    neurospice.build(neurospice.MPC(**PLANT), folder, supply="0..3.3", opamp="TLV9064")
    return script.Bench(folder)


@pytest.fixture(scope="module")
def good(buck):
    return buck.read(buck.drawn(1), 1)[0]


@pytest.fixture(scope="module")
def bad(script, buck):
    """The first rectifier's feedback is 5 % high."""
    cell = next(cell for cell in buck.board.cells if cell.cuts_off)
    part = buck.board.named[cell.feedback[0]]
    fault = script.Fault(part.name, "wrong", f"{part.name} {' '.join(part.nets.values())} {1.05 * part.value}")
    return SimpleNamespace(cell=cell, part=part, readings=buck.read(script.with_fault(buck.drawn(1), fault), 1)[0])


def test_the_stored_board_is_the_one_in_the_library(built):
    for name in ("qp", "square"):
        folder = built(name).folder
        assert library(read_board(folder).board, []).partition(".subckt")[2] in (folder / "solver.lib").read_text()


def test_ngspice_gives_the_expected_volts(script, buck, controller, built):
    for bench in (buck, controller, script.Bench(built("qp").folder), script.Bench(built("square").folder)):
        expected = np.loadtxt(bench.folder / "bringup.csv", delimiter=",", skiprows=1, ndmin=2)
        assert bench.volts(bench.drawn(0), bench.vectors) == pytest.approx(expected[:, -len(bench.points) :], abs=3e-3)
        pads = {point["net"] for point in bench.interface["test_points"] if point["name"] in bench.points}
        assert pads >= bench.board.drivers.keys()


def test_good_boards_keep_to_the_printed_limits_and_pass(buck, controller):
    for bench in (buck, controller):
        plan, first = json.loads((bench.folder / "bringup.json").read_text())["plan"], bench.first
        assert f"±{plan['limits'][0][0]:g}" in (bench.folder / "bringup.md").read_text(encoding="utf-8")
        for number in (1, 2, 3):
            readings = bench.read(bench.drawn(number), number)[0]
            assert np.all(np.abs(readings - plan["expected"]) <= plan["limits"])
            assert bench.judged(readings).status == bench.judged(readings, first).status == "passed"
    assert buck.first.sum() <= 20 and not buck.first[:, 1:].any()
    assert controller.first[:, 1:].any()


def test_any_cells_may_be_empty_on_a_board_with_loops(script, built):
    bench = script.Bench(built("qp").folder)
    readings, random = bench.read(bench.drawn(1), 1)[0], np.random.default_rng(0)
    for share in (0.2, 0.5, 0.8):
        assert bench.judged(readings, bench.first | (random.random(readings.shape) < share)).status == "passed"


def test_a_faulty_part_of_each_kind_is_among_the_first_suspects(script, buck, controller):
    for bench, count in ((buck, 12), (controller, 6)):
        found = [(fault, bench.judged(readings).suspects) for fault, readings in script.faulty(bench, count)]
        assert [fault for fault, suspects in found if fault.part.rstrip("ABCD") not in suspects[:3]] == []
        assert {fault.kind for fault, _ in found} >= {"wrong", "open", "short", "dead"}


def test_the_corrections_lessen_the_worst_error_in_ngspice(script, buck, example):
    exact, figures = script.exact_moves(example("buck")), []
    for number in (1, 2, 3):
        found = buck.judged(buck.read(buck.drawn(number), number)[0], buck.first, trims=True)
        figures.append(
            [found.worst_case["error"], *script.worst_errors(buck, buck.drawn(number), found.corrections, exact)]
        )
    guess, before, after = np.transpose(figures)
    assert guess == pytest.approx(before, abs=2e-3) and after.sum() < 0.75 * before.sum()


def test_the_readings_that_are_asked_for_lead_to_the_part(buck, bad):
    found, rounds = buck.followed(bad.readings)
    assert (found.status, found.cell, found.suspects[0]) == ("failed", bad.cell.output, bad.part.name)
    assert rounds <= 5 and found.readings <= 45


@pytest.fixture(scope="module")
def winners(script, tmp_path_factory):
    """Its outputs have a gain of 60, so the noise on the inputs moves each by 100 mV."""
    folder = tmp_path_factory.mktemp("winners")
    problem = neurospice.KWTA(s=[0.3, 0.9, 0.1], k=1, ranges={"s": [0, 1]})
    neurospice.build(
        problem, folder, "kwta-comparator", supply="0..3.3", opamp="TLV9064", constant="k", resolution=0.02
    )
    return script.Bench(folder)


def test_the_vectors_take_cells_of_high_gain_off_their_rails(winners):
    volts = winners.volts(winners.drawn(0), winners.vectors)[:, winners.is_output]
    assert np.sum((volts > 0.2) & (volts < 3.1), axis=0).min() >= 6


def test_a_fault_that_shows_only_in_the_sum_of_noisy_outputs_is_found(script, winners):
    state = next(cell for cell in winners.board.cells if cell.is_state)
    parts = (part for part in winners.board.parts if part.kind == "resistor" and part.signal == state.output)
    part = next(part for part in parts if set(part.nets.values()) & (winners.board.drivers.keys() - {state.output}))
    fault = script.Fault(part.name, "wrong", f"{part.name} {' '.join(part.nets.values())} {1.024 * part.value}")
    found, _ = winners.followed(winners.read(script.with_fault(winners.drawn(1), fault), 1)[0])
    assert (found.status, found.suspects[0]) == ("failed", part.name)
    assert winners.judged(winners.read(winners.drawn(1), 1)[0], winners.first).status == "passed"


def test_expected_volts_that_were_left_in_the_table_are_no_readings(buck, good, bad, tmp_path):
    expected = np.loadtxt(buck.folder / "bringup.csv", delimiter=",", skiprows=1)[:, -len(buck.points) :]
    for readings, status in ((good, "passed"), (bad.readings, "failed")):
        found = buck.judged(np.where(buck.first, readings, expected))
        assert (found.status, found.readings, found.cell) == (status, 20, None) and "left out" in found.warnings[0]


def test_the_command_names_the_part_and_its_value_and_marks_it(cli, buck, bad, tmp_path):
    folder = shutil.copytree(buck.folder, tmp_path / "board")
    (tmp_path / "readings.csv").write_text(buck.table(bad.readings))
    done = cli("bringup", folder, "--readings", tmp_path / "readings.csv", "--json")
    found = json.loads(done.out)
    assert (done.code, found["status"], found["suspects"][0]) == (1, "failed", bad.part.name)
    assert found["faults"][0]["description"].startswith(f"about {1.05 * bad.part.value / 1e3:.2g}"[:7])
    assert (folder / "suspects.png").read_bytes().startswith(b"\x89PNG")


def test_missing_readings_are_asked_for(buck, good):
    taken = buck.first.copy()
    taken[[2, 5]] = False
    found = buck.judged(good, taken)
    assert (found.status, found.next) == ("incomplete", [{"vector": k, "point": "u_out_1"} for k in (3, 6)])


def test_one_slip_of_the_probe_is_pointed_out(buck, good):
    readings = good.copy()
    readings[4, 3] += 1.0
    assert "Only vector 5 disagrees" in buck.judged(readings).message


def test_inputs_that_were_not_quite_as_asked_count_as_they_were(script, buck):
    bench = script.Bench(buck.folder)
    bench.vectors[:, :2] *= 0.99
    readings = bench.read(bench.drawn(1), 1)[0]
    assert (bench.judged(readings).status, buck.judged(readings).status) == ("passed", "failed")


def test_a_meter_of_three_and_a_half_digits_passes_a_good_board(buck, good):
    assert buck.judged(np.where(np.abs(good) < 2, good, good.round(2))).status == "passed"


def lines(bench, readings, row):
    return [row(k, inputs, own[0]) for k, (inputs, own) in enumerate(zip(bench.vectors, readings, strict=True), 1)]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Vector,U out 1", lambda k, x, u: f"{k},{u}"),
        ("u_out_1", lambda k, x, u: f"{u}"),
        (
            "Board 7, read on Monday\n\nVector;U_OUT_1 [V];TP2;TP3;notes",
            lambda k, x, u: f"{k};{u:.3f};;-;ok".replace(".", ","),
        ),
        ("x0_2\tx0_1\tV(u_out_1)", lambda k, x, u: f"{x[1]} V\t{x[0]}V\t{1e3 * u:.0f} mV"),
        ("#,u_out_1,TP2,TP3,TP4\n,mV,V,V,V", lambda k, x, u: f"v{k},{1e3 * u:.0f}"),
        ("vector,u_out_1 (mV)", lambda k, x, u: f"{k},0\n{k},{1e3 * u:.0f}"),
    ],
)
def test_readings_as_people_keep_them(buck, good, tmp_path, header, row):
    (tmp_path / "readings.csv").write_text("\n".join([header, *lines(buck, good, row)]))
    found, plain = neurospice.bringup(buck.folder, tmp_path / "readings.csv"), buck.judged(good, buck.first)
    assert (found.status, found.readings) == ("passed", 20)
    assert found.resistors == pytest.approx(plain.resistors, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1,2", "no line names this board's pins"),
        ("vector,u_out_1", "no rows of readings"),
        ("vector,u_out_1\n1,OL", "line 2, column 'u_out_1' holds 'OL'"),
        ("vector,u_out_1\n99,1.0", "line 2 names vector 99"),
        ("vector,u_out_1\n1,3071", r"put \(mV\) after"),
        ("x0_1,u_out_1\n0.123,1.0", "line 2 has no volts for x0_2"),
        ("vector,TP2,ref\n1,10.0,10.0", "repeats an earlier one"),
    ],
)
def test_bad_readings_are_refused(buck, tmp_path, text, words):
    (tmp_path / "readings.csv").write_text(text)
    with pytest.raises(neurospice.InputError, match=words):
        neurospice.bringup(buck.folder, tmp_path / "readings.csv")


def test_what_is_no_reading_is_pointed_out(buck, tmp_path):
    assert "those of bringup.csv" in neurospice.bringup(buck.folder, buck.folder / "bringup.csv").warnings[0]
    (tmp_path / "readings.csv").write_text("vector,TP2,TP99\n1,10.001,3.2")
    with pytest.warns(InputWarning, match="'TP99' is no pin or test point"):
        assert neurospice.bringup(buck.folder, tmp_path / "readings.csv").status == "incomplete"


@pytest.mark.parametrize("name", ["board.json", "bringup.json"])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:-50], "damaged"),
        (lambda text: text.replace('"inputs":[', '"inputs":[7,'), "damaged"),
        (lambda text: text.replace('"version":1', '"version":2'), "Upgrade neurospice"),
        (None, "Give the folder that build wrote"),
    ],
)
def test_a_damaged_folder_is_refused(cli, buck, tmp_path, name, change, words):
    for each in ("board.json", "bringup.json"):
        if each != name or change:
            text = (buck.folder / each).read_text()
            (tmp_path / each).write_text(change(text) if each == name else text)
    done = cli("bringup", tmp_path)
    assert done.code == 2 and words in done.err


def test_a_clocked_board_is_tested_with_its_states_held(design, example):
    network = Network(design(example("inequalities"), "single-neuron", horizon=1).board)
    plan = make_plan(network, None, outputs_suffice=False)
    assert plan.holds_states(network) and plan.first[:, ~network.is_output].any()


@pytest.mark.parametrize("supply", ["0..3.3", 12])
def test_a_pwm_pin_is_expected_at_its_mean(supply):
    problem = neurospice.MPC(**PLANT | {"offset_free": False, "pwm": 5e4, "safe_move": 0})
    tuned = neurospice.compile(problem, level="opamp", supply=supply).tuned
    options = read_options(tuned.design)
    board = assemble(lower(tuned.design.system, signal_ranges(tuned), options), options, PLANT["dt"], Rounding(2e-3))
    network, (move, pwm) = Network(board), (board.bank("output", signal)[0] for signal in ("u", "pwm"))
    expected = make_plan(network, None, outputs_suffice=False).expected
    moves, means = (expected[:, network.outputs.index(pin.name)] for pin in (move, pwm))
    assert means / 3.3 == pytest.approx(moves / move.volts_per_unit + move.offset, abs=3e-3) and np.ptp(means) > 2

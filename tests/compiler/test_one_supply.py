"""Whole boards on one supply, in ngspice."""

from dataclasses import replace

import numpy as np
import pytest

import neurospice
from neurospice.analysis.run import run_case
from neurospice.analysis.settling import run_steps, settled_after
from neurospice.common.errors import InputError
from neurospice.compiler.pipeline import compile_design, own_case
from neurospice.compiler.ranges import case_at
from neurospice.interface import design_for
from neurospice.netlist_gen.opamp.limits import capacitive_loads
from neurospice.netlist_gen.target import Corner

ONE_SUPPLY = {"supply": "0..3.3", "opamp": "TLV9064", "buffered": "off", "default_range": 0}


def compiled(problem, net, **settings):
    return compile_design(design_for([neurospice.read(problem)], net, "opamp", ONE_SUPPLY | settings, 0.02))


@pytest.fixture(scope="module")
def buck(example):
    return compiled(example("buck"), "mpc-explicit")


@pytest.mark.parametrize(
    ("name", "net", "settings"),
    [
        ("qp", "qp", {}),  # its bounds are on pins
        ("qp", "qp-extended", {"constant": "lower", "supply": "0..5", "reset": "off"}),
        ("lp", "qp", {"supply": (0, 2.7)}),
        ("kwta", "kwta-comparator", {"resolution": 0.05}),
        ("inequalities", "gradient", {"pins": "b:0.5..3,x:3..0.5"}),
    ],
)
def test_a_net_solves_its_example_with_no_inverter_or_reference(example, name, net, settings):
    made = compiled(example(name), net, **settings)
    board, run = made.circuit.board, run_case(made.circuit, own_case(made), "ngspice")
    assert run.status == "solved"
    assert not made.circuit.signals_overload(run.trace.monitors)
    assert [pin.name for pin in board.pins if pin.kind == "power"] == ["vcc_in"]
    assert not any(part.kind in ("diode", "reference") and part.stage != "overload" for part in board.parts)


def test_a_clocked_net_solves_its_equations_and_ngspice_follows_them(example):
    circuit = neurospice.compile(example("least-squares"), "single-neuron", "opamp", supply="0..3.3")
    assert circuit.simulate("ode").status == "solved"
    assert circuit.simulate(horizon=0.3).waveform_error < 0.03


def test_a_buffer_at_the_end_of_its_range_is_not_blamed_for_an_error():
    problem = neurospice.QP(Q=[[3]], p=[-1], ranges={"p": [-1, 1]})
    made = compile_design(design_for([problem], "qp", "opamp", ONE_SUPPLY | {"buffered": "on"}, 1e-7))
    # As if it had many readers, which take its rail to within 2 % of the pin's range.
    cells = [replace(cell, peak_amps=6e-4) if cell.copies else cell for cell in made.circuit.board.cells]
    loaded = replace(made.circuit, board=replace(made.circuit.board, cells=tuple(cells)))
    assert run_case(loaded, own_case(made), "ngspice").status == "inaccurate"
    beyond = run_case(loaded, case_at(made.design, {**own_case(made).stimulus.point, "p": np.array([-1.2])}), "ngspice")
    assert beyond.status == "saturated" and "p_1_buf1" in beyond.verdict.message


def test_the_bucks_equations_agree_with_ngspice_where_it_rests(buck):
    assert buck.circuit.counts()["opamps"] == 4
    drawn = buck.circuit.variations().drawn(0, 1)
    for case in buck.range_analysis.cases[::4]:
        spice, model = (run_case(drawn, case, engine) for engine in ("ngspice", "ode"))
        assert spice.status == "solved"
        assert spice.trace.outputs["u"][-1] == pytest.approx(model.trace.outputs["u"][-1], abs=5e-4)


def test_preamplifiers_shorten_a_step_to_just_inside_a_bound(example):
    made = [compiled(example("buck"), "mpc-explicit", deadline=deadline) for deadline in (4e-6, 1.0)]
    assert made[0].tradeoff[0].meets and made[0].circuit.counts()["opamps"] > made[1].circuit.counts()["opamps"]
    seconds = []
    for each in made:
        start, end = (case_at(each.design, {"x0": np.array(x0)}) for x0 in ([3.0, 1.0], [0.0, 0.49]))
        (run,) = run_steps(each.circuit, [start, end], 15e-6)
        seconds.append(settled_after(run))
    assert seconds[0] < 2e-6 and seconds[1] > 4e-6


def test_pins_span_the_supply_and_follow_it(buck):
    for pin in (pin for pin in buck.circuit.board.pins if pin.kind == "analog"):
        volts = pin.volts_per_unit * (np.array([pin.lowest, pin.highest]) - pin.offset)
        assert volts == pytest.approx([0.0, 3.3], abs=0.02)
    assert buck.circuit.supply_at(Corner(0.9)) == "2.97 V"
    case = buck.range_analysis.cases[-1]
    usual, low = (run_case(buck.circuit.at(Corner(share)), case, "ngspice") for share in (1.0, 0.9))
    assert low.trace.outputs["u"][-1] == pytest.approx(usual.trace.outputs["u"][-1], abs=2e-3)


def test_an_infeasible_problem_raises_the_overload_pin():
    problem = neurospice.QP(Q=[[1.0]], p=[0.0], A=[[1.0], [-1.0]], b=[-1.0, 2.0])
    circuit = neurospice.compile(problem, level="opamp", **ONE_SUPPLY)
    result = circuit.simulate(inputs={"b": [-1.0, -1.0]})
    assert result.status == "infeasible"
    assert any("overload pin went high" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("nmf", {}, r"multiplies signals.*Set supply=15"),
        ("qp", {"supply": "0..12"}, r"from 0\.\.2\.7 to 0\.\.5\.5"),
        ("qp", {"supply": "-3..3"}, "one number for plus and minus"),
        ("qp", {"opamp": "TL072"}, "rail-to-rail"),
        ("qp", {"pins": "p:0..5"}, "within 0 and 3.3 V"),
        ("qp", {"scaling": "off"}, "Leave scaling on"),
    ],
)
def test_what_one_supply_cannot_do_is_refused_with_the_remedy(example, name, settings, message):
    with pytest.raises(InputError, match=message):
        design_for([neurospice.read(example(name))], None, "opamp", ONE_SUPPLY | settings)


def test_many_states_that_start_alike_overload_no_buffer():
    problem = neurospice.QP(np.eye(12) + 0.01, np.zeros(12), lower=-1, upper=1, ranges={"p": (-2, 2)})
    circuit = neurospice.compile(problem, "qp", "opamp", **ONE_SUPPLY, constant="lower,upper", reset="on")
    board = circuit.compiled.circuit.board
    assert sum(part.kind == "opamp" and part.stage == "reference" for part in board.parts) > 1
    assert max(capacitive_loads(board).values()) <= board.opamp.capacitive_load


def test_an_isolation_resistor_moves_no_bound():
    problem = neurospice.QP([[1, 0.3], [0.3, 1]], [-2, 0], lower=-1, upper=1, ranges={"p": (-2, 2)})
    settings = ONE_SUPPLY | {"opamp": "TLV9004", "constant": "lower,upper", "conditioning": "off"}
    plain = neurospice.compile(problem, "qp", "opamp", **settings).compiled.circuit.board
    tracks = {cell.output: 1e-9 for cell in plain.cells}
    circuit = neurospice.compile(problem, "qp", "opamp", **settings, tracks=tracks)
    assert any(cell.isolation_ohms for cell in circuit.compiled.circuit.board.cells)
    assert circuit.simulate().solution == pytest.approx([1, -0.3], abs=3e-3)


def test_a_variable_that_its_bounds_fix_still_has_its_pin():
    problem = neurospice.QP(Q=[[1, 0.2], [0.2, 1]], p=[1, -1.5], lower=[-2, -3], upper=[-2, 3])
    result = neurospice.simulate(problem, "qp", level="opamp", constant="lower,upper", **ONE_SUPPLY)
    assert result.status == "solved" and result.solution == pytest.approx([-2, 1.9], rel=0.01)

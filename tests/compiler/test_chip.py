"""The CMOS level from end to end: each kind of net in ngspice, a signed-off chip's files, and what is refused."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import neurospice
from neurospice.common.errors import InputError
from neurospice.compiler import chip_signoff
from neurospice.netlist_gen.target import DRIVER_SHARE, Corner

BOX = neurospice.QP(Q=[[1, -0.4], [-0.4, 1]], p=[0.3, -1.2], lower=-1, upper=1, ranges={"p": (-1.5, 1.5)})


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """In two corners of the sixteen, in a folder that held a board."""
    folder, found = tmp_path_factory.mktemp("chip"), []
    (folder / "bom.csv").write_text("")
    manifest = {"format": "neurospice manifest", "version": 1, "sha256": {"bom.csv": ""}}
    (folder / "neurospice-manifest.json").write_text(json.dumps(manifest))
    sign_off = chip_signoff.sign_off_chip
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOKY_MAX_CPU_COUNT", "1")
        patch.setattr(chip_signoff, "CORNERS", [Corner(0.95, -40.0, "sf"), Corner(1.05, 85.0, "ff")])
        patch.setattr(chip_signoff, "WORK", dict.fromkeys(chip_signoff.WORK, (0, 3)))
        patch.setattr("neurospice.building.sign_off_chip", lambda each: found.append(sign_off(each)) or found[0])
        build = neurospice.build(BOX, folder, level="cmos", constant="lower,upper", tol=0.006, draws=1)
    return build, folder, found[0]


def test_build_signs_a_chip_off(built):
    build, folder, _ = built
    assert (build.status, [corner["status"] for corner in build.corners]) == ("solved", ["solved"] * 3)
    assert build.yield_ >= 0.95 and build.untrimmed["yield"] < 0.8
    assert build.draws[0]["trimmed"] < min(0.006, build.draws[0]["untrimmed"])
    assert build.typical["settling_time"] < build.settling_time < 1e-6 and build.typical["energy"] < 1e-9
    assert 1e-4 < build.noise < 1e-3 and build.corners[1]["power"] < build.typical["power"] < build.power
    assert not (folder / "bom.csv").exists()
    sheet = (folder / "datasheet.md").read_text()
    assert all(words in sheet for words in ("mm2", "without trim", "no layout", "no pads", "| opamp_precise "))


def test_the_solver_is_made_of_the_processs_devices_alone(built):
    text = (built[1] / "solver.lib").read_text()
    own = text[text.index(".subckt bias") :]
    assert "Apache License" in text and ".include" not in text
    assert {card[0] for card in re.findall(r"^(?!Cwire_)[A-Za-z].*", own, re.MULTILINE)} == {"X"}


def test_the_deck_runs_alone(built, run_deck):
    assert run_deck((built[1] / "deck.cir").read_text()) == pytest.approx([0.1, 1.0], abs=0.003)


def test_a_user_can_trim_a_chip_from_its_files(built, run_deck):
    """On a bench of their own, with the foundry's mismatch."""
    interface = json.loads((built[1] / "interface.json").read_text())
    library = (built[1] / "solver.lib").read_text().replace(".param MC_MM_SWITCH=0", ".param MC_MM_SWITCH=1")
    trim, pins = interface["trim"], [pin["name"] for pin in interface["pins"]]

    def misreadings(codes):
        cards = [f"X1 {' '.join(pins)} solver", "Vdd vdd 0 1.8", ".options seed=5 method=gear"]
        for code, bits in zip(codes, trim["pins"].values(), strict=True):
            cards += [f"V{pin} {pin} 0 {1.8 * (code >> bit & 1)}" for bit, pin in enumerate(bits)]
        for pin in trim["apply"][0]:
            points = (f"{5 * k}.01u {row[pin]} {5 * k + 5}u {row[pin]}" for k, row in enumerate(trim["apply"]))
            cards.append(f"V{pin} {pin} 0 pwl({' '.join(points)})")
        reads = [(pin, 5 * k + 4.9) for k in range(len(trim["apply"])) for pin in trim["read"]]
        cards += [f".meas tran out{k} find v({pin}) at={at}u" for k, (pin, at) in enumerate(reads, 1)]
        cards += [f".tran 0.2u {5 * len(trim['apply'])}u", ".end"]
        return run_deck("* bench\n" + library + "\n".join(cards)) - np.ravel(trim["expected"])

    before = misreadings([trim["middle_code"]] * len(trim["pins"]))
    after = misreadings(np.round(trim["middle_code"] + trim["matrix"] @ before).astype(int))
    assert np.abs(after).max() < np.abs(before).max() / 2


def test_a_sign_off_fails_for_each_reason(built):
    signoff = built[2]
    typical, cold, _ = signoff.corners
    wrong = replace(signoff, corners=[typical, cold._replace(status="inaccurate", error=0.02)])
    assert next(wrong.faults) == (
        "inaccurate",
        "At sf, 1.71 V, -40 C the nominal chip is 0.02 off; the tolerance is 0.006.",
    )
    assert "Noise" in next(replace(signoff, noises=[np.full(2, 0.004)]).faults)[1]
    assert next(replace(signoff, draws=[chip_signoff.Draw(k, 0.1, 0.1) for k in range(3)]).faults)[0] == "mismatch"
    settings = signoff.design.settings
    hurried = replace(settings, specification=replace(settings.specification, deadline=1e-8))
    compiled = replace(signoff.compiled, design=replace(signoff.design, settings=hurried))
    assert next(replace(signoff, compiled=compiled).faults)[0] == "target_missed"


def test_a_low_yield_misses_the_target_though_none_was_stated(built, monkeypatch):
    signoff = built[2]
    assert not signoff.design.settings.specification.stated
    monkeypatch.setattr(type(signoff.study), "yield_", property(lambda study: 0.9))
    status, reason = next(replace(signoff, study=replace(signoff.study)).faults)
    assert status == "target_missed" and "The yield is 90.0%, and min_yield is 95.0%" in reason


@pytest.mark.parametrize(("settings", "share"), [({}, 1), ({"max_error": "2%"}, 2)])
def test_a_chip_for_one_input_is_timed_in_each_corner_and_judged_by_full_scale(tmp_path, monkeypatch, settings, share):
    """With max_error, the tolerance of 0.01 stands for the 2 %."""
    monkeypatch.setattr(chip_signoff, "CORNERS", [Corner(0.95, 85.0, "ss")])
    problem = neurospice.QP(Q=[[1]], p=[-0.5])
    build = neurospice.build(problem, tmp_path, level="cmos", default_range=0, draws=0, **settings)
    typical, slow = build.corners
    assert typical["settling_time"] < slow["settling_time"] < build.settling_time
    assert build.worst_case["error"] == pytest.approx(share * slow["error"])
    assert build.noise == pytest.approx(6e-4, rel=0.3)


def test_the_drivers_resistance_takes_no_more_than_its_share(built):
    """A resistance r before a pin's load R weakens its input by r / R, and x is the inverse of Q times that."""
    pins = [pin for pin in json.loads((built[1] / "interface.json").read_text())["pins"] if pin["signal"] == "p"]
    drops = np.array([pin["source_resistance"] / pin["load"] for pin in pins]) * 0.6  # the p that takes x to -1
    assert 0.3 < np.max(np.linalg.inv([[1, -0.4], [-0.4, 1]]) @ drops) / (DRIVER_SHARE * 0.006) < 1.05


def test_a_drawn_chip_is_the_same_in_both_engines():
    """With no trim its errors are large, so that agreeing on them means something."""
    chip = neurospice.compile(BOX, level="cmos", constant="lower,upper", trim=False, tol=0.05)
    study = neurospice.tolerance(chip, inputs={"p": [0.3, -0.2]}, runs=20, checks=2, jobs=1)
    assert study.status == "complete" and study.error["max"] > 0.005 and "20 chips" in study.message
    assert study.analysis.agreement.difference < 0.001
    with pytest.raises(InputError, match="one grade"):
        neurospice.tolerance(chip, target_yield=0.9)
    with pytest.raises(InputError, match="-40 to 85 C"):
        neurospice.tolerance(chip, temperature_range=(0, 125))


def test_comparators_decide_the_least_gap_in_a_crowd():
    problem = neurospice.KWTA([0.0, 0.01, 0.0, 0.0, 0.01], 2, ranges={"s": (0, 1)})
    result = neurospice.simulate(problem, level="cmos")
    assert (result.status, result.net) == ("solved", "kwta-comparator") and result.settling_time < 1e-6
    assert result.solution == pytest.approx([0, 1, 0, 0, 1], abs=0.01)
    assert "Input k has no range, so it is built in and has no pin." in result.warnings


def test_general_rows():
    problem = neurospice.QP(Q=np.eye(2), p=[-2, -1], A=[[1, 1]], b=[1], C=[[1, -2]], d=[0.4])
    result = neurospice.simulate(problem, "qp-extended", level="cmos", conditioning="off")
    assert result.status == "solved" and result.solution == pytest.approx([0.8, 0.2], abs=0.004)


def test_an_mpc_holds_its_plant(example):
    result = neurospice.simulate(example("buck"), level="cmos", closed_loop=8)
    assert result.status == "solved" and result.settling_time < 1e-6


def test_switched_capacitors_fit_a_line(example):
    chip = neurospice.compile(example("line-fit"), level="cmos", switched=True)
    result = chip.simulate()
    assert result.status == "solved" and result.solution == pytest.approx([0.25, 0.3], abs=0.004)
    assert "Xdeliver packet junction" in chip.netlist() and "_inv" not in chip.netlist()


@pytest.mark.parametrize(
    ("name", "settings", "reason"),
    [
        ("nmf", {}, "multiplies signals"),
        ("tls", {"net": "tls"}, "clocked excitation"),
        ("inequalities", {"penalty": "logistic"}, "has a curve"),
        ("vi", {}, "has no reset"),
        ("kwta", {"default_range": 0}, "Set constant=k"),
        ("kwta", {"resolution": 0.001}, "Raise resolution to 0.004"),
        ("kwta", {"trim": True}, "need no trim"),
        ("kwta", {"switched": True}, "nothing can be switched"),
        ("qp", {"minimise": "cost"}, "Leave out minimise"),
        ("qp", {"opamp": "TL072"}, "belongs to the op-amp level"),
    ],
)
def test_what_cannot_be_built_is_refused_with_the_reason(example, name, settings, reason):
    with pytest.raises(InputError, match=reason):
        neurospice.compile(example(name), level="cmos", **settings).netlist()


def test_a_chip_has_no_layout(tmp_path):
    with pytest.raises(InputError, match="no layout"):
        neurospice.build(BOX, tmp_path / "chip", level="cmos", pcb=True)
    assert not (tmp_path / "chip").exists()

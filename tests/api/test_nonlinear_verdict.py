"""The verdict on a nonlinear program in any units, at awkward minima, and from a missing start."""

import re

import numpy as np
import pytest

import neurospice
from neurospice import NLP, InputError
from neurospice.analysis.reference.nlp import descend
from neurospice.circuits.problems.nlp import Functions

PEAK = "exp(-((x1 - 550) / {})^2)"
# The objective, the start, the other keys and the minimum.
PROGRAMS = {
    "cheap variable": ("(x1 - 230)^2 + x2^2 - 6e-3*x2", [200, 1e-3], {}, [230, 3e-3]),
    "cheap row": ("(x1 - 230)^2 + (x2 - 3e-3)^2", [200, 0], {"inequalities": ["x2 - 2e-3"]}, [230, 2e-3]),
    "circle": ("x1*x2", [1, -0.5], {"equalities": ["x1^2 + x2^2 - 2"]}, [1, -1]),
    "either or": ("(x1 - 2)^2 + (x2 - 1)^2", [1, 0.5], {"equalities": ["x1*x2"], "lower": 0}, [2, 0]),
    "row twice": ("-x1 - x2", [0, 0], {"inequalities": ["x1^2 + x2^2 - 2", "2*x1^2 + 2*x2^2 - 4"]}, [1, 1]),
    "roots": ("-x1^0.3 * x2^0.5", None, {"inequalities": ["x1 + 2*x2 - 8"], "lower": 0}, [3, 2.5]),
    "quotients": ("1/x1 + 4/x2", None, {"inequalities": ["x1 + x2 - 3"]}, [1, 2]),
    "logarithms": ("-log(x1 - x2 - 5) - log(9 - x1) - log(x2)", None, {}, [23 / 3, 4 / 3]),
}


def rescaled(name, seed):
    """The program with each variable, row and the objective in other units, and its minimum and those units."""
    objective, start, keys, best = PROGRAMS[name]
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-9, 6, 2)

    def text(formula):
        inner = re.sub(r"x(\d)", lambda found: f"({found[0]} / {units[int(found[1]) - 1]})", formula)
        return f"{10 ** random.uniform(-8, 8)} * ({inner})"

    keys = {key: list(map(text, value)) if isinstance(value, list) else value for key, value in keys.items()}
    return NLP(text(objective), start and start * units, **keys), np.array(best), units


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_is_solved_in_any_units(name):
    problem, best, units = rescaled(name, 0)
    result = neurospice.simulate(problem, engine="ode")
    assert result.status == "solved"
    assert result.solution / units == pytest.approx(best, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_minimum_and_its_scales_follow_the_units(name):
    scales = []
    for seed in (1, 2):
        problem, best, units = rescaled(name, seed)
        point = descend(Functions(problem), (best * [1.01, 0.99] + 1e-6) * units)
        assert point.kind == "strict" and point.x / units == pytest.approx(best, rel=1e-6, abs=1e-12)
        scales.append(point.landscape.units / units)
    assert scales[0] == pytest.approx(scales[1], rel=1e-3)


def test_milliamps_beside_volts_are_judged_on_their_own_scale():
    problem = NLP("(volts - 230)^2 + (amps - 3e-3)^2", [230, 1e-3], names=["volts", "amps"])
    assert neurospice.simulate(problem).solution == pytest.approx([230, 3e-3], rel=1e-3)
    early = neurospice.simulate(problem, engine="ode", horizon=1e-3)
    assert early.status != "solved" and early.x_error == pytest.approx(2 / 3, rel=0.02)
    assert re.match(r"amps ends at 0\.001\d*, but is 0\.003 at", early.warnings[0])


@pytest.mark.parametrize(
    "problem",
    [
        NLP("(x1 - 1)^2 + x2", [0.5, 2e-9], ["x2", "-x2"], b=[1e-9, -5e-9]),
        NLP(PEAK.format(20), [400], lower=380, upper=780, maximize=True),
        NLP(PEAK.format(2), [400], lower=380, upper=780, maximize=True),  # whose slope rounds to 0
        NLP("(x2 - 1)^2 - " + PEAK.format(20), [400, 0]),
        NLP("(x1 - 230)^2 + 1e-9*x2^3", [200, 0]),
    ],
)
def test_a_small_conflict_or_a_plateau_is_not_solved(problem):
    assert neurospice.simulate(problem, engine="ode", horizon=200).status in ("inaccurate", "not_settled")


@pytest.mark.parametrize("options", [{"engine": "ode"}, {}, {"conditioning": "off"}])
def test_a_symmetric_start_does_not_end_on_the_saddle(options):
    result = neurospice.simulate(NLP("x1*x2", [0.5, 0.5], None, "x1 + x2", 0, 3, d=2), **options)
    assert result.status == "solved" and sorted(result.solution) == pytest.approx([0, 2], abs=1e-3)


def test_a_row_with_no_slope_at_the_minimum_does_not_inflate_the_error():
    problem = NLP("(x1 - 2)^2 + (x2 - 1)^2", [1, 1], equalities="(x1 + x2 - 1)^2")
    result = neurospice.simulate(problem, engine="ode", horizon=500)
    distance = np.abs(result.solution - [1, 0]).max()
    assert distance / 2 < result.details["violation"] <= result.solution_error < 3 * distance


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (NLP("x1 - 4*sqrt(log(x1))"), [2.232]),
        (NLP("x1 + 1/x1", upper=0, maximize=True), [-1]),
        (NLP("-log(x1 - 5) - log(5.1 - x1)"), [5.05]),
        (NLP(lambda x: x.sum() - np.log(x[0]) - 4 * np.sqrt(x[1]), [None, 3]), [1, 4]),
        (NLP("x1^0.3 * x2^0.5", [0, 0], "x1 + 2*x2", b=8, lower=0, maximize=True), [3, 2.5]),
    ],
)
def test_a_missing_start_or_one_on_the_edge_moves_inside_the_domain(problem, best):
    result = neurospice.simulate(problem, engine="ode")
    assert result.status == "solved" and result.solution == pytest.approx(best, rel=1e-3)


def test_messages_name_the_variables():
    with pytest.raises(InputError, match="where price = -1"):
        NLP("t - log(price)", [0, -1], names=["t", "price"])
    with pytest.raises(InputError, match="Give start or names"):
        NLP(lambda x: x @ x)


@pytest.mark.parametrize(
    ("keys", "remark"),
    [
        ({"objective": "t^2 + price"}, "gone as far as price = -"),
        ({"objective": "t^2", "inequalities": "price^2 + 1"}, "misses inequality 1, at price = "),
    ],
)
def test_a_run_with_no_optimum_names_the_variable_at_fault(keys, remark):
    result = neurospice.simulate(NLP(start=[1, 1], names=["t", "price"], **keys), engine="ode", horizon=2000)
    assert result.status != "solved" and remark in " ".join(result.warnings)


def test_an_nl_file_s_comments_name_its_variables(tmp_path):
    header = "g3 1 1 0\n2 0 1 0 0\n0 1\n0 0\n0 2 0\n0 0 0 1\n0 0 0 0 0\n0 0\n0 0\n0 0 0 0 0\n"
    (path := tmp_path / "named.nl").write_text(header + "O0 0\no43\nv1\nx1\n1 -1\nb\n3\t#t\n3\t#price[a]\n")
    with pytest.raises(InputError, match=r"where price\[a\] = -1"):
        neurospice.simulate(path)


VALLEY, ALONG = "(x1 + x2 - 2)^2", "(x1 - x2 - 1)"


def descended(objective, start, **keys):
    return descend(Functions(NLP(objective, start, **keys)), np.array(start, dtype=float))


def test_a_faint_term_still_picks_the_minimum_from_a_valley():
    stuck, led = (neurospice.simulate(NLP(f"{VALLEY} + 1e-12*{ALONG}^2", x), engine="ode") for x in ([0, 0], [1, 0]))
    assert stuck.status == "inaccurate" and "but is 0.5 at the optimum" in stuck.warnings[0]
    assert led.status == "solved" and led.solution == pytest.approx([1.5, 0.5], rel=1e-3)


@pytest.mark.parametrize(
    ("objective", "keys", "best"),
    [
        (f"{VALLEY} + 1e-30*{ALONG}^2", {}, [1.5, 0.5]),
        (f"{VALLEY} + {ALONG}^8", {}, [1.5, 0.5]),
        (f"7 + cosh(x1 + x2 - 2) + 1e-20*{ALONG}^2", {}, [1.5, 0.5]),
        (f"sqrt(1 + {VALLEY} + 1e-20*{ALONG}^2)", {}, [1.5, 0.5]),
        (f"x1 + x2 + 1e-12*{ALONG}^2", {"inequalities": "2 - x1 - x2"}, [1.5, 0.5]),
        (f"{VALLEY} + 1e-20*x1", {"lower": 0}, [0, 2]),
        (f"{VALLEY} - 1e-20*x1", {"inequalities": "x1 - 3*x2"}, [1.5, 0.5]),
    ],
)
def test_the_minimum_along_a_valley_is_found_however_faint(objective, keys, best):
    point = descended(objective, [1.2, 0.8], **keys)
    assert point.is_minimum and point.x == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(
    ("objective", "start"),
    [
        (f"{VALLEY} - 1e-13*{ALONG}^2", [1.5, 0.5]),
        (f"{VALLEY} + 1e-8*{ALONG}^3", [1.5, 0.5]),
        (f"{VALLEY} + 1e-12*x1", [1, 1]),
        ("(x1^2 + x2^2 - 1)^2 + 1e-12*x1", [0.6, 0.8]),
        ("(x1^2 + x2^2 - 1)^2 + 1e-12*x1", [1, 0]),
    ],
)
def test_a_faint_slope_or_ridge_is_no_minimum(objective, start):
    assert not descended(objective, start).is_minimum


@pytest.mark.parametrize(
    ("objective", "start", "keys"),
    [
        ("(0.1*x1 + 0.3*x2 - 1)^2 + (x1 + 3*x2 - 10)^2", [1, 3], {}),
        ("0.01*x1^2 + 0.06*x1*x2 + 0.09*x2^2 - 0.2*x1 - 0.6*x2", [1, 3], {}),
        ("(x1^2 + x2^2 - 1)^4", [0.6, 0.8], {}),
        ("x1/x2 + x2/x1", [0.7, 0.7], {}),
        ("x1 + x2/3", [0, 4], {"inequalities": "4 - 3*x1 - x2", "lower": 0}),
        ("log(x1) + log(x2)", [2, 1], {"inequalities": "2 - x1*x2"}),
        ("(x1 + x2 + x3 - 3)^2 + 1e-9*(x1 - x2)^2", [0.9, 0.9, 1.2], {}),
    ],
)
def test_any_point_of_a_level_valley_is_a_minimum(objective, start, keys):
    point = descended(objective, np.add(start, 1e-4), **keys)
    assert point.kind == "flat" and point.x == pytest.approx(start, abs=1e-3)

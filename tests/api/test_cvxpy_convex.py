import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")
from neurospice import InputError  # noqa: E402
from neurospice.cvxpy import AnalogSolver  # noqa: E402


def draw(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def portfolio():
    w, F = cp.Variable(5, nonneg=True), 0.1 * draw(5, 5)
    risk = cp.quad_form(w, F @ F.T + 0.01 * np.eye(5))
    return cp.Problem(cp.Maximize([0.05, 0.08, 0.12, 0.1, 0.03] @ w), [cp.sum(w) == 1, risk <= 0.015])


def logistic_regression():
    X, w, bias = draw(40, 3), cp.Variable(3), cp.Variable()
    labels = np.sign(X @ [1, -2, 0.5] + 1.5 * draw(40, seed=1))
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(labels, X @ w + bias))) + 0.5 * cp.sum_squares(w)))


def cone():
    x = cp.Variable(3)
    cones = [cp.SOC(0.2 * x[0] + 3, draw(4, 3) @ x + 0.5), cp.norm(x[:2] - 1) <= x[2] + 1]
    return cp.Problem(cp.Minimize([1, -2, 1.5] @ x), cones)


def norm():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.norm(draw(30, 3) @ x - draw(30, seed=1))), [x >= 0, cp.sum(x) == 1])


def maximum_entropy():
    p = cp.Variable(6)
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, np.arange(1, 7) @ p == 4.5])


def water_filling():
    x = cp.Variable(4)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(x + [0.8, 1.0, 1.2, 2.5]))), [x >= 0, cp.sum(x) == 1])


def disc():
    x = cp.Variable(2)
    return cp.Problem(cp.Maximize(3 * x[0] + 4 * x[1]), [cp.norm(x) <= 1, x[1] <= 0.6])


def soft_maximum():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.log_sum_exp(draw(5, 2) @ x) + cp.sum(cp.exp(x))), [cp.sum(cp.exp(-x)) <= 1.5])


def matrix():
    X, T = cp.Variable((2, 3)), cp.Parameter((2, 3), value=np.abs(draw(2, 3)))
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(X, T))), [cp.sum(X, axis=1) == 1, X <= 0.5 + 0.1 * T])


def powers():
    x = cp.Variable(3)
    cost = cp.sum(cp.inv_pos(x)) - cp.sqrt(x[0]) + cp.power(x[1], 3) + cp.huber(x[2] - 4)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 3])


def kinks():
    x = cp.Variable(3)
    cost = cp.sum(cp.logistic(draw(8, 3) @ x)) + 0.3 * cp.norm1(x) + cp.maximum(cp.exp(x[0]), 1 - x[1])
    return cp.Problem(cp.Minimize(cost), [x[2] >= 0.4, x[0] <= -0.8])


def geometric_mean():
    x = cp.Variable(2)
    return cp.Problem(cp.Maximize(cp.geo_mean(x)), [x[0] + 2 * x[1] <= 2])


def analytic_centre():
    """0 is outside the domain."""
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(-cp.sum(cp.log(1 + draw(6, 2) @ (x - 3)))))


def softmax_regression():
    W, X = cp.Variable((2, 3)), draw(6, 2)
    cost = cp.sum(cp.log_sum_exp(X @ W + 800, axis=1)) - cp.sum(cp.multiply(np.eye(3)[[0, 1, 2, 2, 0, 1]], X @ W))
    return cp.Problem(cp.Minimize(cost + cp.sum(cp.log_sum_exp(W, axis=0)) + cp.norm(W - 1, "fro") ** 2))


def answer(model):
    duals = [dual.value for constraint in model.constraints for dual in constraint.dual_variables]
    return [
        np.hstack([np.ravel(each) for each in ([], *group)]) for group in ([v.value for v in model.variables()], duals)
    ]


def check(model, **options):
    solver = AnalogSolver(**options)
    value = model.solve(solver=solver)
    assert (model.status, solver.result.status, solver.result.net) == (cp.OPTIMAL, "solved", "convex")
    x, duals = answer(model)
    assert [value, solver.result.objective] == pytest.approx([model.solve(solver=cp.CLARABEL)] * 2, rel=1e-3)
    assert_allclose(x, answer(model)[0], atol=1e-3)
    assert_allclose(duals, answer(model)[1], atol=2e-3, rtol=2e-3)
    return solver


@pytest.mark.parametrize(
    "make", [portfolio, logistic_regression, cone, norm, maximum_entropy, water_filling, analytic_centre]
)
def test_everyday_models_agree_with_clarabel_in_ngspice(make):
    assert check(make()).result.engine == "ngspice"


@pytest.mark.parametrize("make", [disc, soft_maximum, matrix, powers, kinks, geometric_mean, softmax_regression])
def test_other_atoms_agree_with_clarabel(make):
    check(make(), engine="ode")


def test_a_bounded_lasso_takes_one_integrator_for_each_variable():
    A, x = draw(442, 10), cp.Variable(10)
    b = A @ [3, 0, 0, -2, 0, 0, 1, 0, 0, 0] + draw(442, seed=1)
    model = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 100 * cp.norm1(x)), [x <= 2.5])
    solver = check(model)
    assert solver.circuit.counts()["integrators"] == 10
    stacked, data = solver.result.solution, model.get_problem_data(solver)[0]
    assert_allclose(data["A"] @ stacked, data["b"], atol=1e-5)
    assert stacked @ data["P"] @ stacked / 2 + data["q"] @ stacked == pytest.approx(model.value, rel=1e-5)


def test_a_flat_but_unique_optimum_is_judged_by_x():
    x = cp.Variable(3)
    result = check(cp.Problem(cp.Maximize([1, 2, 3] @ cp.log(x)), [cp.sum(x) <= 60]), engine="ode").result
    assert result.x_error < 1e-3


def test_a_ball_is_solved_on_a_board():
    model, solver = disc(), AnalogSolver(level="opamp")
    model.solve(solver=solver)
    assert (solver.result.status, solver.result.level) == ("solved", "opamp")
    assert_allclose(model.variables()[0].value, [0.8, 0.6], rtol=0.01)


def test_new_parameters_and_new_pins_are_judged_anew():
    x, radius, solver = cp.Variable(2), cp.Parameter(value=1.0), AnalogSolver(engine="ode")
    model = cp.Problem(cp.Minimize(3 * x[0] + 4 * x[1]), [cp.norm(x) <= radius])
    assert model.solve(solver=solver) == pytest.approx(-5, abs=1e-2)
    circuit, radius.value = solver.circuit, 2.0
    assert model.solve(solver=solver) == pytest.approx(-10, abs=1e-2)
    other = circuit.simulate("ode", inputs={"p": [-4, 3]})
    assert other.status == "solved" and other.solution == pytest.approx([0.8, -0.6], abs=1e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_statuses():
    x = cp.Variable(2)
    for model, options, status in [
        (cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= 1, cp.sum(x) >= 3]), {}, cp.INFEASIBLE),
        (cp.Problem(cp.Minimize(x[0] + cp.exp(x[1]) - x[1])), {}, cp.UNBOUNDED),
        (cp.Problem(cp.Minimize(cp.pos(cp.norm(x - 2) - 1))), {}, cp.OPTIMAL),  # a whole disc of optima
        (maximum_entropy(), {"horizon": 0.5}, cp.USER_LIMIT),
    ]:
        model.solve(solver=AnalogSolver(engine="ode"), **options)
        assert model.status == status


def test_a_refusal_names_its_cause():
    x, X = cp.Variable(2), cp.Variable((2, 2))
    for cost, constraints, cause in [
        (cp.sum_squares(cp.Variable(2, integer=True) - 0.4), [], "integer"),
        (cp.trace(X), [X >> 0], "semidefinite cone"),
        (cp.trace(cp.Variable((2, 2), PSD=True)), [], "semidefinite cone"),
        (cp.normNuc(X), [], "atom normNuc, which needs a semidefinite cone"),
        (cp.sum(cp.xexp(cp.Variable(2, nonneg=True))), [], "atom xexp"),
        (x[0], [cp.ExpCone(x[1], 1, x[0])], "exponential cone"),
        (-cp.log_det(X), [], "atom log_det"),
        (x[0], [cp.PowCone3D(x[0], x[1], 1, 0.3)], "power cone"),
        (cp.norm(cp.Variable(2, complex=True) - 1), [], "complex"),
    ]:
        with pytest.raises(cp.SolverError, match=cause):
            cp.Problem(cp.Minimize(cost), constraints).solve(solver=AnalogSolver())
    t = cp.Variable(pos=True)
    with pytest.raises(cp.SolverError, match="geometric program"):
        cp.Problem(cp.Minimize(t + 1 / t)).solve(solver=AnalogSolver(), gp=True)
    with pytest.raises(InputError, match="Leave out net"):
        disc().solve(solver=AnalogSolver(net="qp-gao"))


@pytest.mark.parametrize(
    "pose",
    [
        lambda x, y: (cp.exp(x) - 230 * x + 1e-7 * (y - 3e-3) ** 2, []),
        lambda x, y: (cp.exp(x) - 2 * x + 1e-9 * y, [y >= -1, y <= 4]),
        lambda x, y: (cp.exp(-y - 40), [y >= -5, y <= 5]),
    ],
)
def test_a_cheap_variable_or_a_flat_start_is_not_taken_for_the_optimum(pose):
    cost, rows = pose(cp.Variable(name="volts"), cp.Variable(name="amps"))
    solver = AnalogSolver(engine="ode", horizon=500)
    with pytest.warns(UserWarning, match="inaccurate"):
        cp.Problem(cp.Minimize(cost), rows).solve(solver=solver)
    assert solver.result.status != "solved" and solver.result.warnings[0].startswith("amps ends at")


def test_the_unit_of_the_cost_does_not_matter():
    x = cp.Variable()
    model = cp.Problem(cp.Minimize(1e-12 * (cp.exp(x) - 2 * x)))
    model.solve(solver=AnalogSolver(engine="ode"))
    assert model.status == "optimal" and x.value == pytest.approx(np.log(2), rel=1e-3)


@pytest.mark.parametrize(("rows", "size", "noise"), [(1, 1, 0), (1, 1e-9, 0), (6, 1, 0), (6, 1e6, 1e-10)])
def test_an_exact_fit_is_optimal(rows, size, noise):
    best = size * np.array([1, -2, 0.5])[:rows]
    A, x = draw(rows, best.size), cp.Variable(best.size)
    model = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ best + size * noise * draw(rows, seed=1))))
    model.solve(solver=AnalogSolver())
    assert model.status == "optimal" and x.value == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("weight", "status"), [(1e-6, "user_limit"), (1e-12, "optimal_inaccurate"), (0, "optimal")])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_faint_term_still_picks_the_optimum_from_a_valley(weight, status):
    """The first terms are least wherever x + y = 2, and the last picks (1.5, 0.5)."""
    x, y = cp.Variable(), cp.Variable()
    model = cp.Problem(cp.Minimize(cp.exp(x + y - 2) - x - y + weight * (x - y - 1) ** 2))
    model.solve(solver=AnalogSolver(engine="ode", horizon=500))
    assert model.status == status and [x.value, y.value] == pytest.approx([1, 1], abs=0.01)

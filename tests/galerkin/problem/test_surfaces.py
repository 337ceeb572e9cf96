"""Equations on surfaces and curves, against flat twins and closed forms."""

import numpy as np
import pytest
from bending import folded, rolled
from patchwork import joined, turned
from scipy.integrate import quad
from support import checked_run, first_iterate, iterates

import thbcore
from thbcore import dot

SPHERE = {"shape": "sphere"}
CAP = {
    "degree": [2, 2],
    "knots": [[0, 0, 0, 1, 1, 1]] * 2,
    "control_points": [
        [i / 2, j / 2, 0.7 * (i == 1) - 0.4 * (j == 1) + 0.1 * i * j]
        for j in range(3)
        for i in range(3)
    ],
}
TWISTED = {
    "degree": [3],
    "knots": [[0, 0, 0, 0, 1, 1, 1, 1]],
    "control_points": [[0, 0, 0], [1, 0, 0], [1, 1, 0.5], [0, 1, 1]],
}
NONLINEAR = {"flux": ["(2 + u^2) u_x + 0.3 u_y + u", "(2 + sin(u_z)/2) u_y", "2 u_z + x"]}
OPERATORS = {
    "terms": {
        "diffusion": [["2 + x", "0.3z", 0.5], ["0.3z", 2, "y/3"], [0.5, "y/3", "2 + z^2"]],
        "convection": ["y", 1, "x z"],
        "reaction": 4,
        "robin": {"sides": [2], "coefficient": 3},
    },
    "equation": {"equation": NONLINEAR | {"reaction": "u^3 + u_x"}, "neumann": {"sides": [2]}},
}


def history(**keys):
    found = iterates(**keys)
    norms = ("energy", "estimator", "error", "dirichlet_term")
    return [[i.solution.dofs, *map(i.row.get, norms), *i.solution.values.values()] for i in found]


@pytest.mark.parametrize("bending", [rolled(), folded(0, 1, np.pi / 2)], ids=["rolled", "folded"])
@pytest.mark.parametrize(
    "data",
    [
        {"solution": "exp(s) sin(2y) + s^3", "diffusion": "1 + s y"},
        {"source": "s", "goal": "y < 0.3", "dirichlet": "sin(s) y"},
        {"eigenvalues": [1, 2], "density": "1 + s"},
        {"source": "5s", "flux": "(1 + u^2)*u_{}"},
    ],
    ids=["solution", "goal", "eigenvalues", "equation"],
)
def test_a_bent_rectangle_has_the_history_of_the_flat_one(bending, data):
    def problem(patches, s, coordinates):
        keys = data | {"geometry": {"patches": patches}, "define": {"s": s}}
        if flux := keys.pop("flux", None):
            keys["equation"] = {"flux": [flux.format(x) for x in coordinates]}
        return {"problem": keys, "elements": 2, "stop": {"max_iterations": 4}}

    random = np.random.default_rng(1)
    flat = [turned(joined([a, a + 1], [0, 1]), random) for a in (0, 1)]
    bent, s = [*map(bending.patch, flat)], bending.back.replace("A", "x").replace("H", "z")
    ours, twin = history(**problem(bent, s, "xyz")), history(**problem(flat, "x", "xy"))
    np.testing.assert_allclose(ours, twin, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("geometry", [CAP, TWISTED], ids=["cap", "curve"])
def test_the_rate_is_optimal_and_the_estimator_follows_the_error(tmp_path, geometry, operator):
    problem = OPERATORS[operator] | {"geometry": geometry, "solution": "sin(2x + y) exp(z)"}
    keys = {"marking": "uniform", "degree": 3, "stop": {"max_iterations": 3}}
    columns = checked_run(tmp_path, problem=problem, **keys).columns
    assert columns["error"][-2] / columns["error"][-1] == pytest.approx(8, rel=0.2)
    assert columns["efficiency"][-2] == pytest.approx(columns["efficiency"][-1], rel=0.1)


@pytest.mark.filterwarnings("error")
def test_values_off_the_surface_and_normal_parts_do_not_count():
    def rows(**keys):
        problem = {"geometry": SPHERE, "reaction": 1, "solution": "x y + z^3"} | keys
        return history(problem=problem, elements=2, stop={"max_iterations": 2})

    projector = [[f"{int(a == b)} - {a}*{b}" for b in "xyz"] for a in "xyz"]
    others = [
        {"solution": "(x y + z^3) (x^2 + y^2 + z^2)^-2 + exp(x) (x^2 + y^2 + z^2 - 1)"},
        {"diffusion": projector},
        {"convection": ["3x", "3y", "3z"]},
        {"source": "7 x y + 13 z^3 - 6z"},  # which must fit the solution
    ]
    for keys in others:
        np.testing.assert_allclose(rows(**keys), rows(), rtol=1e-5)


@pytest.mark.long
def test_the_sphere_has_its_eigenvalues():
    problem = {"geometry": SPHERE | {"radius": 2}, "eigenvalues": list(range(1, 17))}
    found = first_iterate(problem=problem, degree=6, elements=8).solution.values.values()
    exact = [k * (k + 1) / 4 for k in range(4) for _ in range(2 * k + 1)]
    np.testing.assert_allclose([*found], exact, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("degree", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_spherical_harmonic_has_the_optimal_rate(tmp_path, degree):
    problem = {"geometry": SPHERE, "solution": "x y z"}
    keys = {"degree": degree, "theta": 1, "stop": {"max_iterations": 3}}
    run = checked_run(tmp_path, problem=problem, **keys)
    errors = run.columns["error"]
    assert np.log2(errors[-2] / errors[-1]) == pytest.approx(degree, abs=0.15)
    # ⦀u⦀² is k (k + 1) ∫ u².
    assert run.columns["energy"][-1] + errors[-1] ** 2 == pytest.approx(12 * 4 * np.pi / 105)
    assert run.verdicts["contraction"] == "holds"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("sin(acos(z))^2 cos(2 atan2(y, x))", "x^2 - y^2"),
        ("sqrt(1 - z^2) z cos(atan2(y, x))", "x z"),
        ("(1 - 0.6x - 0.8z)^0.8", "(((x - 0.6)^2 + y^2 + (z - 0.8)^2)/2)^0.8"),
        ("sqrt(1.5 - z) + 1/(2 - x^2)", "sqrt(1.5 - sin(asin(z))) + 1/(1 + y^2 + z^2)"),
    ],
)
@pytest.mark.long
def test_formulas_on_the_sphere_keep_their_digits_at_the_poles(written, plain):
    keys = {"elements": 2, "stop": {"max_iterations": 2}}
    rows = [history(problem={"geometry": SPHERE, "solution": u}, **keys) for u in (written, plain)]
    np.testing.assert_allclose(*rows, rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("pole", [(2, 0, 0), (0, 0, -2), (1.2, 1.6, 0), (0.96, 1.28, 1.2)])
def test_a_source_that_is_not_square_integrable_is_found_wherever_its_pole_lies(pole):
    def estimator(power):
        squares = " + ".join(f"({x} - {a})^2" for x, a in zip("xyz", pole, strict=True))
        problem = {"geometry": SPHERE | {"radius": 2}, "solution": f"({squares})^{power}"}
        return first_iterate(problem=problem).estimator

    with pytest.warns(UserWarning) as said:
        assert np.isnan(estimator(0.4))
    assert f"f is not in L²: the integral of its square diverges near {pole}" in [
        str(one.message) for one in said
    ]
    assert np.isfinite(estimator(0.9))


@pytest.mark.parametrize("lines", [[[0, 1, 2]], [[0, 1], [1, 2]]], ids=["knot line", "interface"])
def test_a_solution_whose_flux_jumps_at_an_edge_is_warned_of(lines):
    flat = [joined(line, [0, 1]) for line in lines]
    geometry = {"patches": [*map(folded(0, 1, np.pi / 2).patch, flat)]}
    with pytest.warns(UserWarning, match=r"flux.*jumps.*\(1, [\d.e-]+, 0\)"):
        first_iterate(problem={"geometry": geometry, "solution": "x y"})


def test_dirichlet_data_may_use_the_normal_of_a_side():
    """On the rim of a cone, the outward normal points away from the tip."""
    cone = {
        "degree": [2, 1],
        "knots": [[0, 0, 0, 1, 1, 1], [0, 0, 1, 1]],
        "control_points": [[r * x, r * y, r] for r in (1, 2) for x, y in [(1, 0), (1, 1), (0, 1)]],
        "weights": [1, 0.5**0.5, 1] * 2,
    }

    def rows(value):
        sides = {"dirichlet": {"sides": [4], "value": value}, "neumann": {"sides": [1, 2, 3]}}
        return history(problem={"geometry": cone, "source": 0} | sides, stop={"max_iterations": 1})

    np.testing.assert_allclose(rows("nx + nz"), rows("(x/2 + 1)/sqrt(2)"), rtol=1e-8)


def test_forms_read_the_normal_and_tangential_derivatives():
    problem = {"geometry": SPHERE | {"radius": 2}, "solution": "x y", "reaction": 1}
    case = thbcore.make_case(problem=problem, degree=3, elements=2)
    mesh = thbcore.first_mesh(case)
    space, solution = thbcore.Space(mesh), thbcore.solve(case, mesh)

    def total(form, **keys):
        return thbcore.integrate(form, case, mesh, U=solution, **keys).sum()

    assert total(lambda at: dot(at.x, at.surface_normal) / 3) == pytest.approx(4 / 3 * np.pi * 8)
    assert total(lambda at: dot(at.normal, at.U.grad + at.solution.grad) ** 2) < 1e-25
    assert total(lambda at: (at.solution.laplacian + 1.5 * at.solution) ** 2) < 1e-24
    assert total(lambda at: (1 + dot(at.normal, at.other.normal)) ** 2, on="inner faces") < 1e-24
    volume = total(lambda at: (at.h * (at.source + at.U.laplacian - at.U)) ** 2)
    assert volume == pytest.approx(np.square(thbcore.element_terms(solution).volume).sum(), 1e-3)
    at = solution.at_gauss_points(8)
    assert (at.weight * at.residual**2).sum() == pytest.approx(
        total(lambda at: (at.source + at.U.laplacian - at.U) ** 2), 1e-3
    )
    matrix = thbcore.assemble(lambda u, v, at: dot(u.grad, v.grad) + u * v, case, space)
    assert abs(matrix - thbcore.stiffness_matrix(case, space)).max() < 1e-4


def test_a_plane_curve_has_the_eigenvalues_of_its_length():
    points = [[0, 0], [0.5, 0], [1, 1]]  # y = x²
    parabola = {"degree": [2], "knots": [[0, 0, 0, 1, 1, 1]], "control_points": points}
    found = first_iterate(problem={"geometry": parabola, "eigenvalues": 2}, degree=5, elements=16)
    length = quad(lambda x: np.hypot(1, 2 * x), 0, 1)[0]
    assert found.energy == pytest.approx((2 * np.pi / length) ** 2, rel=1e-9)


@pytest.mark.parametrize(
    "keys", [{"plate": {}}, {"elasticity": {"young": 1, "poisson": 0.3, "plane": "stress"}}]
)
def test_shells_are_refused(keys):
    with pytest.raises(thbcore.InputError, match="shell"):
        thbcore.make_case(problem={"geometry": CAP, "source": 0} | keys)

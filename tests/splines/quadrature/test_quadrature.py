"""`quadrature: auto` and the reference solution, against values known from elsewhere."""

import numpy as np
import pytest
from scipy.integrate import quad
from support import L_GEOMETRY, RING_GEOMETRY, first_iterate, iterates

import thbcore
from thbcore.runs.inputs.catalogue import CATALOGUE

PEAK = "x*(1-x)*y*(1-y)*exp(-1000*((x-0.4)**2+(y-0.55)**2))"


@pytest.mark.parametrize(
    ("problem", "elements", "true", "with_three_points"),
    [
        ("edge", 4, (2.056662e-3, 1.562021e-2), (2.045806e-3, 1.559248e-2)),
        ({"solution": PEAK}, 4, (1.049107e-1, 1.668398), (1.370825e-1, 0.193763)),
        ("lshape", 2, (2.461807e-1, 2.358947), (2.444562e-1, 2.358073)),
    ],
)
def test_known_first_iterates(problem, elements, true, with_three_points):
    for quadrature, expected in (("auto", true), (3, with_three_points)):
        found = first_iterate(problem=problem, elements=elements, quadrature=quadrature)
        assert (found.error, found.estimator) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "points"),
    [
        ({"problem": {"solution": PEAK}}, 64),
        ({"problem": "layer", "degree": 3}, 64),
        ({"problem": "ring", "elements": 1}, 40),
        ({"problem": "peak", "dim": 3, "elements": 2}, 24),
        ({"problem": {"solution": "sin(3*x)*y", "diffusion": "2+tanh(30*(x+y-0.8))"}}, 64),
        (
            {
                "problem": {
                    "solution": "sin(5*x*y)",
                    "geometry": L_GEOMETRY,
                    "diffusion": "2+sin(20*y)",
                },
                "elements": 1,
            },
            48,
        ),
        ({"problem": {"solution": "exp(-300*((x-1)^2+(y-0.3)^2))", "neumann": {"sides": 2}}}, 64),
        ({"problem": {"solution": "exp(-200*((x-1.3)^2+y^2))", "geometry": RING_GEOMETRY}}, 64),
    ],
)
def test_every_iterate_agrees_with_many_gauss_points(keys, points):
    dense = thbcore.make_case(**keys, quadrature=points)
    for iterate in iterates(**keys, stop={"max_iterations": 4}):
        solution = thbcore.solve(dense, iterate.solution.mesh)
        assert iterate.error == pytest.approx(thbcore.true_error(solution), rel=2e-4)
        assert iterate.estimator == pytest.approx(
            np.linalg.norm(thbcore.estimate(solution)), rel=2e-4
        )


def test_a_needle_between_the_gauss_points_is_found():
    """Its energy is π, and nothing of it is in the space; h² ‖Δu‖² = 4πk / 16."""
    found = first_iterate(problem={"solution": "x*y+exp(-1e6*((x-0.3137)^2+(y-0.5713)^2))"})
    assert found.error == pytest.approx(np.sqrt(np.pi), rel=1e-3)
    assert found.estimator == pytest.approx(np.sqrt(np.pi * 1e6 / 4), rel=1e-3)


@pytest.mark.parametrize(
    ("centre", "power"), [(0, 1.55), (0, 1.7), (1, 1.75), (0.3, 1.75), (0.625, 1.8)]
)
@pytest.mark.parametrize("dim", [1, 2])
def test_singular_sources_in_closed_form(centre, power, dim):
    """For U = 0 the estimator is h ‖u''‖ and the error ‖u'‖."""
    case = thbcore.make_case(problem={"solution": f"abs(x-{centre})^{power}"}, dim=dim)
    space = thbcore.Space(thbcore.first_mesh(case))
    zero = thbcore.Spline(case, space, np.zeros(len(space)))

    def norm(exponent):
        return np.sqrt(
            (centre ** (2 * exponent + 1) + (1 - centre) ** (2 * exponent + 1)) / (2 * exponent + 1)
        )

    estimator = power * (power - 1) * norm(power - 2) / 4
    assert np.linalg.norm(thbcore.estimate(zero)) == pytest.approx(estimator, rel=3e-4)
    assert thbcore.true_error(zero) == pytest.approx(power * norm(power - 1), rel=1e-4)


def test_a_source_that_jumps_along_a_circle():
    case = thbcore.make_case(problem={"source": "where((x-0.5)^2+(y-0.4)^2 < 0.1, 1, 0)"})
    zero = thbcore.Spline(case, thbcore.Space(thbcore.first_mesh(case)), np.zeros(36))
    assert np.linalg.norm(thbcore.estimate(zero)) == pytest.approx(
        np.sqrt(0.1 * np.pi) / 4, rel=5e-4
    )


def test_the_error_at_a_singularity_against_scipy():
    for iterate in iterates(problem={"solution": "x^1.6*(1-x)"}, dim=1, stop={"max_iterations": 3}):
        solution = iterate.solution

        def integrand(x, solution=solution):
            return (1.6 * x**0.6 - 2.6 * x**1.6 - solution.gradient(x)[0, 0]) ** 2

        ends = np.hstack(solution.mesh.bounds())
        assert iterate.error**2 == pytest.approx(
            sum(quad(integrand, *e, epsrel=1e-6, epsabs=0)[0] for e in ends), rel=2e-4
        )


@pytest.mark.parametrize(
    ("solution", "dim", "error_known"),
    [
        ("x**0.6", 1, True),
        ("x**0.6", 2, True),
        ("x**1.5", 2, True),
        ("x**0.4", 2, False),
        ("(x^2+y^2)^0.3", 2, True),
    ],
)
def test_an_integral_that_diverges_is_never_printed(cli, case_file, solution, dim, error_known):
    path = case_file(problem={"solution": solution}, dim=dim, stop={"max_iterations": 3})
    outcome = cli("run", path, "-o", "run.h5")
    assert outcome.status == 0 and outcome.err.count("the estimator is left empty") == 1
    table = cli("table", "run.h5")
    rows = [line.split(",") for line in table.out.splitlines()[1:]]
    assert [(bool(row[7]), row[8]) for row in rows] == [(error_known, "")] * 3
    assert "does not converge" in table.err
    assert "f in L²" in thbcore.verify("run.h5")["statements"]["contraction"]["unmet_hypotheses"]


@pytest.mark.filterwarnings("ignore:the estimator is left empty")
def test_a_tolerance_that_cannot_be_tested_ends_the_run():
    run = iterates(problem={"solution": "x**0.6"}, stop={"tolerance": 1e-3})
    assert [iterate.stop_reason for iterate in run] == ["quadrature"]


@pytest.mark.parametrize(
    ("name", "dim"), [(n, d) for n, e in CATALOGUE.items() for d in e.dims if d <= 3]
)
def test_the_catalogue_has_zero_boundary_data_and_a_source_in_l2(name, dim):
    found = first_iterate(problem=name, dim=dim, elements=2)
    fixed = ~thbcore.unknowns(found.solution.case, found.solution.space)
    assert np.isfinite(found.estimator)
    assert (abs(found.solution.coefficients[fixed]).max() < 1e-15) == (name != "kellogg")


@pytest.mark.parametrize(
    ("geometry", "energy", "keys"),
    [
        ("box", 0.035144253738788, {"degree": 1}),
        ("box", 0.035144253738788, {"degree": 3}),
        ("box", 0.035144253738788, {"marking": "uniform"}),
        (L_GEOMETRY, 0.214075803, {"elements": 2}),
        (L_GEOMETRY, 0.214075803, {"elements": 2, "marking": "uniform"}),
        (L_GEOMETRY, 0.214075803, {"degree": 4, "marking": "uniform"}),
    ],
)
def test_errors_from_a_reference_solution(stored, geometry, energy, keys):
    run = stored(problem={"geometry": geometry, "source": 1}, **keys, stop={"max_dofs": 1500})
    history = run.history()
    assert run.error_source == "reference"
    assert history.error[history.dofs <= history.dofs.iloc[-1] / 4].notna().all()
    shown = history.dropna(subset="error")
    np.testing.assert_allclose(shown.error, np.sqrt(energy - shown.energy), rtol=0.02)


def test_reference_errors_with_boundary_data(stored):
    u, stop = "exp(2*x)*cos(2*y)", {"max_dofs": 500}
    exact = stored("a.h5", problem={"solution": u}, stop=stop).history()
    shown = (
        stored("b.h5", problem={"source": 0, "dirichlet": u}, stop=stop).history().error.dropna()
    )
    assert len(shown) >= (exact.dofs <= exact.dofs.iloc[-1] / 4).sum()
    np.testing.assert_allclose(shown, exact.error[shown.index], rtol=0.02)


def test_the_reference_can_be_turned_off(stored):
    run = stored(problem="constant_load", reference="no", stop={"max_iterations": 3})
    assert run.error_source == "none" and np.isnan(run.columns["error"]).all()


@pytest.mark.parametrize(("degree", "dofs"), [(1, 3000), (2, 1000)])
@pytest.mark.long
def test_reference_errors_on_stretched_elements(stored, degree, dofs):
    """A 100 × 1 strip, whose energy is a series, and whose efficiency index drifts."""
    odd, corners = np.arange(1.0, 2000, 2), [[0, 0], [100, 0], [0, 1], [100, 1]]
    energy = 100 / 12 - 16 / np.pi**5 * (odd**-5).sum()
    strip = {"degree": 1, "knots": [[0, 0, 1, 1]] * 2, "control_points": corners}
    run = stored(problem={"geometry": strip, "source": 1}, degree=degree, stop={"max_dofs": dofs})
    shown = run.history().dropna(subset="error")
    np.testing.assert_allclose(shown.error, np.sqrt(energy - shown.energy), rtol=0.02)


@pytest.mark.filterwarnings("ignore:the estimator is left empty")
def test_a_load_that_diverges_gives_no_energy(stored):
    run = stored(problem={"source": "1/x^2"}, stop={"max_iterations": 2})
    assert np.isnan(run.columns["energy"]).all()

"""Kirchhoff's plate, against closed forms and the values of the literature."""

import meshio
import numpy as np
import pytest
from plates import KINKED, TURNED, faults_of

import thbcore
from thbcore.output.reports.problems import written_out

DISK = {"shape": "disk"}
L_SHAPE = {"shape": "polygon", "vertices": [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]}
# Grisvard's singular function of the clamped L, which is like r^(1 + a) at the corner.
CLAMPED_L = {
    "geometry": "lshape",
    "plate": {},
    "define": {
        "a": "0.544483736782464",
        "s": "sin((a-1) phi) / (a-1) - sin((a+1) phi) / (a+1)",
        "c": "cos((a-1) phi) - cos((a+1) phi)",
        "s_end": "sin(1.5pi (a-1)) / (a-1) - sin(1.5pi (a+1)) / (a+1)",
        "c_end": "cos(1.5pi (a-1)) - cos(1.5pi (a+1))",
    },
    "solution": "(x^2 - 1)^2 (y^2 - 1)^2 r^(1+a) (s_end c - s c_end)",
}


def solved(problem, degree=4, elements=8, **keys):
    case = thbcore.make_case(problem=problem, degree=degree, elements=elements, **keys)
    return thbcore.solve(case, thbcore.first_mesh(case))


def history(problem, **keys):
    """The unknowns, the errors and the estimators of a run."""
    iterates = thbcore.adapt(thbcore.make_case(problem=problem, **keys))
    return np.transpose([(one.solution.dofs, one.error, one.estimator) for one in iterates])


def test_the_clamped_square():
    centre = solved({"plate": None, "source": 1}, 5, 24).value([0.5, 0.5])
    assert centre == pytest.approx(0.001265319087, rel=2e-8)
    first = solved({"plate": {}, "eigenvalues": 1}, 5, 24).values["eigenvalue_1"]
    assert 0 < first / 1294.9339796 - 1 < 2e-8


def test_the_clamped_disk():
    plate = {"geometry": DISK, "plate": {"poisson": 0.3}}
    solution, x = solved(plate | {"source": 1}, 5), np.array([[0, 0], [0.3, 0.4], [-0.6, 0.6]])
    assert solution.mesh.patches > 1 and solution.energy == pytest.approx(np.pi / 192, rel=1e-7)
    exact = (1 - (x**2).sum(axis=1)) ** 2 / 64
    np.testing.assert_allclose(solution.value(x, physical=True), exact, rtol=1e-5)
    assert solved(plate | {"eigenvalues": 1}, 5).energy == pytest.approx(104.36310556, rel=1e-7)


@pytest.mark.parametrize("nu", [0.3, -0.5])
def test_the_supported_disk(nu):
    plate = {"stiffness": 2, "poisson": nu, "supported": "arc"}
    solution = solved({"geometry": DISK, "plate": plate, "source": 1}, 5)
    assert 2 * solution.energy == pytest.approx(np.pi * (7 + nu) / (192 * (1 + nu)), rel=1e-7)
    moment = solution.field("moment", [0, 0], physical=True)[0]
    np.testing.assert_allclose(moment, (3 + nu) / 16 * np.eye(2), atol=1e-5)


def test_a_free_side_against_levys_series():
    nu, middle = 0.3, 0.0
    for k in np.pi * np.arange(1, 80, 2):
        # u = (w + Y(y)) sin(k x), where Y combines these four. The rows are their derivatives.
        def rows(y, k=k):
            low, high, n = np.exp(-k * y), np.exp(k * (y - 1)), np.arange(4)
            down, up = (-k) ** n * low, k**n * high
            return np.array([down, down * (k * y - n), up, up * (k * y + n)]).T

        w, (a, b) = 4 / k**5, (rows(0), rows(1))
        matrix = [a[0], a[2], b[2] - nu * k**2 * b[0], b[3] - (2 - nu) * k**2 * b[1]]
        middle += (w + b[0] @ np.linalg.solve(matrix, [-w, 0, nu * k**2 * w, 0])) * np.sin(k / 2)
    plate = {"poisson": nu, "free": "top", "supported": "others"}
    assert solved({"plate": plate, "source": 1}, 5, 16).value([0.5, 1]) == pytest.approx(middle)


def test_a_load_and_a_goal_on_a_free_side():
    # Without ν a cantilever bends like a beam, whose tip moves by P L³ / (3 D).
    problem = {
        "geometry": {"shape": "box", "from": [0, 0], "to": [2, 1]},
        "plate": {"stiffness": 4, "clamped": "left", "free": "others"},
        "source": 0,
        "neumann": {"sides": "right", "flux": 3},
        "goal": {"boundary": {"sides": "right"}},
    }
    solution = solved(problem, 3, 2)
    assert solution.values["goal"] == pytest.approx(2) and thbcore.estimate(solution).max() < 1e-12


@pytest.mark.parametrize("geometry", ["box", KINKED])
def test_a_free_plate_begins_with_three_zeros(geometry):
    plate = {"poisson": 0.3, "free": "all"}
    problem = {"geometry": geometry, "plate": plate, "eigenvalues": [1, 2, 3, 4], "density": 2}
    *zeros, first = solved(problem).values.values()
    assert zeros == [0, 0, 0] and first > 1
    assert geometry != "box" or np.sqrt(2 * first) == pytest.approx(13.4682, abs=1e-4)


@pytest.mark.parametrize(
    ("geometry", "sides"), [(KINKED, [1, 4]), ({"patches": TURNED}, [[1, 4], [2, 4]])]
)
def test_a_solution_in_the_space_is_found_across_kinks_and_hanging_nodes(geometry, sides):
    plate = {"stiffness": "2 + x", "poisson": 0.3, "supported": sides[:1], "free": sides[1:]}
    problem = {"geometry": geometry, "plate": plate, "solution": "1 + x - x^3 + 2 x y^2 + y^2"}
    steps = [{"point": [0.9, 0.1], "times": 3, "patch": 1}, {"box": [[0, 0.4], [0, 0.5]]}]
    solution = solved(problem, 3, 5, refine=steps)
    assert thbcore.true_error(solution) < 1e-10 and thbcore.estimate(solution).max() < 1e-9


def test_the_terms_of_the_estimator():
    def squared(sides, function, source=0):
        plate = {"stiffness": 5, "poisson": 0.25} | sides
        case = thbcore.make_case(problem={"plate": plate, "source": source}, degree=3, elements=2)
        space = thbcore.Space(thbcore.first_mesh(case))
        spline = thbcore.quasi_interpolate(case, space, lambda points: function(*points.T))
        return np.square(thbcore.estimate(spline)).sum() * 5

    h = 0.5 / 3
    assert squared({}, lambda x, y: x**2 * y**2, 1) == pytest.approx(h**4 * 39**2)
    assert squared({}, lambda x, y: (x - 0.5).clip(0) ** 3) == pytest.approx(2 * h**3 * 30**2)
    assert squared({"supported": "top"}, lambda x, y: x**2) == pytest.approx(h * 2.5**2)
    # A pure twist leaves only the force 2 D (1 - ν) at the free corner, which has two faces.
    assert squared({"free": ["top", "right"]}, lambda x, y: x * y) == pytest.approx(
        2 * h**2 * 7.5**2
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_penalty_keeps_the_matrix_definite(seed):
    rng = np.random.default_rng(seed)
    widths = np.cumsum([0, *10 ** rng.uniform(-1.5, 0.5, 2)])
    points = [
        [x * (1 + y * rng.choice([0, 8])) + 5 * y * (x > 0), y] for y in (0, 1) for x in widths
    ]
    points[3:] = sorted(points[3:])
    plate = {"stiffness": f"exp({rng.uniform(-0.3, 0.3)} x)", "poisson": rng.uniform(-0.9, 0.9)}
    problem = {"geometry": KINKED | {"control_points": points}, "source": 1}
    solution = solved(problem | {"plate": plate | {"free": [2, 3, 4]}}, 2 + seed % 3, 1)
    matrix = thbcore.stiffness_matrix(solution.case, solution.space).toarray()
    np.linalg.cholesky(matrix[solution.unknowns][:, solution.unknowns])


@pytest.mark.long
def test_uniform_refinement_of_the_clamped_l():
    dofs, errors, _ = history(CLAMPED_L, degree=3, marking="uniform", stop={"max_dofs": 5000})
    rate = np.log(errors[-2] / errors[-1]) / np.log(dofs[-1] / dofs[-2])
    assert rate == pytest.approx(0.272, abs=0.005)


def test_a_free_corner_keeps_its_digits_on_a_deep_mesh():
    # The corner is so deep that further levels change nothing, unless it is by round-off.
    plate = {"poisson": 0.3, "clamped": 1, "free": "others"}
    energies = [
        solved({"geometry": "lshape", "plate": plate, "eigenvalues": 1}, 3, 4, refine=[step]).energy
        for step in ({"point": [0.5, 0], "times": times} for times in (20, 23))
    ]
    assert energies[0] == pytest.approx(energies[1], rel=1e-9)


@pytest.mark.long
def test_h_h2_and_the_reference_measure_in_the_plates_norm(stored):
    keys = {"degree": 3, "elements": 1, "theta": 0.8, "stop": {"max_iterations": 4}}
    problem = {"geometry": DISK, "plate": {"poisson": 0.3}}
    exact = stored(problem=problem | {"solution": "(1 - r^2)^2 / 64"}, estimator="h-h/2", **keys)
    assert (abs(exact.columns["efficiency"] - 0.97) < 0.04).all()
    errors = exact.columns["error"]
    run = stored("other.h5", problem=problem | {"source": 1}, estimator="h-h/2", **keys)
    np.testing.assert_allclose(run.columns["error"], errors, rtol=0.02)


def test_its_moments_and_sides_are_shown(cli, case_file):
    problem = {"plate": {"supported": "left", "free": "top"}, "solution": "x^2 + x y"}
    assert cli("run", case_file(problem=problem), "-o", "run.h5").status == 0
    assert cli("export", "run.h5", "-o", "run.vtu").status == 0
    assert abs(meshio.read("run.vtu").point_data["moment"] - [-2, 0, 0, -1, 0, 0]).max() < 1e-10
    rows = [left for left, _ in written_out(thbcore.load_run("run.h5").case.problem).data]
    assert {"on side left: supported, with u", "on side top: free, with the load"} < set(rows)


@pytest.mark.parametrize(
    ("problem", "keys", "message"),
    [
        ({}, {"dim": 3}, "problem.plate: it needs 2 dimensions, not 3"),
        ({}, {"degree": 1}, "degree: a plate needs at least 2"),
        ({}, {"regularity": 0}, "regularity: a plate needs at least 1"),
        ({"plate": {"poisson": 1}}, {}, r"poisson: it must lie in \(-1, 1\)"),
        ({"plate": {"stiffness": "x - 0.5"}}, {}, "stiffness: it must be positive; that fails at"),
        ({"plate": {"stiffness": "1 + nx"}}, {}, "stiffness: the normal exists only"),
        ({"plate": {"free": "top", "supported": "all"}}, {}, "'top' is supported too"),
        ({"plate": {"free": "others", "supported": "others"}}, {}, "is supported too"),
        ({"plate": {"free": "rigth"}}, {}, "problem.plate.free: .*'right'"),
        ({"plate": {"free": [[1, 1]]}, "geometry": L_SHAPE}, {}, "free: .* is an interface"),
        ({"dirichlet": "x"}, {}, "problem.dirichlet: a plate's sides are"),
        ({"robin": {"sides": 1, "coefficient": 1}}, {}, "problem.robin: a plate's sides are"),
        ({"neumann": {"sides": "top"}}, {}, "'top' is not under `plate.free`"),
        ({"diffusion": 2}, {}, "diffusion: it belongs to another equation"),
        ({"solution": "x^4"}, {}, "source: it contradicts the solution"),
        ({"plate": {"free": "all"}}, {}, "the data must balance.* ∫ f = 1 "),
        ({"plate": {"free": "others", "supported": "left"}}, {}, "the moment of f is 0.5,"),
    ],
)
def test_bad_input(problem, keys, message):
    with pytest.raises(thbcore.InputError, match=message):
        thbcore.make_case(problem={"plate": {}, "source": 1} | problem, **keys)


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(n, marks=pytest.mark.long) for n in range(3, 9))]
)
def test_random_plates(seed, tmp_path):
    assert faults_of(seed, tmp_path) == []


@pytest.mark.long
@pytest.mark.parametrize("degree", [3, 4])
def test_adaptivity_recovers_the_rate_on_the_clamped_l(degree):
    found = history(CLAMPED_L, degree=degree, theta=0.6, stop={"max_dofs": 10_000})
    dofs, errors, estimators = found[:, found[0] >= found[0, -1] / 10]
    assert -np.polyfit(np.log(dofs), np.log(errors), 1)[0] > (degree - 1) / 2
    assert (estimators / errors).max() < 3 * (estimators / errors).min()


def test_a_cantilever_without_its_free_sides_gets_a_warning():
    with pytest.warns(UserWarning, match="is clamped too.*`free: others`"):
        thbcore.make_case(problem={"plate": {"clamped": "left"}, "source": 1})

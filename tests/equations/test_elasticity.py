"""Elasticity against closed forms, published values, and matrices from users' forms."""

import elastic_bodies
import numpy as np
import pytest
from scipy.sparse import block_array
from support import ROOT, checked_run, first_iterate, iterates

import thbcore

STRAIN = {"young": 1, "poisson": 0.3, "plane": "strain"}
STEEL = STRAIN | {"young": 2.1e11}
LAMBDA, MU = 0.3 / (1.3 * 0.4), 1 / 2.6
FREE = {"sides": "all"}
ROLLERS = [
    {"sides": ["left", "right"], "value": [0, "free"]},
    {"sides": ["bottom", "top"], "value": ["free", 0]},
]


def last(problem, dofs, **keys):
    return iterates(problem=problem, stop={"max_dofs": dofs}, **keys)[-1]


def test_cooks_membrane():
    problem = {
        "geometry": {"shape": "polygon", "vertices": [[0, 0], [48, 44], [48, 60], [0, 44]]},
        "elasticity": {"young": 1, "poisson": "1/3", "plane": "stress"},
        "source": 0,
        "neumann": [{"sides": ["edge1", "edge3"]}, {"sides": "edge2", "flux": [0, "1/16"]}],
    }
    assert last(problem, 2000, degree=3, theta=0.7).energy == pytest.approx(24.0416, abs=5e-5)


def test_kirschs_plate_has_three_times_the_far_stress_at_its_hole():
    *_, iterate = thbcore.adapt(thbcore.load_case(ROOT / "examples/gallery/kirsch.yaml"))
    stress = iterate.solution.field("stress", [[0, 1], [1, 0]], physical=True)
    np.testing.assert_allclose([stress[0, 0, 0], stress[1, 1, 1]], [30, -10], atol=0.02)


@pytest.mark.parametrize("density", [1, 2.5])
def test_the_eigenvalues_of_the_square_with_rollers(density):
    problem = {"elasticity": STRAIN, "dirichlet": ROLLERS, "eigenvalues": [1, 2, 3, 4, 5]}
    found = last(problem | {"density": density}, 1500, degree=4, theta=0.8).solution.values
    shear = [MU * (j * j + k * k) for j in range(1, 4) for k in range(1, 4)]
    pressure = [(LAMBDA + 2 * MU) * (j * j + k * k) for j in range(4) for k in range(4)][1:]
    exact = np.pi**2 * np.sort(shear + pressure)[:5] / density
    np.testing.assert_allclose([*found.values()], exact, rtol=1e-7)


def test_a_string_of_varying_density():
    """With ρ = (1 + x)⁻², the eigenvalues are 1/4 + (kπ / log 2)²."""
    problem = {"eigenvalues": [1, 2], "density": "(1+x)^-2"}
    found = last(problem, 100, dim=1, degree=4).solution.values
    exact = 0.25 + (np.array([1, 2]) * np.pi / np.log(2)) ** 2
    np.testing.assert_allclose([*found.values()], exact, rtol=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_eigenvalues_of_a_free_body_begin_with_zeros(dim):
    material, zeros = STRAIN if dim == 2 else {"young": 1, "poisson": 0.3}, 3 * (dim - 1)
    problem = {"elasticity": material, "neumann": FREE, "eigenvalues": [zeros, zeros + 1]}
    zero, first = first_iterate(problem=problem, dim=dim, elements=2).solution.values.values()
    assert zero == 0 and first > 1


@pytest.mark.parametrize(
    ("geometry", "elements"),
    [({"shape": "box", "to": [5, 1]}, [5, 1]), ("lshape", 2), ({"shape": "disk"}, 1)],
    ids=str,
)
def test_the_rigid_modes_are_orthonormal(geometry, elements, tmp_path):
    problem = {"geometry": geometry, "elasticity": STEEL, "neumann": FREE, "eigenvalues": [1, 2, 3]}
    keys = {"elements": elements, "reference": False, "stop": {"max_iterations": 1}}
    third = checked_run(tmp_path, problem=problem, **keys).columns["eigenvalue_3"][0]
    assert 0 < third < 1e-2 * 2.1e11 if geometry == {"shape": "disk"} else third == 0


def test_a_slender_beam_has_the_frequency_of_euler_and_bernoulli(tmp_path):
    material = STRAIN | {"plane": "stress"}
    problem = {"geometry": {"shape": "box", "to": [1, 0.01]}, "elasticity": material}
    problem |= {"neumann": FREE, "eigenvalues": 4}
    keys = {"elements": [20, 1], "degree": 3, "reference": False, "stop": {"max_iterations": 1}}
    run = checked_run(tmp_path, problem=problem, **keys)
    assert run.columns["eigenvalue_4"][0] == pytest.approx(4.730041**4 * 0.01**2 / 12, rel=2e-3)
    assert run.notes == []


@pytest.mark.parametrize("springs", [1, 100, 1e4])
def test_a_stiff_body_on_soft_springs(springs, tmp_path):
    problem = {"elasticity": STEEL, "source": [0, -1], "neumann": {"sides": "others"}}
    problem |= {"robin": {"sides": "bottom", "coefficient": springs}}
    run = checked_run(tmp_path, problem=problem, reference=False, stop={"max_iterations": 2})
    assert run.solution().value([0.5, 0.5])[0, 1] == pytest.approx(-1 / springs, rel=1e-6)


def test_a_solver_tolerance_that_the_units_make_void_warns():
    with pytest.warns(UserWarning, match="the solver stops far too early"):
        first_iterate(problem={"elasticity": STEEL, "source": [0, 1]}, solver_tolerance=1e-3)


def test_the_matrix_is_that_of_hookes_law_typed_as_a_form():
    material = {"lambda": "2 + x", "mu": "1 + y^2", "plane": "strain"}
    case = thbcore.make_case(problem={"geometry": "ring", "elasticity": material, "source": 0})
    scalar = thbcore.make_case(problem={"geometry": "ring", "source": 0})
    space = thbcore.Space(thbcore.refine(thbcore.first_mesh(case), [0, 5]))

    def block(i, j):
        def form(u, v, at):
            shear = (i == j) * thbcore.dot(u.grad, v.grad) + u.grad[i] * v.grad[j]
            return (2 + at.x[0]) * u.grad[j] * v.grad[i] + (1 + at.x[1] ** 2) * shear

        return thbcore.assemble(form, scalar, space)

    order = np.arange(2 * len(space)).reshape(2, -1).T.ravel()
    expected = block_array([[block(i, j) for j in (0, 1)] for i in (0, 1)]).toarray()
    found = thbcore.stiffness_matrix(case, space).toarray()
    np.testing.assert_allclose(found, expected[order][:, order], atol=1e-6)


@pytest.mark.parametrize(
    ("material", "strain", "across"),
    [
        ({"young": 200, "poisson": 0.25, "plane": "stress"}, [1, -0.25], 0),
        ({"lambda": 80, "mu": 80, "plane": "stress"}, [1, -0.25], 0),
        ({"young": 200, "poisson": 0.25, "plane": "strain"}, [15 / 16, -5 / 16], 1),
        ({"lambda": 80, "mu": 80}, [1, -0.25, -0.25], 0),
    ],
)
def test_uniaxial_tension_on_rollers(material, strain, across):
    dim = len(strain)
    walls = ["left", "bottom", "back"][:dim]
    rollers = [
        {"sides": wall, "value": [0 if i == k else "free" for i in range(dim)]}
        for k, wall in enumerate(walls)
    ]
    loads = [{"sides": "right", "flux": [4, 0, 0][:dim]}, {"sides": "others"}]
    problem = {"elasticity": material, "source": 0, "dirichlet": rollers, "neumann": loads}
    iterate, x = first_iterate(problem=problem, dim=dim, elements=2), [0.3, 0.8, 0.6][:dim]
    solution = iterate.solution
    assert iterate.stop_reason == "round_off"
    np.testing.assert_allclose(solution.value(x), [np.multiply(strain, x) * 4 / 200])
    np.testing.assert_allclose(solution.gradient(x), [np.diag(strain) * 4 / 200], atol=1e-12)
    np.testing.assert_allclose(solution.field("stress", x), [np.diag([4, 0, across])], atol=1e-10)
    np.testing.assert_allclose(solution.field("von_mises", x), np.sqrt(13) if across else 4)


def test_a_flux_loads_the_free_component_of_a_roller():
    """Simple shear: the top is held down and dragged along, and the ends may only slide."""
    problem = {
        "elasticity": STRAIN,
        "source": 0,
        "dirichlet": {"sides": ["left", "right", "top"], "value": ["free", 0]},
        "neumann": {"sides": "top", "flux": [1, 0]},
    }
    np.testing.assert_allclose(
        first_iterate(problem=problem).solution.value([0.4, 0.7]), [[0.7 / MU, 0]], atol=1e-12
    )


@pytest.mark.parametrize("geometry", ["box", "lshape", {"shape": "disk"}], ids=str)
def test_a_free_body_under_pressure_shrinks_about_its_centre(geometry):
    problem = {"geometry": geometry, "elasticity": STRAIN, "source": 0}
    iterate = last(problem | {"neumann": FREE | {"flux": ["-nx", "-ny"]}}, 1500, degree=4)
    at = iterate.solution.components[0].at_gauss_points(6)
    centre, x = np.average(at.x.reshape(-1, 2), 0, at.weight.ravel()), np.array([0.2, 0.5])
    expected = (centre - x) / (2 * LAMBDA + 2 * MU)
    np.testing.assert_allclose(iterate.solution.value(x, physical=True), [expected], atol=1e-6)


def test_rollers_that_leave_a_rotation_free(tmp_path):
    """Each side may slide across itself, so the body can turn about the corner between them."""
    rollers = [{"sides": "left", "value": ["free", 0]}, {"sides": "bottom", "value": [0, "free"]}]
    problem = {"elasticity": STRAIN, "dirichlet": rollers, "neumann": {"sides": "others"}}
    solution = ["y * exp(x) - 3y", "sin(x) * (1 + y)"]
    run = checked_run(tmp_path, problem=problem | {"solution": solution}, stop={"max_dofs": 300})
    assert run.columns["error_l2"][-1] < 1e-4
    with pytest.raises(thbcore.InputError, match="turn the body: the moment of f is 0.5,"):
        thbcore.make_case(problem=problem | {"source": [0, 1]})


@pytest.mark.long
def test_the_goal_of_a_free_body_is_that_of_its_solution():
    problem = {"geometry": "ring", "elasticity": STRAIN, "neumann": FREE, "goal": ["x y", 1]}
    iterate = last(problem | {"solution": ["-y", "x"]}, 1000, degree=3)
    assert iterate.measures["goal"] == pytest.approx(7 / 3 - 31 / 15, rel=1e-8)
    # The space lacks the rotation. The solution has its rigid part all the same.
    turning = first_iterate(
        problem=problem | {"solution": ["-y", "x"], "goal": ["-y", "x"]}, degree=3
    )
    assert turning.measures["goal"] == pytest.approx(15 * np.pi / 8, rel=1e-7)


def test_a_goal_on_a_loaded_side_is_the_work_of_that_load():
    loads = [{"sides": "right", "flux": [0.5, -1]}, {"sides": ["top", "bottom"]}]
    goal = {"boundary": {"sides": "right", "weight": [0.5, -1]}}
    iterate = last({"elasticity": STRAIN, "source": 0, "neumann": loads, "goal": goal}, 200)
    assert iterate.measures["goal"] == pytest.approx(iterate.energy, rel=1e-8)


def test_the_reference_solution_and_h_h2_give_the_true_error(tmp_path):
    keys = {"estimator": "h-h/2", "stop": {"max_iterations": 4}, "theta": 0.8}
    problem = {"elasticity": {"lambda": 1, "mu": 1, "plane": "strain"}}
    exact = checked_run(
        tmp_path, problem=problem | {"solution": ["sin(pi x) sin(pi y)", 0]}, **keys
    )
    source = ["4 pi^2 sin(pi x) sin(pi y)", "-2 pi^2 cos(pi x) cos(pi y)"]
    guessed = checked_run(tmp_path, problem=problem | {"source": source}, **keys)
    np.testing.assert_allclose(guessed.columns["error"], exact.columns["error"], rtol=0.02)
    np.testing.assert_allclose(exact.columns["efficiency"], 0.96, atol=0.04)


def test_the_sharp_constants_bound_the_run_and_lie_within_the_theorems(tmp_path):
    problem = {"geometry": "ring", "elasticity": STRAIN, "solution": ["sin(2x + y)", "x y^2"]}
    problem |= {"neumann": {"sides": 2}}
    keys = {"elements": 2, "measure": "sharp_constants", "stop": {"max_iterations": 2}}
    constants = thbcore.verify(checked_run(tmp_path, problem=problem, **keys))["constants"]
    assert constants["Lambda0_observed"] < constants["Lambda0_sharp"] < constants["Lambda0"]
    assert constants["C_up"] < constants["C_up_sharp"] < 2


@pytest.mark.parametrize("geometry", ["lshape", "slit"])
def test_the_solvers_steps_grow_neither_with_the_unknowns_nor_with_the_levels(geometry):
    problem = {"geometry": geometry, "elasticity": STRAIN, "source": [1, 1]}
    history = iterates(problem=problem, theta=0.7, stop={"max_dofs": 8000})
    assert history[-1].solution.mesh.levels > 15
    assert max(iterate.solution.steps for iterate in history) <= 24


def test_a_jump_of_the_material_inside_a_patch_warns():
    problem = {"elasticity": STRAIN | {"young": "where(x < 0.3, 1, 9)"}, "source": [0, 1]}
    with pytest.warns(UserWarning, match="the material jumps near"):
        first_iterate(problem=problem)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"elasticity": STRAIN | {"poisson": 0.5}}, "elasticity.poisson: it must lie in (-1, 1/2)"),
        ({"elasticity": STRAIN | {"poisson": -1}}, "elasticity.poisson"),
        ({"elasticity": STRAIN | {"poisson": "0.2 + 0.4x"}}, "that fails at (0.7"),
        ({"elasticity": STRAIN | {"young": "x - 0.5"}}, "elasticity.young: it must be positive"),
        ({"elasticity": STRAIN | {"young": "1 + nx"}}, "elasticity.young: the normal exists only"),
        ({"elasticity": {"lambda": -1, "mu": 1, "plane": "strain"}}, "elasticity.lambda"),
        ({"elasticity": {"young": 1, "poisson": 0.3}}, "give `plane`"),
        ({"elasticity": STRAIN | {"plane": "flat"}}, "choose from strain, stress"),
        ({"elasticity": STRAIN | {"mu": 1}}, "or else `lambda` and `mu`"),
        ({"elasticity": STRAIN | {"young": "2 E"}}, "E is Euler's number"),
        ({"elasticity": None}, "give `young` and `poisson`"),
        ({"dirichlet": {"sides": 1, "value": [0, None]}}, "does not fix is `free`"),
        ({"dirichlet": {"sides": 1, "value": ["true", "false"]}}, "does not fix is `free`"),
        (
            {"robin": {"sides": 1, "coefficient": ["free", 1]}},
            "robin.coefficient: only a Dirichlet",
        ),
        (
            {"source": None, "eigenvalues": 1, "dirichlet": {"sides": 1, "value": [1, 0]}},
            "beside `eigenvalues`, the boundary data must be 0",
        ),
        ({"geometry": "fichera"}, "a solid has no `plane`"),
        ({"source": 1}, "problem.source: expected a list of 2"),
        ({"source": [0, 0, 1]}, "problem.source: expected a list of 2 expressions, one per"),
        ({"dirichlet": {"sides": 1, "value": [0]}}, "problem.dirichlet.value: expected a list of"),
        ({"neumann": {"sides": 1, "flux": [0, "free"]}}, "only a Dirichlet value can be `free`"),
        ({"goal": "x"}, "problem.goal.weight: expected a list of 2"),
        ({"reaction": 1}, "problem.reaction: it belongs to another equation"),
        ({"density": 2}, "problem.density: it weights the mass of `eigenvalues`"),
        ({"source": None, "eigenvalues": 1, "density": "x - 0.5"}, "density: it must be positive"),
        (
            {"source": [0, -1], "neumann": FREE},
            "∫ f = -1 and, for the flux, ∫ g = 0 in component 2",
        ),
        ({"neumann": FREE | {"flux": ["-ny", "nx"]}}, "they turn the body"),
        ({"solution": ["x^2", "y"]}, "problem.source: it contradicts the solution"),
        ({"dirichlet": {"sides": 1, "value": [1, 0]}, "neumann": {"sides": 1}}, "one condition"),
    ],
)
def test_bad_input_is_refused_with_its_cause(cli, case_file, keys, words):
    path = case_file(problem={"elasticity": STRAIN, "source": 0} | keys)
    assert cli("run", path, "-o", "run.h5").refused(words)


def test_a_random_body(tmp_path):
    """`make test-bodies` tries many more."""
    assert elastic_bodies.faults_of(0, tmp_path) == []

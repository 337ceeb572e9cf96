"""`solve_system`, against scipy's factorisation and the built-in solution."""

import numpy as np
import pytest
from scipy.sparse import block_array, diags_array
from scipy.sparse.linalg import spsolve

import thbcore
from thbcore import dot
from thbcore.adaptivity.loop.solve import system_on

STEEL = {"young": 1, "poisson": 0.3, "plane": "strain"}


def refined(case, elements, seed=0):
    """A space on a mesh that is refined at random."""
    random, mesh = np.random.default_rng(seed), thbcore.first_mesh(case)
    while len(mesh) < elements:
        mesh = thbcore.refine(mesh, random.random(len(mesh)) < 0.3)
    return thbcore.Space(mesh, case.basis)


def laplacian(u, v, at):
    return dot(u.grad, v.grad)


def mass(u, v, at):
    return u * v


def poisson(case, mesh, previous):
    space = thbcore.Space(mesh)
    load = thbcore.assemble(lambda v, at: at.source * v, case, space)
    matrix = thbcore.assemble(laplacian, case, space)
    return thbcore.solve_system(case, space, matrix, load, start=previous)


def factored(matrix, load, fixed, values):
    x, free = np.where(fixed, values, 0.0), ~fixed
    x[free] = spsolve(matrix.tocsr()[free][:, free].tocsc(), (load - matrix @ x)[free])
    return x


def assert_close(found, expected, share=1e-7):
    assert abs(found - expected).max() <= share * abs(expected).max()


@pytest.fixture(scope="module")
def small():
    case = thbcore.make_case(problem={"solution": "exp(x)*cos(2y)"})
    space = refined(case, 700)
    return case, space, *(thbcore.assemble(form, case, space) for form in (laplacian, mass))


@pytest.mark.parametrize("basis", ["THB", "HB"])
@pytest.mark.parametrize(
    "problem",
    [
        {"geometry": "lshape", "solution": "exp(x)*cos(2y)"},
        {"elasticity": STEEL, "solution": ["exp(x*y)", "cos(x)"]},
    ],
)
def test_the_built_in_system_gives_the_built_in_solution(problem, basis):
    case = thbcore.make_case(problem=problem, basis=basis)
    space = refined(case, 700)
    matrix, load = thbcore.stiffness_matrix(case, space), thbcore.load_vector(case, space)
    start = thbcore.solve(case, thbcore.first_mesh(case))
    found = thbcore.solve_system(case, space, matrix, load, start=start)
    assert_close(found.coefficients, thbcore.solve(case, space.mesh).coefficients)


def test_a_saddle_point_in_each_way_of_writing_it(small):
    case, space, K, M = small
    blocks, load = [[None, K], [K, -M]], M @ np.ones(len(space))
    sides, whole = ~thbcore.unknowns(case, space), np.append(load, 0 * load)
    values = np.append(thbcore.dirichlet_values(case, space), 0 * load + 2)
    expected = factored(block_array(blocks), whole, np.tile(sides, 2), values)
    for fields in (
        thbcore.solve_system(case, space, blocks, [load, 0], values=[values[: len(space)], 2]),
        thbcore.solve_system(case, space, block_array(blocks), whole, values=values),
    ):
        assert_close(np.concatenate([one.coefficients for one in fields]), expected)


def test_a_field_in_tiny_units_and_a_wild_start_cost_no_accuracy(small):
    case, space, K, M = small
    load = np.random.default_rng(0).normal(size=len(space))
    expected = factored(K, load, ~thbcore.unknowns(case, space), 0)
    _, tiny = thbcore.solve_system(
        case, space, [[M, None], [None, K]], [load, 1e-12 * load], values=0, start=[1, 0]
    )
    assert_close(1e12 * tiny.coefficients, expected, 1e-6)
    wild = thbcore.solve_system(case, space, K, load, values=0, start=1e12)
    assert_close(wild.coefficients, expected)
    assert not thbcore.solve_system(case, space, K, 0, values=0, start=1).coefficients.any()


def test_singular_matrices_are_refused_even_if_the_load_has_solutions(small):
    case, space, K, M = small
    x = np.random.default_rng(0).normal(size=len(space))
    holed = diags_array(1.0 * (np.arange(len(space)) != thbcore.unknowns(case, space).argmax()))
    for matrix in (K, 0 * K, holed @ M @ holed, block_array([[M, M], [M, M]])):
        for load in (np.resize(x, matrix.shape[0]), matrix @ np.resize(x, matrix.shape[0])):
            with pytest.raises(thbcore.BreakdownError, match="singular"):
                thbcore.solve_system(case, space, matrix, load, fixed=False)


def test_bad_input_is_named(small):
    case, space, K, _ = small
    finer = thbcore.solve(case, thbcore.subdivided(space.mesh))
    for words, changes in {
        "matrix: its shape": {"matrix": K[1:, 1:]},
        "matrix: its shape is .3,": {"matrix": np.ones(3)},
        "matrix: some entries are NaN": {"matrix": K * np.nan},
        "matrix: expected real numbers, not complex": {"matrix": 1j * K},
        "matrix: give the blocks": {"matrix": [K, K]},
        "matrix: expected a sparse": {"matrix": laplacian},
        "load: its shape": {"load": np.ones(5)},
        "load: expected real": {"load": None},
        "load: a list needs": {"load": [1, np.ones(3)]},
        "fixed: expected a boolean": {"fixed": np.arange(len(space))},
        "values: some entries are NaN": {"values": np.inf},
        "start: the mesh is not a refinement": {"start": finer},
    }.items():
        with pytest.raises(thbcore.InputError, match=words):
            thbcore.solve_system(case, space, **{"matrix": K, "load": 1} | changes)


def test_blocks_are_not_taken_for_components_side_by_side():
    case = thbcore.make_case(problem={"elasticity": STEEL, "solution": ["x", "2y"]})
    space = thbcore.Space(thbcore.first_mesh(case))
    K = thbcore.assemble(laplacian, case, space)
    found = thbcore.solve_system(case, space, blocks := [[K, None], [None, K]], 0)
    assert_close(found.value([0.3, 0.4]), np.array([0.3, 0.8]))
    with pytest.raises(thbcore.InputError, match="without `block_array`"):
        thbcore.solve_system(case, space, block_array(blocks), 0)
    with pytest.raises(thbcore.InputError, match="give `fixed` and `values`"):
        thbcore.solve_system(case, space, K, 0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "keys"),
    [("lshape", {"degree": 3}), ("peak", {"dim": 3}), ({"solution": "x^1.6"}, {"dim": 1})],
)
def test_poissons_equation_as_a_form_has_the_built_in_history(problem, keys):
    keys = {"problem": problem, "stop": {"max_dofs": 150 if keys.get("dim") == 1 else 3000}, **keys}
    own, built_in = (
        [one.estimator for one in thbcore.adapt(thbcore.make_case(**keys, **solver))]
        for solver in ({"solver": poisson}, {})
    )
    np.testing.assert_allclose(own, built_in, 1e-3)


def random_system(seed):
    """A case, a space, and a regular system of one to three fields with its fixed coefficients."""
    random = np.random.default_rng(seed)
    dim, fields = int(random.integers(1, 4)), int(random.integers(1, 4))
    case = thbcore.make_case(
        problem={
            "source": 1,
            "geometry": str(random.choice(["box", "ring", "lshape"][: [1, 3, 2][dim - 1]])),
        },
        dim=dim,
        degree=int(random.integers(1, 7 - dim)),
        basis=str(random.choice(["THB", "HB"])),
    )
    space = refined(case, random.choice([1, 200, 600 if dim < 3 else 300]), seed)
    drift = random.normal(size=dim) * random.choice([0, 1, 100])
    reaction = random.choice([0, 1e4, -60])

    def form(u, v, at):
        return np.exp(at.x[0]) * laplacian(u, v, at) + (dot(drift, u.grad) + reaction * u) * v

    K, M = (thbcore.assemble(one, case, space) for one in (form, mass))
    coupling = random.normal(size=(fields, fields)) * random.choice([0, 1, 30])
    coupling += coupling.T * random.integers(2)
    matrix = block_array(
        [[(i == j) * K + c * M for j, c in enumerate(row)] for i, row in enumerate(coupling)]
    )
    fixed = np.tile(~thbcore.unknowns(case, space), fields)
    return case, space, matrix, fixed | (random.random(len(fixed)) < random.choice([0, 0.05]))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(40))
def test_random_systems(seed):
    case, space, matrix, fixed = random_system(seed)
    load, values, start = np.random.default_rng(seed).normal(size=(3, len(fixed)))
    found = thbcore.solve_system(case, space, matrix, load, fixed=fixed, values=values, start=start)
    x = np.ravel([one.coefficients for one in (found if isinstance(found, list) else [found])])
    assert_close(x, factored(matrix, load, fixed, values), 1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": {"plate": {}, "solution": "exp(x)*cos(2y)"}, "degree": 3},
        {"problem": {"solution": ["exp(x*y)", "cos(x)"]}, "solver": poisson, "estimator": "h-h/2"},
    ],
)
def test_the_default_values_are_the_dirichlet_values(keys):
    case = thbcore.make_case(**keys)
    space = refined(case, 30)
    expected = thbcore.dirichlet_values(case, space)
    assert_close(expected, system_on(case, space).dirichlet_values, 1e-12)
    found = thbcore.solve_system(case, space, diags_array(np.ones(len(expected))), 0)
    assert_close(found.coefficients.ravel(), expected, 1e-12)

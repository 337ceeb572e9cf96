"""Forms and the projection with splines on meshes that are finer here and coarser there."""

import numpy as np
import pytest

import thbcore
from thbcore import dot

BILINEAR = {"degree": 1, "knots": [[0, 0, 1, 1]] * 2}
TWO_SQUARES = {
    "patches": [
        BILINEAR | {"control_points": [[0, 0], [1, 0], [0, 1], [1, 1]]},
        BILINEAR | {"control_points": [[2, 1], [1, 1], [2.5, 0], [1, 0]]},
    ]
}
STEEL = {"elasticity": {"young": 1, "poisson": 0.3, "plane": "stress"}}
CASES = {
    "interval": ({}, {"dim": 1, "degree": 3, "split": 3}),
    "ring": ({"geometry": "ring"}, {"degree": [2, 3]}),
    "turned patches": ({"geometry": TWO_SQUARES} | STEEL, {"regularity": 0}),
    "disk": ({"geometry": {"shape": "disk"}}, {"elements": 1}),
    "hats": ({"geometry": "lshape"}, {"degree": 1, "m": None}),
    "solid ring": ({"geometry": "ring"}, {"dim": 3, "elements": 1}),
}
SOME_LONG = [pytest.param(n, marks=[pytest.mark.long] * (k > 2)) for k, n in enumerate(CASES)]


def case_of(name, **more):
    problem, keys = CASES[name]
    return thbcore.make_case(problem={"source": 0} | problem, **{"elements": 2} | keys | more)


def random_mesh(case, random, steps=3):
    mesh = thbcore.first_mesh(case)
    for _ in range(steps - (case.dim > 2)):
        mesh = thbcore.refine(mesh, random.integers(len(mesh), size=2), m=None)
    return mesh


def random_spline(case, mesh, random, basis="THB"):
    space, n = thbcore.Space(mesh, basis), case.problem.equation.components
    return thbcore.Spline(case, space, random.uniform(1, 2, len(space) * n))


def towards(case, point, levels):
    mesh = thbcore.first_mesh(case)
    for _ in range(levels):
        mesh = thbcore.refine(mesh, mesh.locate(point, 1)[0])
    return mesh


def integrals(spline, points=20):
    at = spline.at_gauss_points(points)
    return np.tensordot(at.weight, at.value, 2)


def same(a, b, tolerance=1e-11):
    return abs(a - b).max() <= tolerance * abs(b).max()


@pytest.mark.parametrize("name", SOME_LONG)
def test_forms_are_those_of_the_overlay_summed_up(name):
    case, random = case_of(name, quadrature=5), np.random.default_rng(1)
    space = thbcore.Space(random_mesh(case, random), "HB")
    U, V = (random_spline(case, random_mesh(case, random), random)[0] for _ in range(2))
    fine = thbcore.Space(thbcore.overlay(thbcore.overlay(U.mesh, V.mesh), space.mesh))
    assert len(fine) > len(space)
    units = (thbcore.Spline(case, space, unit) for unit in np.eye(len(space)))
    P = np.array([thbcore.prolong(unit, fine).coefficients for unit in units]).T

    def bilinear(u, v, at):
        return at.W[0] * dot(u.grad, v.grad) + at.W[1].grad[0] * u.grad[-1] * v

    def linear(v, at):
        return at.W[0] * v + at.x[0] * dot(at.W[1].grad, v.grad)

    for where in ({}, {"on": "boundary"}):
        K, finer_K = (thbcore.assemble(bilinear, case, s, W=[U, V], **where) for s in (space, fine))
        b, finer_b = (thbcore.assemble(linear, case, s, W=[U, V], **where) for s in (space, fine))
        assert same(K.toarray(), P.T @ finer_K @ P) and same(b, finer_b @ P)


@pytest.mark.parametrize("name", SOME_LONG)
def test_a_finer_spline_leaves_the_elements_and_faces_as_they_are(name):
    """A spline that is merely written on a finer mesh changes nothing, not even who owns a face."""
    case, random = case_of(name, quadrature=14), np.random.default_rng(2)
    mesh = random_mesh(case, random)
    U, marks = random_spline(case, mesh, random)[0], random.uniform(size=len(mesh))
    given = {"marks": marks, "level": mesh.level}
    finer = thbcore.refine(mesh, np.flatnonzero(mesh.level < 2), m=None)
    finer = thbcore.refine(finer, np.flatnonzero(finer.level < 3)[::2], m=None)
    written = thbcore.prolong(U, thbcore.Space(finer))

    def weight(at):
        return at.h * at.marks * at.patch * at.U.grad[0] + at.level

    def on_faces(at):  # between equal levels it is not defined which element owns a face
        hangs = at.level != at.other.level
        return hangs * weight(at) * at.normal[0] * at.U.other.grad[0] + at.U.mean

    def bilinear(u, v, at):
        hangs = at.level != at.other.level
        return hangs * weight(at) * u.grad[0] * (v.jump.laplacian + v.other.grad[0])

    for call, form, place, on in [
        (thbcore.integrate, weight, mesh, "elements"),
        (thbcore.integrate, weight, mesh, "boundary"),
        (thbcore.integrate, on_faces, mesh, "inner faces"),
        (thbcore.assemble, lambda v, at: on_faces(at) * v, U.space, "inner faces"),
        (thbcore.assemble, bilinear, U.space, "inner faces"),
    ]:
        found, expected = (call(form, case, place, on=on, U=V, **given) for V in (written, U))
        assert same(found, expected, 1e-9)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_deep_spline_costs_a_matrix_no_digits(dim):
    case = thbcore.make_case(problem="sine", dim=dim, degree=3)
    space, deep = thbcore.Space(thbcore.first_mesh(case)), towards(case, [0.3] * dim, 30 // dim)
    one = thbcore.quasi_interpolate(case, thbcore.Space(deep), lambda x: 1)
    found, expected = (
        thbcore.assemble(lambda u, v, at: at.c * u.laplacian * v.laplacian, case, space, c=c)
        for c in (one, 1.0)
    )
    assert same(found, expected, 1e-12)


def test_a_pole_on_a_dirichlet_side_is_allowed_on_an_overlay_too():
    case = thbcore.make_case(problem="sine", dim=1)
    space, deep = thbcore.Space(thbcore.first_mesh(case)), towards(case, [0.1], 3)
    one = thbcore.quasi_interpolate(case, thbcore.Space(deep), lambda x: 1)
    with pytest.warns(UserWarning, match="on element 0, .* among the unknowns"):
        found, expected = (
            thbcore.assemble(lambda u, v, at: at.c * u * v / at.x[0], case, space, c=c).toarray()
            for c in (one, 1.0)
        )
    assert same(found[1:, 1:], expected[1:, 1:], 1e-6)


@pytest.mark.parametrize("name", SOME_LONG)
@pytest.mark.parametrize("basis", ["THB", "HB"])
def test_the_projection_is_orthogonal_and_keeps_the_integral(name, basis):
    case, random = case_of(name, quadrature=1), np.random.default_rng(3)
    U = random_spline(case, random_mesh(case, random), random, basis)
    V = random_spline(case, random_mesh(case, random), random, basis)
    projected, overlay = thbcore.project(U, V.space), thbcore.overlay(U.mesh, V.mesh)
    assert projected.space is V.space and same(integrals(projected), integrals(U), 1e-13)
    u, pu, v = (thbcore.prolong(W, thbcore.Space(overlay)) for W in (U, projected, V))
    u, pu, v = (W.at_gauss_points(20) for W in (u, pu, v))
    assert same(*(np.tensordot(v.weight, w.value * v.value, 2) for w in (pu, u)), 1e-13)
    assert not same(pu.value, u.value, 1e-3)
    back = thbcore.project(thbcore.prolong(V, thbcore.Space(overlay)), V.space)
    assert same(back.coefficients, V.coefficients, 1e-10)


@pytest.mark.parametrize("name", ["interval", pytest.param("ring", marks=pytest.mark.long)])
def test_the_projection_is_right_on_the_tiniest_elements(name):
    case, random = case_of(name, split=2), np.random.default_rng(4)
    U = random_spline(case, towards(case, [0.3] * case.dim, 40), random)
    assert same(thbcore.project(U, U.space).coefficients, U.coefficients)
    other = thbcore.Space(towards(case, [0.7] * case.dim, 40))
    assert same(integrals(thbcore.project(U, other)), integrals(U), 1e-13)


def test_a_projection_to_another_degree():
    cubic, linear = (thbcore.make_case(problem="sine", dim=1, degree=p, elements=1) for p in (3, 1))
    U = thbcore.quasi_interpolate(cubic, thbcore.Space(thbcore.first_mesh(cubic)), lambda x: x**3)
    line = thbcore.project(U, thbcore.Space(thbcore.first_mesh(linear)), linear)
    assert line.case is linear and np.allclose(line.coefficients, [-0.2, 0.7], rtol=1e-13)


@pytest.mark.parametrize("keys", [{"elements": 3}, {"split": 3}, {"problem": "ring"}, {"dim": 1}])
def test_meshes_of_different_cases_are_refused(keys):
    case, other = (thbcore.make_case(**{"problem": "sine"} | more) for more in ({}, keys))
    space, foreign = (thbcore.Space(thbcore.first_mesh(one)) for one in (case, other))
    U = thbcore.Spline(other, foreign, np.ones(len(foreign)))
    with pytest.raises(thbcore.InputError, match="U: the meshes belong to cases with another"):
        thbcore.integrate(lambda at: at.U, case, space.mesh, U=U)
    with pytest.raises(thbcore.InputError, match="the meshes belong to cases with another"):
        thbcore.project(U, space, case)
    with pytest.raises(thbcore.InputError, match=r"expected a thbcore\.Space"):
        thbcore.project(U, foreign.mesh)

"""`assemble` and `integrate`, against closed forms, Green's formula and the built-in equation."""

import re

import numpy as np
import pytest
from patchwork import blocks, shuffled, star
from support import RING_GEOMETRY

import thbcore
from thbcore import assemble, dot, integrate

pytestmark = pytest.mark.filterwarnings("ignore:the (mesh is too coarse|flow enters)")
GENERAL = {"reaction": "1 + x^2", "solution": "sin(2*x)*exp(x)"}
DOMAINS = {
    "interval": {"problem": GENERAL | {"robin": {"sides": [1], "coefficient": 2}}, "dim": 1},
    "ring": {
        "problem": GENERAL
        | {
            "geometry": RING_GEOMETRY,
            "diffusion": [["2 + x", "x*y/4"], ["x*y/4", 1]],
            "convection": ["y", 1],
            "neumann": {"sides": [2]},
            "robin": {"sides": [4], "coefficient": "1 + x"},
        },
        "degree": [3, 2],
        "basis": "HB",
    },
    "star": {"problem": GENERAL | {"geometry": shuffled(star(5), 1)}, "elements": 2, "m": 3},
    "checkerboard": {
        "problem": {
            "geometry": shuffled(blocks([-1, 0, 1], [-1, 0, 2]), 2),
            "diffusion": "where(x*y > 0, 5, 1)",
            "source": "x > 0.3",
        },
        "elements": 2,
        "regularity": 0,
    },
    "prism": {"problem": GENERAL | {"geometry": shuffled(star(3, 0.5), 3)}, "elements": 1},
}


def refined(**keys):
    """A case, a space with hanging nodes, and a random spline of it."""
    case, random = thbcore.make_case(**keys), np.random.default_rng(0)
    mesh = thbcore.first_mesh(case)
    for _ in range(2 if case.dim < 3 else 1):
        mesh = thbcore.refine(mesh, [0, len(mesh) - 1], case.m)
    space = thbcore.Space(mesh, case.basis)
    return case, space, thbcore.Spline(case, space, random.normal(size=len(space)))


def assert_close(found, true, tolerance=1e-6):
    found, true = (v.toarray() if hasattr(v, "toarray") else v for v in (found, true))
    np.testing.assert_allclose(found, true, rtol=0, atol=tolerance * np.max(abs(true)))


@pytest.mark.parametrize("quadrature", ["auto", 4])
@pytest.mark.parametrize("domain", DOMAINS)
def test_the_built_in_equation_written_as_a_users_form(domain, quadrature):
    case, space, _ = refined(**DOMAINS[domain], quadrature=quadrature)

    def form(u, v, at):
        lower = dot(at.convection, u.grad) + at.reaction * u
        return dot(dot(at.diffusion, u.grad), v.grad) + lower * v

    matrix = assemble(form, case, space)
    matrix += assemble(lambda u, v, at: at.robin * u * v, case, space, on="robin")
    load = assemble(lambda v, at: at.source * v, case, space)
    for condition in ("neumann", "robin"):
        load += assemble(lambda v, at: at.flux * v, case, space, on=condition)
    assert_close(matrix, thbcore.stiffness_matrix(case, space))
    assert_close(load, thbcore.load_vector(case, space))
    assert_close(assemble(lambda u, v, at: u * v, case, space), thbcore.mass_matrix(case, space))


@pytest.mark.parametrize("domain", DOMAINS)
def test_greens_formula_joins_elements_sides_and_inner_faces(domain):
    # ∫ w ∂_0 ∂_k u v = -∫ ∂_k u ∂_0(w v) + the face terms, here with w = 1 + x² and the last k.
    case, space, _ = refined(**DOMAINS[domain])

    def inside(u, v, at):
        w = 1 + at.x[0] ** 2
        return w * u.hessian[0, -1] * v + u.grad[-1] * (w * v.grad[0] + 2 * at.x[0] * v)

    def outflow(u, v, at):
        return (1 + at.x[0] ** 2) * u.grad[-1] * v * at.normal[0]

    def both_sides(u, v, at):
        return outflow(u, v, at) + outflow(u.other, v.other, at.other)

    faces = assemble(outflow, case, space, on="boundary")
    inner = assemble(both_sides, case, space, on="inner faces")
    assert_close(faces + inner, assemble(inside, case, space), 1e-5)


@pytest.mark.parametrize("domain", DOMAINS)
def test_matrix_vector_and_integral_agree(domain):
    case, space, U = refined(**DOMAINS[domain])

    def on_elements(u, v, at):
        return at.h * (u.laplacian + dot([1] * case.dim, u.grad)) * (v.hessian[0, 0] + v)

    def on_faces(u, v, at):
        return (u.jump.laplacian + u.mean.grad[0]) * (v.other.hessian[0, 0] + v.grad[0])

    for on, form, count in (("elements", on_elements, 1), ("inner faces", on_faces, 2)):
        matrix = assemble(form, case, space, on=on)
        vector = assemble(lambda v, at, f=form: f(at.U, v, at), case, space, on=on, U=U)
        whole = integrate(lambda at, f=form: f(at.U, at.U, at), case, space.mesh, on=on, U=U)
        assert_close(vector, matrix @ U.coefficients, 1e-5)
        assert whole.sum() == pytest.approx(count * vector @ U.coefficients, 1e-4)


@pytest.mark.parametrize("keys", [*DOMAINS.values(), {"problem": "peak"}, {"problem": "lshape"}])
def test_the_residual_estimator_and_the_error_from_their_integrands(keys):
    case, space, _ = refined(**keys)
    mesh, U = space.mesh, thbcore.solve(case, space.mesh)

    def residual(at):
        second = (at.diffusion * at.U.hessian).sum(axis=(0, 1))
        first = dot(at.div_diffusion - at.convection, at.U.grad)
        return at.source + second + first - at.reaction * at.U

    def outflow(at):
        return dot(dot(at.diffusion, at.U.grad), at.normal)

    jumps = {
        "inner faces": lambda at: (outflow(at) + outflow(at.other)) ** 2,
        "neumann": lambda at: (outflow(at) - at.flux) ** 2,
        "robin": lambda at: (outflow(at) + at.robin * at.U - at.flux) ** 2,
    }
    h = integrate(lambda at: 1, case, mesh) ** (1 / case.dim)
    squares = integrate(lambda at: (at.h * residual(at)) ** 2, case, mesh, U=U)
    squares += h * sum(integrate(jump, case, mesh, on=on, U=U) for on, jump in jumps.items())
    assert_close(np.sqrt(squares), thbcore.estimate(U), 1e-4)


def test_closed_forms_on_the_ring():
    case = thbcore.make_case(problem={"geometry": "ring", "solution": "x^3*y"}, elements=1)
    mesh = thbcore.first_mesh(case)
    for form, where, value in (
        (lambda at: 1, {}, 3 * np.pi / 4),
        (lambda at: at.solution.laplacian, {}, 45 / 4),
        (lambda at: 1, {"sides": [2]}, np.pi),
        (lambda at: at.dirichlet, {"sides": 1}, 1 / 4),
        (lambda at: dot(at.x, at.normal), {"on": "boundary"}, 3 * np.pi / 2),
    ):
        assert integrate(form, case, mesh, **where) == pytest.approx([value], 1e-7)


@pytest.mark.parametrize(
    ("form", "value"),
    [
        (lambda at: np.exp(-3000 * ((at.x[0] - 0.41) ** 2 + (at.x[1] - 0.57) ** 2)), np.pi / 3000),
        (lambda at: at.x[0] ** -0.4, 1 / 0.6),
        (lambda at: at.x[0] ** -0.9, 10),
        (lambda at: abs(at.x[0] - 0.3) ** -0.5, 2 * (0.3**0.5 + 0.7**0.5)),
        (lambda at: np.log(at.x[1]), -1),
        (lambda at: 1 / np.hypot(*at.x), 2 * np.arcsinh(1)),
        (lambda at: np.where(at.x[0] < 0.3, 1, 0), 0.3),
        (lambda at: np.hypot(*at.x) < 0.7, np.pi * 0.49 / 4),
        (lambda at: np.cos(150 * at.x[0]) ** 2, 0.5 + np.sin(300) / 600),
    ],
)
def test_integrals_of_peaks_poles_jumps_and_waves_converge(form, value):
    case = thbcore.make_case(problem="sine", elements=2)
    assert integrate(form, case, thbcore.first_mesh(case)).sum() == pytest.approx(value, 1e-4)


@pytest.mark.parametrize("pole", [lambda x: 1 / x[0], lambda x: 1 / dot(x - 1, x - 1)])
def test_an_integral_that_diverges_says_so(pole):
    case = thbcore.make_case(problem="sine", elements=2)
    mesh = thbcore.first_mesh(case)
    with pytest.warns(UserWarning, match=r"line \d+.*does not converge"):
        integrals = integrate(lambda at: pole(at.x), case, mesh)
    assert np.isnan(integrals).any() and np.isfinite(integrals[1])
    with pytest.warns(UserWarning, match="only the entries among the unknowns are right"):
        assemble(lambda u, v, at: pole(at.x) * u * v, case, thbcore.Space(mesh))
    free = thbcore.make_case(problem={"source": 0, "neumann": {"sides": [1, 2, 4]}}, elements=2)
    with pytest.raises(thbcore.BreakdownError, match="does not converge"):
        assemble(lambda u, v, at: pole(at.x) * u * v, free, thbcore.Space(mesh))


def test_a_residual_that_is_round_off_is_not_chased():
    case = thbcore.make_case(problem={"solution": "x*(1-x)*y*(1-y)"})
    U, calls = thbcore.solve(case, thbcore.first_mesh(case)), []

    def square(at):
        calls.append(at)
        return (at.source + at.U.laplacian) ** 2

    assert integrate(square, case, U.mesh, U=U).sum() < 1e-26 and len(calls) < 10


def test_splines_of_a_coarser_mesh_or_another_degree_and_numbers_per_element():
    case, space, U = refined(**DOMAINS["star"])
    higher, fine = thbcore.elevated(case, thbcore.subdivided(space.mesh))
    V, weights = thbcore.solve(higher, fine), np.arange(len(fine), dtype=float)

    def square(at):
        return at.weights * (at.pair[0] - at.pair[1]) ** 2

    found = integrate(square, higher, fine, pair=[U, V], weights=weights)
    assert_close(found, weights * thbcore.distance(V, U).l2 ** 2)


@pytest.mark.parametrize("derivative", ["x", "y", "xx", "yx", "yy"])
def test_the_derivatives_of_the_basis_are_difference_quotients(derivative):
    case, space, U = refined(**DOMAINS["ring"])
    points = np.random.default_rng(1).uniform(0.01, 0.99, (20, 2))
    x, step = U.position(points), 1e-4

    def quotient(x, axes):
        if not axes:
            return U.value(x, physical=True)
        shift = step * np.eye(2)["xy".index(axes[0])]
        return (quotient(x + shift, axes[1:]) - quotient(x - shift, axes[1:])) / (2 * step)

    found = thbcore.basis_matrix(space, points, derivative=derivative, case=case) @ U.coefficients
    assert_close(found, quotient(x, derivative), 1e-4)


def branching(u, v, at):
    if at.x[0] > 0.5:
        return u * v
    return 2 * u * v


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (lambda u, v, at: u.grad * v.grad, r"components of the shape \(2,\)"),
        (lambda u, v, at: (u.grad * v.grad).sum(), "not linear in u"),
        (lambda u, v, at: (u * v)[0], "wrong shape"),
        (lambda u, v, at: u * v**2, "not linear in v"),
        (lambda u, v, at: u * abs(v), "not linear in v"),
        (lambda u, v, at: u * np.sqrt(v), "not linear in v"),
        (lambda u, v, at: dot(u.grad, v.grad) - at.source * v, "not linear in u"),
        (lambda v, at: at.source, "not linear in v"),
        (lambda u, v, at: np.log(at.x[0] - 0.5) * u * v, r"NaN or infinite at \(0\.\d+, 0\.\d+\)"),
        (lambda u, v, at: np.linalg.norm(at.x) * u * v, "depends on other points.*axis=0"),
        (lambda u, v, at: np.mean(at.x) * u * v, "depends on other points"),
        (lambda u, v, at: np.all(at.x < 0.5) * u * v, "depends on other points"),
        (lambda u, v, at: np.max(at.x) * u * v, "depends on other points"),
        (lambda u, v, at: at.x[:, 0] * u * v, "components come first"),
        (lambda u, v, at: u * v + (at.x[0] > 0.97) * v, "not linear in u"),
        (lambda u, v, at: at.x.__isub__(1)[0] * u * v, "write a = a - b"),
        (lambda u, v, at: u * v if u else 0, "choose with np.where"),
        (lambda u, v, at: dot(at.diffusion @ u.grad, v.grad), "thbcore.dot"),
        (lambda u, v: u * v, "the last argument of a form is `at`"),
        (lambda u, v, at: 1j * u * v, "complex numbers"),
        (lambda u, v, at: None, "returns None"),
        (lambda u, v, at: at.U * u * v, "`at` has no 'U'; it has convection"),
        (lambda u, v, at: u.jump * v, "only with on='inner faces'"),
        (lambda u, v, at: at.normal[0] * u * v, "only on faces"),
        (lambda u, v, at: dot(u, v), "dot cannot multiply"),
        (lambda at: 1, r"must be a function of \(u, v, at\)"),
        (branching, "ValueError: The truth value"),
    ],
)
def test_a_mistake_in_a_form_is_named_with_its_line(form, words):
    case = thbcore.make_case(problem="sine")
    with pytest.raises(thbcore.InputError, match=r"test_forms.py, line \d+, `") as error:
        assemble(form, case, thbcore.Space(thbcore.first_mesh(case)))
    # The quoted line is this table's own, which holds the words too.
    assert re.search(words, str(error.value).partition("`): ")[2])


def test_a_keyword_that_the_form_does_not_read_is_pointed_out():
    case = thbcore.make_case(problem="sine")
    with pytest.warns(UserWarning, match="does not read `at.side`.*`sides`"):
        integrate(lambda at: 1, case, thbcore.first_mesh(case), side=[1, 2])


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_a_pole_that_only_dirichlet_functions_feel(power):
    case = thbcore.make_case(problem={"source": 1}, dim=1)
    space = thbcore.Space(thbcore.first_mesh(case))
    with pytest.warns(UserWarning, match="only the entries among the unknowns are right"):
        matrix = assemble(lambda u, v, at: u * v / at.x[0] ** power, case, space)
    # These are the coefficients of x (1 - x).
    x = thbcore.quasi_interpolate(case, space, lambda t: (t * (1 - t)).ravel()).coefficients
    free = thbcore.unknowns(case, space)
    exact = 2 / ((3 - power) * (4 - power) * (5 - power))
    assert x[free] @ matrix[free][:, free] @ x[free] == pytest.approx(exact, rel=1e-4)


def test_the_hoop_term_is_that_of_the_built_in_equation():
    case = thbcore.make_case(problem={"source": 1, "diffusion": "x", "reaction": "1/x"})
    space = thbcore.Space(thbcore.first_mesh(case))
    with pytest.warns(UserWarning, match="among the unknowns"):
        hoop = assemble(
            lambda u, v, at: at.x[0] * dot(u.grad, v.grad) + u * v / at.x[0], case, space
        )
    free = np.flatnonzero(thbcore.unknowns(case, space))
    ours, built_in = (
        m[free][:, free].toarray() for m in (hoop, thbcore.stiffness_matrix(case, space))
    )
    np.testing.assert_allclose(ours, built_in, atol=1e-9)

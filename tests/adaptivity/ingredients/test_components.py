"""The public ingredients on elasticity, whose splines have several components."""

from functools import cache

import numpy as np
import pytest
import yaml
from scipy.sparse import bmat
from scipy.sparse.linalg import spsolve
from support import ROOT

import thbcore
from thbcore import InputError, dot

MATERIAL = {"lambda": 2, "mu": 3, "plane": "strain"}
# On the unit square, u = (x² y, x y) has the stress [[16 x y + 2 x, 3 x² + 3 y], [·, 4 x y + 8 x]].
POLYNOMIAL = {"elasticity": MATERIAL, "solution": ["x^2 y", "x y"]}
CONDITIONS = {
    "dirichlet": [{"sides": "bottom", "value": ["free", "x y"]}],
    "neumann": {"sides": "right"},
    "robin": {"sides": "top", "coefficient": [2, 5]},
}
NAMES = ("cantilever", "elastic_ring", "rollers", "elastic_cube")


def exact(x):
    return np.stack([x[..., 0] ** 2 * x[..., 1], x[..., 0] * x[..., 1]], axis=-1)


def solved(**keys):
    case = thbcore.make_case(**keys)
    return thbcore.solve(case, thbcore.refine(thbcore.first_mesh(case), [0]))


@cache
def polynomial():
    return solved(problem=POLYNOMIAL | CONDITIONS, basis="HB")


@cache
def reference(name):
    return solved(**yaml.safe_load((ROOT / f"tests/reference/equations/{name}.yaml").read_text()))


def total(form, spline, **keys):
    return thbcore.integrate(form, spline.case, spline.mesh, U=spline, **keys).sum()


def stress(at, field):
    return (at.diffusion * field.grad).sum(axis=(2, 3))


def test_gauss_values_have_their_closed_forms():
    at = polynomial().at_gauss_points(3)
    x, y, zero = *np.moveaxis(at.x, -1, 0), 0 * at.weight
    expected = {
        "value": [x**2 * y, x * y],
        "gradient": [[2 * x * y, x**2], [y, x]],
        "hessian": [[[2 * y, 2 * x], [2 * x, zero]], [[zero, zero + 1], [zero + 1, zero]]],
        "source": [-16 * y - 5, -10 * x],
        "residual": [zero, zero],
    }
    for name, values in expected.items():
        values = np.moveaxis(values, (-2, -1), (0, 1))
        np.testing.assert_allclose(getattr(at, name), values, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("form", "keys", "value"),
    [
        (lambda at: dot(at.U, at.U), {}, 1 / 15 + 1 / 9),
        (lambda at: sum(part * part for part in at.U), {}, 1 / 15 + 1 / 9),
        (lambda at: at.U[0].grad[1] + at.U.grad[1, 0], {}, 1 / 3 + 1 / 2),
        (lambda at: at.U.laplacian[0] + at.solution[1].hessian[0, 1], {}, 2),
        (lambda at: ((at.U.hessian - at.solution.hessian) ** 2).sum(axis=(0, 1, 2)), {}, 0),
        (lambda at: stress(at, at.U)[0, 0], {}, 5),
        (lambda at: at.source[0] + 2 * at.source[1], {}, -23),
        (lambda at: dot(at.U.jump, at.U.jump) + at.U[1].jump ** 2, {"on": "inner faces"}, 0),
        (lambda at: at.flux[0] + 2 * at.flux[1], {"sides": "right"}, 10 + 9),
        (lambda at: at.flux[1] + at.robin[0], {"on": "robin"}, 6 + 5 / 2 + 2),
        (lambda at: at.flux[0] + at.dirichlet[1], {"sides": "bottom"}, -1),
        (lambda at: np.isnan(at.dirichlet).sum(axis=0), {"on": "dirichlet"}, 1),
        (lambda at: 1, {"on": "neumann"}, 2),
        (lambda at: 1, {"on": "boundary"}, 4),
    ],
)
def test_integrals_have_their_closed_forms(form, keys, value):
    assert total(form, polynomial(), **keys) == pytest.approx(value, abs=1e-6)


def test_each_component_of_boundary_data_has_its_own_jumps():
    flux = {"sides": "top", "flux": ["x < 0.3", "2 (x > 0.55) + (y == 1)"]}
    U = solved(problem={"elasticity": MATERIAL, "source": 0, "neumann": flux})
    integrals = [total(lambda at, i=i: at.flux[i], U, on="neumann") for i in (0, 1)]
    assert integrals == pytest.approx([0.3, 1.9], rel=1e-9)


def test_splines_move_between_spaces():
    U, points = polynomial(), np.random.default_rng(0).random((9, 2))
    higher, mesh = thbcore.elevated(U.case, thbcore.subdivided(U.mesh))
    for spline in (
        thbcore.prolong(U, thbcore.Space(thbcore.subdivided(U.mesh), "HB")),
        thbcore.prolong(U, thbcore.Space(mesh), higher),
        thbcore.quasi_interpolate(U.case, U.space, exact),
    ):
        np.testing.assert_allclose(spline.value(points), exact(points), atol=1e-8)
    values = thbcore.basis_matrix(U.space, points) @ U.coefficients
    np.testing.assert_allclose(values, exact(points), atol=1e-8)
    second = thbcore.prolong(U.components[1], thbcore.Space(mesh), higher)
    np.testing.assert_allclose(second.value(points), exact(points)[:, 1], atol=1e-8)


def test_the_distance_has_its_closed_form():
    case = thbcore.make_case(problem=POLYNOMIAL)
    space = thbcore.Space(thbcore.first_mesh(case))
    first = thbcore.quasi_interpolate(case, space, lambda x: x @ [[1, 0], [0, 0]] + [0, 1])
    norms = thbcore.distance(first, thbcore.quasi_interpolate(case, space, lambda x: [0, 3]))
    squares = [(norm**2).sum() for norm in (norms.l2, norms.h1, norms.energy)]
    assert squares == pytest.approx([1 / 3 + 4, 1 / 3 + 5, 8])  # of (x, -2)


@pytest.mark.parametrize("name", NAMES)
def test_the_matrices_give_the_solution(name):
    U = reference(name)
    case, space = U.case, U.space
    K, b = thbcore.stiffness_matrix(case, space), thbcore.load_vector(case, space)
    free, x = thbcore.unknowns(case, space), thbcore.dirichlet_values(case, space)
    x[free] = spsolve(K[free][:, free].tocsc(), (b - K @ x)[free])
    np.testing.assert_allclose(
        thbcore.Spline(case, space, x).coefficients, U.coefficients, atol=1e-7
    )
    assert (free.sum(), x @ K @ x) == pytest.approx((U.dofs, U.energy))
    mass = x @ thbcore.mass_matrix(case, space) @ x
    assert mass == pytest.approx(total(lambda at: dot(at.U, at.U), U), rel=1e-6)


def test_the_matrices_of_a_free_body_are_those_of_its_forms():
    problem = {"geometry": "ring", "elasticity": MATERIAL, "neumann": {"sides": "all"}}
    case = thbcore.make_case(problem=problem | {"solution": ["x y - 5 y", "5 x"]}, elements=2)
    space = thbcore.Space(thbcore.first_mesh(case))
    order = np.arange(2 * len(space)).reshape(2, -1).T.ravel()

    def assembled(form, **keys):
        return thbcore.assemble(form, case, space, **keys)

    def block(u, v, at):
        return dot(v.grad, dot(at.diffusion[at.i, :, at.j], u.grad))

    blocks = bmat([[assembled(block, i=i, j=j) for j in (0, 1)] for i in (0, 1)]).toarray()
    matrix = thbcore.stiffness_matrix(case, space).toarray()
    np.testing.assert_allclose(matrix, blocks[order][:, order], atol=1e-4)
    load = [
        assembled(lambda v, at: at.source[at.i] * v, i=i)
        + assembled(lambda v, at: at.flux[at.i] * v, i=i, on="neumann")
        for i in (0, 1)
    ]
    np.testing.assert_allclose(thbcore.load_vector(case, space), np.ravel(load, "F"), atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_the_parts_give_the_estimator(name):
    U = reference(name)
    terms, points = thbcore.element_terms(U), U.case.quadrature
    np.testing.assert_allclose(np.hypot(terms.volume, terms.faces), thbcore.estimate(U))
    at, on = U.at_gauss_points(points), thbcore.faces(U, points)
    volume = np.einsum("eq,eqi->e", at.weight, at.residual**2)
    np.testing.assert_allclose(terms.h * np.sqrt(volume), terms.volume, rtol=1e-7)
    jumps = np.zeros(len(U.mesh) + 1)  # the last entry takes the neighbour -1
    np.add.at(jumps, on.elements, np.einsum("fq,fqi->f", on.weight, on.jump**2)[:, None])
    np.testing.assert_allclose(terms.h * jumps[:-1], terms.faces**2, rtol=1e-7, atol=1e-20)


def test_a_users_methods_take_the_vector_solution(tmp_path):
    def misfit(at):
        gap = dot(stress(at, at.U), at.normal) - at.flux
        return at.h * np.nansum(gap**2, axis=0)

    def kink(at):
        gap = dot(stress(at, at.U) - stress(at.other, at.U.other), at.normal)
        return at.h * dot(gap, gap)

    def estimator(U):
        inner = thbcore.integrate(kink, U.case, U.mesh, on="inner faces", U=U)
        outer = thbcore.integrate(misfit, U.case, U.mesh, on="neumann", U=U)
        return np.sqrt(thbcore.element_terms(U).volume ** 2 + inner + outer)

    def strain_energy(U):
        return total(lambda at: (stress(at, at.U) * at.U.grad).sum(axis=(0, 1)), U)

    def marking(indicators, U):
        assert U.coefficients.shape[1] == 2
        return indicators > indicators.max() / 2

    keys = reference("rollers").case.as_mapping() | {"stop": {"max_iterations": 2}}
    keys |= {"estimator": estimator, "marking": marking, "measure": [strain_energy]}
    run = thbcore.run(thbcore.make_case(**keys | {"reference": False}), tmp_path / "run.h5")
    np.testing.assert_allclose(run.columns["strain_energy"], run.columns["energy"])
    np.testing.assert_allclose(run.indicators(1), thbcore.estimate(run.solution()), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda U: thbcore.element_terms(U.components[0]), "a single component"),
        (lambda U: thbcore.faces(U.components[0], 2), "a single component"),
        (lambda U: thbcore.estimate(U.components[0]), "a single component"),
        (lambda U: thbcore.true_error(U.components[0]), "a single component"),
        (lambda U: U.components[0].at_gauss_points(2).residual, "a single component"),
        (lambda U: thbcore.distance(*U.components), "a single component"),
        (lambda U: thbcore.distance(U, U.components[0]), "2 and 1 components"),
        (lambda U: thbcore.quasi_interpolate(U.case, U.space, np.transpose), "a row of 2"),
        (lambda U: thbcore.prolong(U, U.space, thbcore.make_case(problem="sine")), "coefficients"),
        (lambda U: total(lambda at: at.U**2, U), r"components of the shape \(2,\)"),
        (lambda U: total(lambda at: at.dirichlet[0], U, sides="bottom"), "NaN"),
        (lambda U: total(lambda at: at.flux[0], U, sides="left"), "Neumann and Robin sides"),
        (lambda U: thbcore.assemble(lambda v, at: v[0], U.case, U.space), "always scalar"),
    ],
)
def test_what_has_no_meaning_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(polynomial())

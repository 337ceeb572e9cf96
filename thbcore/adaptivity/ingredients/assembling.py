"""`assemble` and `integrate`: matrices, vectors and integrals from a user's form."""

import inspect
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from thbcore.adaptivity.cases.case import Case, require_case
from thbcore.adaptivity.cases.first_mesh import check_mesh
from thbcore.adaptivity.ingredients.form_matrix import element_matrices, summed
from thbcore.adaptivity.ingredients.form_mesh import FormMesh
from thbcore.adaptivity.ingredients.form_points import FormInputs
from thbcore.adaptivity.ingredients.form_samples import FormData, FormSampler
from thbcore.adaptivity.ingredients.regions import Region, regions
from thbcore.adaptivity.ingredients.user_form import Form
from thbcore.adaptivity.loop.causes import in_words
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.summation import assembled_vector
from thbcore.galerkin.forms.fields import Slot
from thbcore.galerkin.norms.norm import UNCERTAIN_SHARE, Norm
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import Samples, Unconverged
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import BreakdownError, InputError, excerpt
from thbcore.support.messages import returning_line

ELEMENT_SHARE = 0.01  # if more of one element's integral is uncertain, that integral is NaN

Parts = Iterator[tuple[Region, Samples[FormData]]]


def _arguments(form: Form, allowed: tuple[int, ...], usage: str) -> int:
    """How many of u and v a form takes before `at`."""
    try:
        parameters = inspect.signature(form).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"the form must be a function {usage}, not {excerpt(form)}") from None
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    count = sum(p.kind in positional and p.default is p.empty for p in parameters) - 1
    if count not in allowed:
        raise InputError(f"the form ({returning_line(form)}): it must be a function {usage}")
    return count


def _failure(form: Form, magnitude: Norm, failed: Bools) -> str:
    """The message for a form whose integral has not converged on some elements."""
    worst = int(np.where(failed, magnitude.uncertain, -1).argmax())
    others = f" and {failed.sum() - 1} more" if failed.sum() > 1 else ""
    cause = in_words(magnitude.cause)
    return f"the form ({returning_line(form)}): on element {worst}{others}, {cause}"


def _warn_of_unread(inputs: FormInputs) -> None:
    """Warn of keywords that a form has not read. One of them may be a misspelt `on` or `sides`."""
    for name, value in inputs.given.items():
        if name not in inputs.given_read and not isinstance(value, Spline):
            advice = "to choose where it is integrated, use `on` or `sides`"
            warnings.warn(f"the form does not read `at.{name}`; {advice}", stacklevel=3)


def _regions(inputs: FormInputs, on: str | None, sides: Any) -> list[Region]:
    """The regions of the sampled mesh that the arguments `on` and `sides` name."""
    whole = regions(inputs.case, inputs.mesh.sampled, on, sides)
    return [part for region in whole for part in inputs.mesh.parts(region)]


def _on_b_splines(space: Space, mesh: FormMesh, elements: Ints, moments: Floats) -> Floats:
    """Integrals [Π(p + 1), elements] against a space's B-splines on some sampled elements.

    Args:
        moments: the same against the Legendre polynomials of these elements.
    """
    return space.b_spline_integrals(mesh.owners[elements], mesh.on_owners(elements, moments))


def _element_moments(degree: tuple[int, ...], samples: Samples[FormData]) -> Floats:
    """[Π(p + 1), elements] a linear form on the Legendre polynomials of each element."""
    moments = [
        samples.pieces.legendre_integrals(coefficient, degree, *along)
        for (_, (_, along)), coefficient in samples.data.coefficients.items()
    ]
    return np.sum(moments, axis=0)


def _blocks(
    space: Space, mesh: FormMesh, region: Region, samples: Samples[FormData], bilinear: bool
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """A form on the B-splines at some faces or elements, in a block for each pair of sides.

    A block is the carriers of its rows [places, n] and of its columns [places, m], and its entries
    [places, n, m]. For a linear form, m is 1.
    """
    pieces, faces, degree = samples.pieces, region.faces, space.mesh.degree
    elements = [region.elements, region.elements if region.neighbors is None else region.neighbors]
    carriers = [space.cell_carriers[space.mesh.cells[mesh.owners[some]]] for some in elements]

    @cache
    def basis(slot: Slot) -> Floats:
        """[pieces or 1, points, n] a derivative of the Legendre polynomials of one side."""
        return (faces.across(pieces) if faces and slot[0] else pieces).basis(degree, *slot[1])

    def to_b_splines(side: int, block: Floats) -> Floats:
        """A block with its last axis changed from the Legendre polynomials to the B-splines."""
        owners, rows = np.repeat(elements[side], block.shape[1]), block.reshape(-1, block.shape[2])
        return _on_b_splines(space, mesh, owners, rows.T.copy()).T.reshape(block.shape)

    blocks: dict[tuple[int, int], Floats] = {}
    for (u, v), coefficient in samples.data.coefficients.items():
        tested = basis(v) * (coefficient * pieces.weights).T[:, :, None]
        block = basis(u).mT @ tested if bilinear else tested.sum(axis=1, keepdims=True)
        blocks[u[0], v[0]] = blocks.get((u[0], v[0]), 0.0) + block
    for (trial, test), block in blocks.items():
        block = to_b_splines(test, pieces.total(block, axis=0)).mT
        yield carriers[test], carriers[trial], to_b_splines(trial, block) if bilinear else block


def _matrix(space: Space, mesh: FormMesh, parts: Parts) -> csr_array:
    """The matrix of a bilinear form from its samples."""
    size, on_elements, entries = space.carrier_count, [], []
    for region, samples in parts:
        if region.faces is None and not mesh.is_split:
            on_elements.append(element_matrices(space, region.elements, samples))
            continue
        for rows, columns, block in _blocks(space, mesh, region, samples, bilinear=True):
            i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None])
            entries.append(csr_array((block.ravel(), (i.ravel(), j.ravel())), (size, size)))
    if on_elements:
        return summed(space, on_elements)
    while len(entries) > 1:  # adding them in pairs keeps the work near linear
        entries = [sum(entries[n + 1 : n + 2], entries[n]) for n in range(0, len(entries), 2)]
    matrix = sum(entries, csr_array((size, size)))
    return space.basis_extraction.T.tocsr() @ (matrix @ space.basis_extraction)


def _vector(space: Space, mesh: FormMesh, parts: Parts) -> Floats:
    """The vector of a linear form from its samples."""
    vector = np.zeros(space.carrier_count)
    for region, samples in parts:
        if region.faces is None:
            moments = _element_moments(space.mesh.degree, samples)
            on_elements = _on_b_splines(space, mesh, region.elements, moments)
            vector += assembled_vector(space, [(mesh.owners[region.elements], on_elements)])
            continue
        for rows, _, block in _blocks(space, mesh, region, samples, bilinear=False):
            vector += np.bincount(rows.ravel(), block.ravel(), len(vector))
    return space.basis_extraction.T @ vector


def assemble(
    form: Form, case: Case, space: Space, *, on: str | None = None, sides: Any = None, **given: Any
) -> csr_array | Floats:
    """The matrix or the vector of a form. docs/forms.md shows how to write one.

    Args:
        form: a function `form(u, v, at)` that is linear in u and in v, or `form(v, at)` that is
            linear in v. It returns the integrand. u and v have `value`, `grad`, `hessian` and
            `laplacian`. `at` has the points `x`, the element size `h`, the case's data such as
            `source`, and the keyword arguments.
        case: gives the domain, the data and the quadrature.
        space: gives the basis functions τ. All of them take part, also those on Dirichlet sides.
            They are scalar, so an equation with several components is assembled in blocks.
        on: "elements" (the default), "inner faces", "boundary", or the part of the boundary with
            one condition: "dirichlet", "neumann" or "robin".
        sides: only these sides of the boundary, by their names or numbers as in a case.
        **given: splines on any meshes of the case, arrays with a number for each element, or
            constants, for `at`.

    Returns:
        A scipy sparse array with form(τ_j, τ_i) in row i and column j, or a vector.

    Raises:
        InputError: for a mistake in the form.
        BreakdownError: if its integrals do not converge, even for the unknowns alone.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> space = thbcore.Space(thbcore.first_mesh(case))
        >>> matrix = thbcore.assemble(lambda u, v, at: at.x[0] * u * v, case, space)
        >>> print(matrix.shape, f"{matrix.sum():.4f}")  # the functions sum to 1, so this is ∫ x
        (36, 36) 0.5000
    """
    arguments = _arguments(form, (1, 2), "of (u, v, at), or of (v, at)")
    if not isinstance(space, Space):
        raise InputError(f"expected a thbcore.Space(mesh), not {type(space).__name__}")
    check_mesh(require_case(case), space.mesh)
    scheme = Scheme.of(space.mesh.degree, case.quadrature)
    inputs = FormInputs.of(case, space.mesh, scheme, given)
    places = _regions(inputs, on, sides)

    def assembled(envelope: Spline | None) -> tuple[csr_array | Floats, Norm]:
        sampler = FormSampler(form, arguments, inputs, envelope)
        parts = (part for region in places for part in sampler.samples(region))
        result = (_matrix if arguments == 2 else _vector)(space, inputs.mesh, parts)
        return result, sampler.magnitude

    result, magnitude = assembled(None)
    if places:
        _warn_of_unread(inputs)
    if not magnitude.failure:
        return result
    # A pole on a Dirichlet side may do no harm to the functions that vanish there.
    failure = _failure(form, magnitude, magnitude.uncertain > 0)
    fixed = ~problem_of(case.problem).unknowns(space).reshape(len(space), -1).any(axis=1)
    if magnitude.cause != Unconverged.TOO_MANY_PIECES and fixed.any():
        result, magnitude = assembled(Spline.from_thb(case, space, np.where(fixed, 0.0, 1.0)))
    if magnitude.failure:
        raise BreakdownError(failure)
    warnings.warn(f"{failure}; only the entries among the unknowns are right", stacklevel=2)
    return result


def integrate(
    form: Form, case: Case, mesh: Mesh, *, on: str | None = None, sides: Any = None, **given: Any
) -> Floats:
    """The integral of a function over each element, or over its faces.

    Args:
        form: a function `form(at)` that returns the integrand. docs/forms.md lists what `at`
            holds, such as `x`, `h`, and on faces `normal`. There a spline also has its `jump`.
        case: gives the domain, the data and the quadrature.
        mesh: gives the elements.
        on: as for `assemble`. An inner face counts in full for both its elements.
        sides: as for `assemble`.
        **given: as for `assemble`.

    Returns:
        An array [elements]. Where an integral does not converge it is NaN, and a warning says why.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> U = thbcore.solve(case, thbcore.first_mesh(case))
        >>> squares = thbcore.integrate(lambda at: (at.solution - at.U) ** 2, case, U.mesh, U=U)
        >>> print(f"{squares.sum() ** 0.5:.4f}")  # the error in L²
        0.0023
        >>> def kink(at):
        ...     return thbcore.dot(at.U.jump.grad, at.normal) ** 2
        >>> case = thbcore.make_case(problem="sine", regularity=0)  # else there is no kink
        >>> U = thbcore.solve(case, thbcore.first_mesh(case))
        >>> thbcore.integrate(kink, case, U.mesh, on="inner faces", U=U).shape
        (16,)
    """
    _arguments(form, (0,), "of `at` alone")
    if not isinstance(mesh, Mesh):
        raise InputError(f"expected a mesh, not {type(mesh).__name__}")
    check_mesh(require_case(case), mesh)
    meshes = [mesh, *(v.mesh for v in given.values() if isinstance(v, Spline))]
    degrees = [one.degree for one in meshes if one.dim == mesh.dim]  # any other is refused below
    degree = tuple(np.max(degrees, axis=0).tolist())
    scheme = Scheme.of(degree, case.quadrature)
    if scheme.adaptive:  # squares of splines have twice their degree
        scheme = replace(scheme, points=tuple(n + 2 for n in scheme.points))
    inputs = FormInputs.of(case, mesh, scheme, given)
    sampler, integrals = FormSampler(form, 0, inputs), np.zeros(len(mesh))
    places = _regions(inputs, on, sides)
    for place in places:
        for region, samples in sampler.samples(place):
            (integrand,) = samples.data.coefficients.values()
            values = samples.pieces.total(samples.pieces.integral(integrand))
            for elements in (region.elements, region.neighbors):
                if elements is not None:
                    np.add.at(integrals, inputs.mesh.owners[elements], values)
    if places:
        _warn_of_unread(inputs)
    magnitude = sampler.magnitude
    share = UNCERTAIN_SHARE if magnitude.failure else ELEMENT_SHARE
    if (failed := magnitude.uncertain > share * magnitude.squares).any():
        warnings.warn(_failure(form, magnitude, failed), stacklevel=2)
    return np.where(failed, np.nan, integrals)

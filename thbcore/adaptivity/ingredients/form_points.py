"""The argument `at` of a user's form: the points, the case's data there, and the user's splines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from math import prod
from typing import Any

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.ingredients.form_mesh import FormMesh, volumes_of
from thbcore.adaptivity.ingredients.regions import Region
from thbcore.adaptivity.ingredients.switches import Perturb, Switches
from thbcore.adaptivity.ingredients.transfer import check_alike
from thbcore.adaptivity.spline import Spline
from thbcore.expressions.program import Program
from thbcore.galerkin.forms.element_data import by_component
from thbcore.galerkin.forms.fields import (
    Field,
    VectorField,
    as_components,
    dot,
    read_only,
)
from thbcore.galerkin.forms.pull_back import physical_derivatives
from thbcore.galerkin.problem.noise import without_noise
from thbcore.galerkin.problem.problem import COEFFICIENTS, problem_of
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.galerkin.sampling.traces import traces
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.tangents import unit_normal
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import InputError, at
from thbcore.support.trees import leaves

ONLY_ON_INNER_FACES = "`other`, `jump` and `mean` exist only with on='inner faces'"


def derivatives_of(
    spline: Spline, frame: Frame, elements: Ints, order: int, perturb: Perturb = np.asarray
) -> Floats:
    """The derivatives of one order of a spline at the points of a frame, as a form gets them.

    Args:
        elements: [pieces] the element of each piece.
        perturb: adds made-up round-off to an array.
    """
    stacked = spline.vector_space.polynomials(spline.carrier_coefficients, elements)
    degree, tensors = spline.mesh.degree, []
    for polynomials in by_component(stacked, degree):
        # A derivative may vanish on a piece, but its round-off goes by the whole element.
        polynomials[1:] = perturb(polynomials[1:])
        tensors.append(perturb(physical_derivatives(frame, polynomials, degree, order)))
    return np.array(tensors) if len(tensors) > 1 else tensors[0]


@dataclass
class FormInputs:
    """What a form may read on one mesh, and a record of what it has read.

    Attributes:
        given: the user's keyword arguments. Splines, also in lists, are on the sampled mesh, and
            arrays are for the given one.
        data_read: the names of the problem's data that the form has asked for.
        reads_x: whether it has asked for the coordinates.
        given_read: the names of the keyword arguments that it has asked for.
    """

    case: Case
    mesh: FormMesh
    scheme: Scheme
    given: dict[str, Any]
    data_read: set[Name] = field(default_factory=set)
    reads_x: bool = False
    given_read: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, case: Case, mesh: Mesh, scheme: Scheme, given: Mapping[str, Any]) -> "FormInputs":
        """The inputs for some keyword arguments, which are checked."""
        splines = []

        def check(value: Any) -> None:
            for entry in value if isinstance(value, list | tuple) else ():
                check(entry)
            if isinstance(value, Spline):
                check_alike(value.case, case)
                splines.append(value)
            if isinstance(value, np.ndarray) and value.shape not in ((), (len(mesh),)):
                raise InputError(
                    f"an array needs one number for each of the {len(mesh)} elements, not the "
                    f"shape {value.shape}; give a constant vector or matrix as a list, "
                    "and coefficients as a thbcore.Spline"
                )

        def prepared(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [prepared(entry) for entry in value]
            return meshes.prolonged(value) if isinstance(value, Spline) else value

        for name, value in given.items():
            with at(name):
                if hasattr(FormPoints, name):
                    raise InputError(f"`at.{name}` has a meaning already; choose another name")
                check(value)
        meshes = FormMesh.of(case, mesh, splines)
        return cls(case, meshes, scheme, {name: prepared(value) for name, value in given.items()})

    @cached_property
    def sizes(self) -> Floats:
        """[elements] h = |Q|^(1/d) on the given mesh."""
        geometry, mesh = problem_of(self.case.problem).geometry, self.mesh.given
        volumes = volumes_of(geometry, mesh, np.arange(len(mesh)), self.scheme.rule())
        return volumes ** (1 / mesh.dim)


class FormPoints:
    """Quadrature points with all that a form can read at them. docs/forms.md lists the attributes.

    Each array has its components first, and then the axes that `forms/fields.py` describes.

    Args:
        frame: the map at the points. The owners of its pieces are places in the region.
        perturb: is applied to each array that the form gets.
        first: if these are points of inner faces as the neighbours have them, the first side's.
        switches: if given, it watches what the form does with the coordinates and the normal.
        suspect: [pieces] those on which the source may be nothing but the round-off of its formula.
    """

    def __init__(
        self,
        inputs: FormInputs,
        region: Region,
        frame: Frame,
        perturb: Perturb = np.asarray,
        first: "FormPoints | None" = None,
        switches: Switches | None = None,
        suspect: Bools | None = None,
    ) -> None:
        self._inputs, self._region, self._frame = inputs, region, frame
        self._perturb, self._first = lambda values: read_only(perturb(values)), first
        self._switches, self._suspect, self._is_exact = switches, suspect, perturb is np.asarray
        elements = region.neighbors if first else region.elements
        assert elements is not None
        self._elements: Ints = elements[frame.pieces.owner]

    def __getattr__(self, name: str) -> Any:
        """A keyword argument of the user's."""
        if name.startswith("_") or name not in self._inputs.given:
            known = [n for n in dir(FormPoints) if not n.startswith("_")] + [*self._inputs.given]
            raise AttributeError(f"`at` has no {name!r}; it has {', '.join(known)}")
        self._inputs.given_read.add(name)
        value = vars(self)[name] = self._given(self._inputs.given[name])
        return value

    def _given(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._given(entry) for entry in value]
        if isinstance(value, np.ndarray) and value.ndim:
            return read_only(as_components([value[self._inputs.mesh.owners[self._elements]]], ()))
        if not isinstance(value, Spline):
            return value
        return self._field(lambda points, order: points._of(value, order), len(value.components))

    def _field(self, tensor: Callable[["FormPoints", int], Floats], components: int) -> Field:
        """The field whose derivatives of an order, at some points, `tensor` gives."""
        kind = VectorField if components > 1 else Field
        return kind(cache(lambda side, order: tensor(self.other if side else self, order)))

    def _of(self, spline: Spline, order: int) -> Floats:
        return derivatives_of(spline, self._frame, self._elements, order, self._perturb)

    def _shape(self, axes: str) -> tuple[int, ...]:
        """The shape for axes such as "nd". An axis n, of the components, is left out if n = 1."""
        n, dim = self._region.problem.components, self._frame.space_dim
        return tuple(n if axis == "n" else dim for axis in axes if axis == "d" or n > 1)

    def _data(self, name: Name, axes: str) -> Floats:
        """Data of the problem, with components along some axes; 0 if it has none."""
        if name in (*COEFFICIENTS, "divergence"):
            self._inputs.case.problem.equation.require_coefficients(f"the {name}")
        self._inputs.data_read.add(name)
        problem, faces, frame = self._region.problem, self._region.faces, self._frame
        strictness, shape = self._inputs.scheme.strictness, self._shape(axes)
        if faces is None:
            values = problem.evaluate(frame, name, strictness=strictness)
        else:
            normal, side = faces.far if self._first else (faces.normal, faces.side)
            values = traces(problem, frame, normal, side[frame.pieces.owner], strictness, name)
        shift: Floats | float = 0.0
        if name == "source" and self._suspect is not None and self._suspect.any():
            values, round_off = without_noise(problem, frame, values, [name], self._suspect)
            shift = round_off[name]
        entries = [*leaves(getattr(values, name), (np.ndarray, float, type(None)))]
        entries = [0.0 if entry is None else entry for entry in entries] or [0.0] * prod(shape)
        tensor = as_components(entries, shape)
        return self._perturb(tensor if self._is_exact or tensor.shape[-2] == 1 else tensor + shift)

    def _of_geometry(self, vector: Floats, name: str) -> Floats:
        """The coordinates or the normal, as the form gets them."""
        values = self._perturb(as_components(list(vector), (len(vector),)))
        return self._switches.watched(values, name) if self._switches else values

    def _under(
        self, name: str, conditions: tuple[str, ...], own: Callable[[int], Floats]
    ) -> Floats:
        """Boundary data: `own(i)` for each component i under some conditions, and else NaN."""
        holds = [condition in conditions for condition in self._region.conditions]
        if not any(holds):
            sides = " and ".join(map(str.title, conditions))
            raise InputError(f"`at.{name}` exists only on the case's {sides} sides")
        entries = [own(i) if has_it else np.nan for i, has_it in enumerate(holds)]
        return read_only(as_components(entries, self._shape("n")))

    def _component(self, name: Name, i: int) -> Floats:
        """One component of some data that are a vector [n]."""
        values = self._data(name, "n")
        return values[i] if self._shape("n") else values

    @cached_property
    def other(self) -> "FormPoints":
        """On an inner face, the same points as the neighbouring element has them."""
        region, faces = self._region, self._region.faces
        if faces is None or faces.neighbors is None:
            raise InputError(ONLY_ON_INNER_FACES)
        if self._first:
            return self._first
        chart = region.problem.geometry.chart(region.mesh, faces.neighbors)
        frame = chart.at(faces.across(self._frame.pieces), hessian=True)
        return FormPoints(self._inputs, region, frame, self._perturb, self, self._switches)

    @cached_property
    def x(self) -> Floats:
        """[d] the physical coordinates."""
        self._inputs.reads_x = True
        return self._of_geometry(self._frame.points(), "x")

    @cached_property
    def h(self) -> Floats:
        """The size |Q|^(1/d) of the element."""
        return self._given(self._inputs.sizes)

    @cached_property
    def patch(self) -> Floats:
        """The number of the patch, from 1."""
        return self._given(self._inputs.mesh.given.patch)

    @cached_property
    def normal(self) -> Floats:
        """[d] on a face, the unit normal that points out of the element, along the domain."""
        frame, faces = self._frame, self._region.faces
        if faces is None and frame.dim == frame.space_dim:
            raise InputError("`at.normal` exists only on faces; see the argument `on`")
        if faces is None:
            return self.surface_normal
        direction, side = faces.far if self._first else (faces.normal, faces.side)
        normal = frame.stacked(frame.inverse)[direction] * (2 * side[frame.pieces.owner] - 1)
        return self._of_geometry(normal / np.linalg.norm(normal, axis=0), "normal")

    @cached_property
    def surface_normal(self) -> Floats:
        """[d] the unit normal of a surface in space, or of a curve in the plane."""
        if self._frame.space_dim != self._frame.dim + 1:
            raise InputError("only a surface in space or a curve in the plane has such a normal")
        (normal,) = self._frame.stacked([unit_normal(self._frame.jacobian)])
        return self._of_geometry(normal, "normal")

    @cached_property
    def diffusion(self) -> Floats:
        """[d, d] A; with n components [n, d, n, d], so that the flux is A : ∇u."""
        return self._data("diffusion", "ndnd")

    @cached_property
    def div_diffusion(self) -> Floats:
        """[d] or [n, n, d] the divergence of A, so that div(A∇u) = A : ∇²u + div A · ∇u."""
        return self._data("divergence", "nnd")

    @cached_property
    def convection(self) -> Floats:
        """[d] or [n, n, d] b."""
        return self._data("convection", "nnd")

    @cached_property
    def reaction(self) -> Floats:
        """c; with n components [n, n]."""
        return self._data("reaction", "nn")

    @cached_property
    def source(self) -> Floats:
        """f; with n components [n], as all the data below."""
        return self._data("source", "n")

    @cached_property
    def solution(self) -> Field:
        """The case's solution u."""
        if not self._region.problem.exact:
            raise InputError("`at.solution` needs a case with a `solution`")
        return self._field(FormPoints._solution, self._region.problem.components)

    def _solution(self, order: int) -> Floats:
        data, frame = self._region.problem.expressions, self._frame
        if order == 0 or (order == 1 and data.embedding.is_flat):
            return self._data("gradient", "nd") if order else self._data("solution", "n")
        self._inputs.data_read.add("gradient")
        derivatives = data.embedding.gradient if order == 1 else data.embedding.hessian
        program = Program([entry for u in data.solution for entry in derivatives(u)])
        entries = [*map(frame.pieces.flat, program(frame.variables_for(program)))]
        return self._perturb(as_components(entries, self._shape("n" + order * "d")))

    @cached_property
    def dirichlet(self) -> Floats:
        """On a Dirichlet side, its data."""
        return self._under("dirichlet", ("dirichlet",), partial(self._component, "dirichlet"))

    @cached_property
    def robin(self) -> Floats:
        """On a Robin side, its coefficient α."""
        return self._under("robin", ("robin",), partial(self._component, "robin"))

    @cached_property
    def flux(self) -> Floats:
        """On a Neumann or Robin side, its data g = A∇u·n + α u."""
        return self._under("flux", ("neumann", "robin"), self._flux)

    def _flux(self, i: int) -> Floats:
        """One component of `flux`. If the case does not give it, it follows from the solution."""
        problem, is_robin = self._region.problem, self._region.conditions[i] == "robin"
        name: Name = "robin_flux" if is_robin else "flux"
        given, n = getattr(problem.expressions, name), problem.components
        if (given[i] if n > 1 else given) is not None:
            return self._component(name, i)
        rows = self._data("solution_flux", "nd")
        flux = dot(rows[i] if n > 1 else rows, self.normal)
        if is_robin:
            return flux + self._component("robin", i) * self._component("solution", i)
        return flux

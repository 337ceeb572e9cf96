"""What the quadrature misses of the load and of the reaction, where these have a pole.

A run integrates them to about 10⁻³ of its error in energy. A goal or an eigenvalue converges twice
as fast, and can show what is left. So the elements at a pole are integrated again, more closely.
"""

from functools import lru_cache

import numpy as np

from thbcore.galerkin.forms import integrands
from thbcore.galerkin.forms.element_data import by_component
from thbcore.galerkin.hypotheses.flaws import find_unbounded
from thbcore.galerkin.norms.estimator import values_on
from thbcore.galerkin.norms.norm import integrate_elements
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.data_integrals import Integrals, integral_with_spline
from thbcore.galerkin.sampling.face_probe import VALUES
from thbcore.galerkin.sampling.groups import restricted
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.support.arrays import Bools, Floats


@lru_cache(maxsize=16)
def has_pole(problem: Problem, name: Name) -> bool:
    """Whether the named data are infinite somewhere."""
    return bool(find_unbounded(problem.geometry, problem.expressions.nodes(name)))


def _near_poles(samples: MeshSamples, name: Name) -> Bools:
    """[elements] whether the named data may be infinite on each. A fixed rule is taken as given."""
    problem, mesh = samples.problem, samples.space.mesh
    flags = np.zeros(len(mesh), dtype=bool)
    if samples.scheme.adaptive and has_pole(problem, name):
        flags[problem.irregularities(name).near_poles(problem.geometry.chart(mesh))] = True
    return flags


def _defect(
    samples: MeshSamples, name: Name, near: Bools, coefficients: Floats, power: int, sampled: float
) -> float:
    """How far the `sampled` integral of some data times a power of a spline is from the truth."""
    elements, mesh = np.flatnonzero(near), samples.space.mesh
    polynomials = by_component(samples.space.polynomials(coefficients, elements), mesh.degree)
    parts = [
        integral_with_spline(one, name, mesh, elements, polynomials[one.component], power)
        for one in samples.problem.by_component
    ]
    close = Integrals(*np.sum(parts, axis=0))
    return float(abs(close.value - sampled) + close.uncertain)


def reaction_defect(samples: MeshSamples, coefficients: Floats) -> float:
    """The error of the quadrature in ∫ c U²."""
    if not (near := _near_poles(samples, "reaction")).any():
        return 0.0
    sampled = integrate_elements(
        samples, coefficients, lambda u: {"reaction": u.integral(integrands.reaction)}, near
    )
    return _defect(samples, "reaction", near, coefficients, 2, sampled["reaction"].sum())


def load_defect(samples: MeshSamples, coefficients: Floats) -> float:
    """The error of the quadrature in ∫ f V, plus what is unresolved of ∫ g V on the sides."""
    space, defect = samples.space, 0.0
    for faces in samples.faces:
        given, unresolved = faces.samples.data.given, faces.samples.unconverged[VALUES] > 0
        if given is not None and unresolved.any():
            sizes = abs(given * values_on(space, coefficients, faces))
            defect += faces.samples.pieces.integral(sizes)[unresolved].sum()
    if not (near := _near_poles(samples, "source")).any():
        return defect
    sampled = sum(
        (group.load * space.polynomials(coefficients, group.elements)).sum()
        for group in restricted(samples.groups, near)
    )
    return defect + _defect(samples, "source", near, coefficients, 1, sampled)

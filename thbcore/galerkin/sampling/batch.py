"""Sampling one batch of elements, down to what is kept of them."""

from dataclasses import replace

from thbcore.galerkin.forms.element_data import moments
from thbcore.galerkin.problem.data import Name
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.sampling.compression import ElementSums, compressed, sums_of
from thbcore.galerkin.sampling.elements import sample_elements
from thbcore.galerkin.sampling.fit import can_fit, fitted
from thbcore.galerkin.sampling.groups import ElementVectors, Group
from thbcore.galerkin.sampling.load import load_moments
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.splines.cell_list import CellList
from thbcore.support.arrays import Ints

_DATA: tuple[Name, ...] = ("source", "gradient", "solution")

Sampled = tuple[Group, ElementSums]
"""Some elements with their samples, and their sums in the same order."""


def sample_batch(problem: Problem, mesh: CellList, scheme: Scheme, batch: Ints) -> list[Sampled]:
    """Sample some elements, integrate their load, and shrink the samples if possible.

    The load is integrated here because it may need the samples before they are shrunk.
    """
    degree, parts = mesh.degree, []
    compresses = scheme.adaptive and problem.has_constant_form
    # Where the map degenerates, no polynomial is near u in the energy norm.
    fits = scheme.adaptive and problem.exact and not (compresses or problem.degenerate)
    for elements, raw in sample_elements(problem, mesh, batch, scheme, _DATA):
        samples, sums = (
            compressed(raw, scheme.kept_degree(degree)) if compresses else (raw, sums_of(raw))
        )
        loads = ElementVectors(load_moments(problem, mesh, scheme, elements, raw, samples), None)
        if reactions := [(test, c) for c, _, test in samples.data.reaction_terms()]:
            row_sums = moments(samples.pieces, degree, problem.components, reactions)
            loads = replace(loads, row_sums=row_sums)
        fit = None
        if fits and scheme.audit_degree is None and can_fit(samples):
            samples, fit = fitted(samples, degree)
        parts.append((Group(elements, samples, loads, fit), sums))
    return parts

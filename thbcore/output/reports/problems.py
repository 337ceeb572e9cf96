"""Describing a problem for the reader of the report: its equation, its domain and its data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from markupsafe import Markup

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.galerkin.problem.problem import problem_of
from thbcore.output.reports.mathml import mathml
from thbcore.output.reports.text import number
from thbcore.runs.inputs.catalogue import CATALOGUE
from thbcore.runs.inputs.resolve import resolve
from thbcore.splines.geometry.labels import names_of_sides
from thbcore.splines.geometry.patch import Patch, Side
from thbcore.support.messages import counted

_SHAPES = {
    ("lshape", 2): "the L-shaped domain (−1, 1)² without the quadrant x > 0, y < 0",
    ("slit", 2): "the square (−1, 1)² with a slit along the positive x axis",
    ("kellogg", 2): "the square (−1, 1)², in four patches",
    ("ring", 2): "a quarter of an annulus",
    ("ring", 3): "a quarter of a hollow cylinder",
    ("fichera", 3): "the cube (−1, 1)³ without the octant x, y, z > 0",
}


@dataclass(frozen=True)
class WrittenOut:
    """A problem as text for the report."""

    name: str
    title: str  # of the equation, if its formula does not show what it is
    equation: str
    domain: str
    data: list[tuple[str, Markup]]  # pairs of a symbol and its formula
    definitions: list[tuple[Markup, Markup]]  # the user's own names, each with its formula
    remark: str  # the description of a built-in problem; empty for a user's own


def _domain(data: ProblemData) -> str:
    """The domain in words: a known one by name, and any other by its patches and a box round it."""
    dim, patches = data.domain.dim, data.domain.patches
    if data.domain_name:
        return data.domain_name
    if data.geometry == Patch.box(dim):
        return {1: "the unit interval", 2: "the unit square"}.get(dim, f"the unit cube, d = {dim}")
    for (name, of_dim), words in _SHAPES.items():
        if (
            of_dim == dim
            and resolve({"problem": name, "dim": dim}, None).problem.geometry == data.geometry
        ):
            return words
    columns = zip(*(point for patch in patches for point in patch.control_points), strict=True)
    box = " × ".join(f"[{number(min(values))}, {number(max(values))}]" for values in columns)
    kind = "NURBS" if any(patch.weights for patch in patches) else "B-spline"
    return f"a domain of {len(patches)} {kind} {'patches' if patches[1:] else 'patch'} within {box}"


def _sides(data: ProblemData, given: Sequence[int | Side] | None) -> str:
    """The sides of a boundary condition: by their names, as a list, or as a count if many."""
    if given is None:
        return "the other sides" if data.conditions[1:] else "the boundary"
    left, words = set(map(data.domain.number, given)), []
    for name, sides in names_of_sides(data.domain, data.side_names).items():
        if (numbers := set(map(data.domain.number, sides))) <= left:
            words.append(name)
            left -= numbers
    unnamed = (side for side in given if data.domain.number(side) in left)
    words += [str(list(side) if isinstance(side, tuple) else side) for side in unnamed]
    if len(words) >= 9:
        return counted(len(words), "side")
    return f"{'sides' if words[1:] else 'side'} {', '.join(words)}"


def _description(data: ProblemData) -> str:
    """The catalogue's description of a built-in problem.

    It is empty for a user's problem, even one that has the name of a built-in one.
    """
    entry, dim = CATALOGUE.get(data.name), data.domain.dim
    if (
        entry
        and dim in entry.dims
        and resolve({"problem": data.name, "dim": dim}, None).problem == data
    ):
        return entry.description.partition(" on ")[0]  # the page names the domain itself
    return ""


def _formula(given: Any) -> Markup:
    """An expression, a vector of them in a line, or a matrix of them as a table in parentheses."""
    if not isinstance(given, list | tuple):
        return mathml(str(given))
    if not isinstance(given[0], list | tuple):
        return Markup("({})").format(Markup(", ").join(map(_formula, given)))
    in_span = Markup("<span>{}</span>").format
    rows = (Markup().join(in_span(_formula(entry)) for entry in row) for row in given)
    return Markup('<span class="matrix">{}</span>').format(Markup().join(map(in_span, rows)))


def _on_sides(data: ProblemData) -> Iterator[tuple[str, Markup]]:
    """The two sides of each boundary condition that holds somewhere, and is not that of u."""
    flux = data.equation.written.flux
    named = {data.domain.number(side) for c in data.conditions for side in c.sides or ()}
    has_others = len(named) < (~problem_of(data).geometry.mesh.gluing.inner).sum()
    for condition in data.conditions:
        if condition.sides is None and (condition.data is None or not has_others):
            continue
        # α is the contraction factor on the page, so the Robin coefficient is κ.
        left = {"dirichlet": "u", "neumann": flux, "robin": f"{flux} + κ u"}[condition.kind]
        right = _formula(condition.data) if condition.data else Markup("that of u")
        if condition.coefficient:
            right += Markup(", with κ = {}").format(_formula(condition.coefficient))
        yield f"on {_sides(data, condition.sides)}, {left}", right


def written_out(data: ProblemData) -> WrittenOut:
    """A problem's equation, domain and data as text, without data derived from its solution."""
    written, report = data.equation.written, data.task.report
    equation = f"{written.left_side} = {report.right_side}"
    inside = written.symbols | {"u": data.solution, "f": data.source}
    formulas = [
        *((symbol, _formula(text)) for symbol, text in inside.items() if text),
        *_on_sides(data),
        *((words, _formula(text)) for words, text in report.data(data, partial(_sides, data))),
    ]
    return WrittenOut(
        data.name,
        "" if data.own_equation else written.title,
        "the equation of your own solver" if data.own_equation else equation,
        _domain(data),
        formulas,
        [(mathml(name), mathml(text)) for name, text in data.define],
        _description(data),
    )

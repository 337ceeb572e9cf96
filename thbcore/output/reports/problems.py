"""Describing a problem for the reader of the report: its equation, its domain and its data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from markupsafe import Markup

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.galerkin.problem.problem import problem_of
from thbcore.output.reports.mathml import mathml
from thbcore.output.reports.text import number
from thbcore.runs.inputs.catalogue import CATALOGUE
from thbcore.runs.inputs.resolve import resolve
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
    return f"a domain of {len(patches)} {kind} patch{'es' * (len(patches) > 1)} within {box}"


def _sides(data: ProblemData, given: Sequence[int | Side] | None) -> str:
    """The sides of a boundary condition: by their names, as a list, or as a count if many."""
    if given is None:
        return "the other sides" if data.conditions[1:] else "the boundary"
    left, words = set(map(data.domain.number, given)), []
    for name, sides in data.side_names:
        if (numbers := set(map(data.domain.number, sides))) <= left:
            words.append(name)
            left -= numbers
    unnamed = (side for side in given if data.domain.number(side) in left)
    words += [str(list(side) if isinstance(side, tuple) else side) for side in unnamed]
    return (
        f"side{'s' * (len(words) > 1)} {', '.join(words)}"
        if len(words) < 9
        else counted(len(words), "side")
    )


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


def _array(rows: Sequence[Sequence[str]]) -> Markup:
    """A matrix of expressions, as a table in parentheses."""
    cells = [
        Markup().join(Markup("<span>{}</span>").format(mathml(e)) for e in row) for row in rows
    ]
    lines = Markup().join(Markup("<span>{}</span>").format(row) for row in cells)
    return Markup('<span class="matrix">{}</span>').format(lines)


def written_out(data: ProblemData) -> WrittenOut:
    """A problem's equation, domain and data as text, without data derived from its solution."""
    rows = data.diffusion
    scalar = all(
        rows[i][j] == (rows[0][0] if i == j else "0")
        for i in range(len(rows))
        for j in range(len(rows))
    )
    is_laplacian = scalar and rows[0][0] in ("1", "1.0")
    equation = "−Δu" if is_laplacian else "−div(A∇u)"
    equation += " + b·∇u" * bool(data.convection) + " + c u" * bool(data.reaction)
    equation += f" = {data.task.report.right_side}"
    if data.own_equation:
        equation = "the equation of your own solver"
    formulas = {
        "A": None if is_laplacian else mathml(rows[0][0]) if scalar else _array(rows),
        "b": data.convection and _array([[entry] for entry in data.convection]),
        **{
            symbol: text and mathml(text)
            for symbol, text in (("c", data.reaction), ("u", data.solution), ("f", data.source))
        },
    }
    on_sides = []
    for condition, _ in problem_of(data)._conditions[0]:
        if condition.sides is None and condition.data is None:
            continue
        # α is the contraction factor on the page, so the Robin coefficient is κ.
        left = {"dirichlet": "u", "neumann": "A∇u·n", "robin": "A∇u·n + κ u"}[condition.kind]
        right = mathml(condition.data) if condition.data else Markup("that of u")
        if condition.coefficient:
            right += Markup(", with κ = {}").format(mathml(condition.coefficient))
        on_sides.append((f"on {_sides(data, condition.sides)}, {left}", right))
    given = [(symbol, Markup(formula)) for symbol, formula in formulas.items() if formula]
    of_task = data.task.report.data(data, partial(_sides, data))
    on_sides += [(words, mathml(text)) for words, text in of_task]
    definitions = [(mathml(name), mathml(text)) for name, text in data.define]
    return WrittenOut(
        data.name, equation, _domain(data), given + on_sides, definitions, _description(data)
    )

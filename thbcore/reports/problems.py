"""Describing a problem for the reader of the report: its equation, its domain and its data."""

from collections.abc import Sequence
from dataclasses import dataclass

from markupsafe import Markup

from thbcore.geometry.patch import Patch
from thbcore.inputs.resolve import resolve
from thbcore.problem.case import Neumann, ProblemData, Robin
from thbcore.problem.catalogue import CATALOGUE
from thbcore.problem.problem import problem_of
from thbcore.reports.mathml import mathml
from thbcore.reports.numbers import number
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


def _sides(condition: Neumann | Robin) -> str:
    """The sides on which a boundary condition holds, as a list, or as a count if there are many."""
    words = [str(list(side) if isinstance(side, tuple) else side) for side in condition.sides]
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
    equation += " + b·∇u" * bool(data.convection) + " + c u" * bool(data.reaction) + " = f"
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
    of_u = Markup("that of u")
    if neumann := data.neumann:
        formulas[f"on {_sides(neumann)}, A∇u·n"] = mathml(neumann.flux) if neumann.flux else of_u
    if robin := data.robin:  # α is the contraction factor on the page, so this coefficient is κ
        formulas[f"on {_sides(robin)}, A∇u·n + κ u"] = mathml(robin.flux) if robin.flux else of_u
        formulas["κ"] = mathml(robin.coefficient)
    if problem_of(data).dirichlet_sides and data.dirichlet:
        where = "the other sides" if neumann or robin else "the boundary"
        formulas[f"on {where}, u"] = mathml(data.dirichlet)
    given = [(symbol, Markup(formula)) for symbol, formula in formulas.items() if formula]
    definitions = [(mathml(name), mathml(text)) for name, text in data.define]
    return WrittenOut(data.name, equation, _domain(data), given, definitions, _description(data))

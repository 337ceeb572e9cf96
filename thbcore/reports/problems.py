"""Describing a problem for the reader of the report: its equation, its domain and its data."""

from dataclasses import dataclass

from thbcore.geometry.patch import Patch
from thbcore.inputs.resolve import resolve
from thbcore.problem.case import Neumann, ProblemData, Robin
from thbcore.problem.catalogue import CATALOGUE
from thbcore.problem.problem import problem_of
from thbcore.reports.numbers import counted, number


@dataclass(frozen=True)
class WrittenOut:
    """A problem as text for the report."""

    name: str
    equation: str
    domain: str
    data: list[tuple[str, str]]  # pairs of a symbol and its expression, as the user wrote it
    remark: str  # the description of a built-in problem; empty for a user's own


def _domain(data: ProblemData) -> str:
    """The domain in words: a unit box by name, and any other by its patches and a bounding box."""
    dim, patches = data.domain.dim, data.domain.patches
    if data.geometry == Patch.box(dim):
        return {1: "the unit interval", 2: "the unit square"}.get(dim, f"the unit cube, d = {dim}")
    columns = zip(*(point for patch in patches for point in patch.control_points), strict=True)
    box = " × ".join(f"[{number(min(values))}, {number(max(values))}]" for values in columns)
    kind = "NURBS" if any(patch.weights for patch in patches) else "B-spline"
    return f"{len(patches)} {kind} patch{'es' * (len(patches) > 1)} within {box}"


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
        return entry.description
    return ""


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
    matrix = rows[0][0] if scalar else "[" + "; ".join(", ".join(row) for row in rows) + "]"
    texts = {
        "A": None if is_laplacian else matrix,
        "b": data.convection and "[" + ", ".join(data.convection) + "]",
        "c": data.reaction,
        "u": data.solution,
        "f": data.source,
    }
    if data.neumann:
        texts[f"on {_sides(data.neumann)}, A∇u·n"] = data.neumann.flux or "that of u"
    if data.robin:
        texts[f"on {_sides(data.robin)}, A∇u·n + α u"] = data.robin.flux or "that of u"
        texts["α"] = data.robin.coefficient
    if problem_of(data).dirichlet_sides:
        where = "the other sides" if data.neumann or data.robin else "the boundary"
        texts[f"on {where}, u"] = data.dirichlet
    given = [(symbol, text) for symbol, text in texts.items() if text] + list(data.define)
    return WrittenOut(data.name, equation, _domain(data), given, _description(data))

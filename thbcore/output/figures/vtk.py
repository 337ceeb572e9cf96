"""Exporting an iteration of a run as a VTK file, for ParaView.

Each element becomes one curved Lagrange cell, whose nodes form an equally spaced lattice in the
element. The solution, its gradient, its error and the fields of the equation are stored at the
nodes, and so are the further splines of a task. The level, patch, indicator, marking and energy
error are stored per cell.
"""

from pathlib import Path

import meshio
import numpy as np

from thbcore.adaptivity.loop.estimate import squared_distances
from thbcore.adaptivity.loop.solve import samples_of
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.norms.estimator import error_norm
from thbcore.output.figures.quantities import fields_on, inset, is_symmetric
from thbcore.runs.storage.reader import Run
from thbcore.splines.quadrature.pieces import Pieces, lattice
from thbcore.support.arrays import Floats, Ints, batches, multi_indices
from thbcore.support.errors import InputError
from thbcore.support.files import replacing

_CELLS = {1: "CURVE", 2: "QUADRILATERAL", 3: "HEXAHEDRON"}
# VTK lists the nodes of a cell by corners, edges, faces and then the interior. Each word is one of
# these parts, with a character per direction: 0 at the low end, 1 at the high end, - in between.
# The order of the last two edges is that of file versions below 2.1, which meshio writes.
_PARTS = {
    1: "0 1 -",
    2: "00 10 11 01 -0 1- -1 0- --",
    3: "000 100 110 010 001 101 111 011 -00 1-0 -10 0-0 -01 1-1 -11 0-1 00- 10- 01- 11- "
    "0-- 1-- -0- -1- --0 --1 ---",
}


def _node_order(dim: int, order: int, mirrored: bool) -> Ints:
    """The indices that put the (order + 1)^dim lattice points of an element into VTK's order.

    `mirrored` reverses the first direction, for a patch whose map reverses the orientation.
    """
    places = multi_indices((order + 1,) * dim)
    words = ["".join("0" if i == 0 else "1" if i == order else "-" for i in row) for row in places]
    nodes = places[np.argsort([_PARTS[dim].split().index(word) for word in words], kind="stable")]
    if mirrored:  # VTK wants positive volumes
        nodes[:, 0] = order - nodes[:, 0]
    return nodes @ (order + 1) ** np.arange(dim)


def _rows(field: Floats) -> Floats:
    """A field [..., points, elements] with a row for each node, in ParaView's conventions.

    A vector is padded with zeros to three entries, and a matrix to nine, row by row.
    """
    shape = field.shape[:-2]
    padded = np.pad(field, [*((0, max(3 - n, 0)) for n in shape), (0, 0), (0, 0)])
    rows = padded.reshape(-1, *field.shape[-2:]).T.reshape(field.shape[-2] * field.shape[-1], -1)
    return rows if shape else rows[:, 0]


def _fields(spline: Spline, pieces: Pieces) -> dict[str, Floats]:
    """The rows of a spline's fields. A symmetric matrix has six: xx, yy, zz, xy, yz and xz."""
    fields = fields_on(spline, pieces)
    fields[next(iter(fields))] = spline.on(pieces)[1]  # which needs no limit from inside
    rows = {name: _rows(field) for name, field in fields.items()}
    symmetric = (name for name, field in fields.items() if is_symmetric(field) and len(field) <= 3)
    return rows | {name: rows[name][:, [0, 4, 8, 1, 5, 2]] for name in symmetric}


def _exact_values(spline: Spline, pieces: Pieces) -> Floats:
    """[n, points, elements] u at the nodes. Where it jumps, as at a slit, its limit from inside."""
    chart, program = spline.problem.geometry.chart(spline.mesh), spline.problem.program("solution")

    def shrunk(share: float) -> Floats:
        variables = chart.at(inset(pieces, share)).variables
        return np.array([pieces.flat(values) for values in program(variables)])

    on, near, farther = map(shrunk, (0.0, 1e-10, 1e-7))
    with np.errstate(invalid="ignore"):  # a jump keeps its size as the points close in
        return np.where(abs(on - near) > 100 * abs(near - farther), near, on)


def _errors(run: Run, k: int, spline: Spline, pieces: Pieces) -> tuple[Floats, Floats] | None:
    """The exact solution u at the nodes [n, points, elements], and the errors ⦀u - U⦀_Q [elements].

    Without a formula for u, the run's reference solution stands in for it. The result is then None
    if there is no reference solution, or if the run left the error of iteration k empty. It is also
    None for a task whose error is no norm of a function.
    """
    mesh, has_error = spline.mesh, np.isfinite(run.columns["error"][k])
    if spline.problem.exact:
        squares = error_norm(samples_of(spline), spline.carrier_coefficients).squares
        return _exact_values(spline, pieces), np.sqrt(squares) * (1 if has_error else np.nan)
    reference = run.reference()
    if reference is None or not has_error or not run.case.problem.task.has_source:
        return None
    squares = squared_distances(samples_of(reference), reference.carrier_coefficients, spline)
    low, high = (corner.T[:, None] for corner in mesh.bounds())
    local = np.array([pieces.flat(pieces.coordinate(a)) for a in range(mesh.dim)])
    points = np.clip(low + (high - low) * local, low, high).reshape(mesh.dim, -1).T
    patches = np.tile(mesh.patch, local.shape[1])
    values = [reference.value(points[n], patch=patches[n]) for n in batches(len(points), 2**16)]
    errors = np.sqrt(np.bincount(reference.mesh.ancestors(mesh), squares))
    return np.concatenate(values).T.reshape(-1, *local.shape[1:]), errors


def export_run(run: Run, iteration: int, path: Path) -> None:
    """Write the mesh, solution, indicators and errors of one iteration as a .vtu file."""
    if path.suffix.lower() != ".vtu":
        raise InputError(f"{path}: the name must end in .vtu")
    if (dim := run.case.dim) > 3:
        raise InputError(f"{run.path}: VTK holds at most three dimensions, and this run has {dim}")
    spline = run.solution(iteration)
    mesh, geometry = spline.mesh, spline.problem.geometry
    map_order = 1 if geometry.affine is not None else max(4, *geometry.mesh.degree)
    order = max(map_order, *mesh.degree)
    pieces = Pieces.whole(lattice((order + 1,) * mesh.dim), len(mesh))
    frame, values, gradient = spline.on(pieces)
    mirrored = np.bincount(mesh.patch_index, frame.determinant.sum(axis=0))[mesh.patch_index] < 0
    nodes = np.array([_node_order(mesh.dim, order, flag) for flag in (False, True)])[1 * mirrored]

    on_points = {"solution": _rows(values), "gradient": _rows(gradient)} | _fields(spline, pieces)
    marked = np.bincount(run.marked(iteration), minlength=len(mesh))
    on_cells = {"level": mesh.level, "indicator": run.indicators(iteration), "marked": marked}
    on_cells["patch"] = mesh.patch
    for name, other in run.splines(iteration).items():
        (_, on_points[name]), *further = _fields(other, pieces).items()
        on_points |= {f"{name}_{field}": rows for field, rows in further}
    for stored, (name, _) in run.case.problem.task.report.indicators.items():
        on_cells[name] = run.record(iteration).fields[stored]
    if errors := _errors(run, iteration, spline, pieces):
        exact, on_cells["energy_error"] = errors
        on_points["error"] = _rows(exact.reshape(values.shape) - values)
    cells = {"VTK_LAGRANGE_" + _CELLS[dim]: np.arange(len(mesh))[:, None] * nodes.shape[1] + nodes}
    cell_data = {name: [values] for name, values in on_cells.items()}
    grid = meshio.Mesh(_rows(frame.points()), cells, on_points, cell_data)
    with replacing(path) as temporary:
        meshio.write(temporary, grid, "vtu")

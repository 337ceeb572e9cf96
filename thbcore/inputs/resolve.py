"""Making a `Case` from the keys of a case file, with the checks that involve several keys.

To *resolve* a case is to fill in its defaults, look up its names and read the files that it names.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

from thbcore.expressions.definitions import scope_of
from thbcore.geometry.patch import Domain, Patch, Side
from thbcore.inputs.domain import Shape, read_shape
from thbcore.inputs.methods import (
    ESTIMATORS,
    MARKINGS,
    REFINEMENTS,
    SOLVERS,
    read_measures,
    read_method,
)
from thbcore.inputs.rates import stated_rate
from thbcore.inputs.schema import CaseKeys, NeumannKeys, ProblemKeys, RefineKeys
from thbcore.inputs.values import at, choose, fold
from thbcore.problem.case import Case, Neumann, ProblemData, Refinement, Robin, Stop
from thbcore.problem.catalogue import CATALOGUE
from thbcore.support import limits
from thbcore.support.errors import InputError, excerpt

DEFAULT_DIM = 2  # the dimension where neither the case nor its geometry gives one
SHAPES = ("lshape", "ring", "slit", "fichera")  # catalogue problems that `geometry` may name
DEFAULT_STOP = Stop(max_dofs=10_000)  # for a case that sets no limit


def _from_catalogue(name: Any, dim: int | None) -> dict[str, Any]:
    """The keys of a named problem of the catalogue, in `dim` or in its default dimension."""
    with at("problem"):
        name = choose(name, CATALOGUE, "problem")
    entry = CATALOGUE[name]
    dim = dim or (DEFAULT_DIM if DEFAULT_DIM in entry.dims else entry.dims[0])
    if dim not in entry.dims:
        possible = " or ".join(map(str, entry.dims))
        raise InputError(f"dim: the problem '{name}' exists only for dim {possible}, not {dim}")
    return {"name": name, **entry.in_dimension(dim)}


def _shape(keys: ProblemKeys, dim: int | None, folder: Path | None) -> Shape:
    """The domain of a problem: a box, a geometry from the catalogue, inline keys or a file."""
    given = keys.geometry
    if given is None or (isinstance(given, str) and fold(given) == "box"):
        return Shape(Domain.of(Patch.box(dim or DEFAULT_DIM)))
    if isinstance(given, str) and fold(given) in SHAPES:
        given = _from_catalogue(given, dim)["geometry"]
    with at("problem.geometry"):
        shape = read_shape(given, folder)
    if dim not in (None, shape.domain.dim):
        raise InputError(
            f"dim: {dim} contradicts the geometry, which has {shape.domain.dim} dimensions"
        )
    return shape


def _diffusion(rows: list[list[str]], dim: int) -> tuple[tuple[str, ...], ...]:
    """The matrix A as texts [d, d]. A single expression is a multiple of the identity."""
    if [len(row) for row in rows] == [1]:
        return tuple(tuple(rows[0][0] if i == j else "0" for j in range(dim)) for i in range(dim))
    if [len(row) for row in rows] != [dim] * dim:
        raise InputError(
            f"problem.diffusion: expected one expression or a {dim}×{dim} matrix; "
            "inside [ ], put quotes around an entry with a comma, as in [[2, 'max(x, y)'], …]"
        )
    return tuple(map(tuple, rows))


def _conditions(keys: ProblemKeys, shape: Shape) -> tuple[Neumann | None, Robin | None]:
    """The Neumann and the Robin condition. Without a solution, a missing flux is 0."""

    def read(key: str, given: NeumannKeys) -> tuple[tuple[int | Side, ...], str | None]:
        with at(f"problem.{key}.sides"):
            sides = shape.sides(given.sides)
        return sides, "0" if given.flux is None and keys.solution is None else given.flux

    neumann = robin = None
    if keys.neumann and keys.neumann.sides:
        neumann = Neumann(*read("neumann", keys.neumann))
    if keys.robin and keys.robin.sides:
        sides, flux = read("robin", keys.robin)
        robin = Robin(sides, keys.robin.coefficient, flux)
    if neumann and robin and (both := set(neumann.sides) & set(robin.sides)):
        words = shape.domain.words(min(map(shape.domain.number, both)))
        raise InputError(f"problem.robin.sides: {words} is a Neumann side too")
    return neumann, robin


def _convection(entries: list[str] | None, dim: int) -> tuple[str, ...] | None:
    if entries is not None and len(entries) != dim:
        raise InputError(
            f"problem.convection: expected {dim} expressions, one per coordinate, not "
            f"{len(entries)}; inside [ ], put quotes around an entry with a comma"
        )
    return tuple(entries) if entries else None


def _problem(given: Any, dim: int | None, folder: Path | None) -> ProblemData:
    """The problem that a value of the key `problem` describes, with its expressions checked."""
    mapping = given if isinstance(given, dict) else _from_catalogue(given, dim)
    keys = ProblemKeys.read(mapping, "problem")
    if keys.solution is None and keys.source is None:
        raise InputError("problem: give a `solution` or a `source`")
    if len(keys.name) > 100 or not keys.name.isprintable():
        raise InputError(f"problem.name: {excerpt(keys.name)} is not one short line")
    shape = _shape(keys, dim, folder)
    dim, geometry = shape.domain.dim, shape.geometry
    dirichlet = "0" if keys.solution is None and keys.dirichlet is None else keys.dirichlet
    (neumann, robin), diffusion = _conditions(keys, shape), _diffusion(keys.diffusion, dim)
    define = tuple(sorted((keys.define or {}).items()))
    scope_of(dim, define)  # a faulty definition is named before the texts that use it
    data = ProblemData(
        name=keys.name,
        geometry=geometry,
        diffusion=diffusion,
        solution=keys.solution,
        source=keys.source,
        dirichlet=dirichlet,
        neumann=neumann,
        define=define,
        convection=_convection(keys.convection, dim),
        reaction=keys.reaction,
        robin=robin,
    )
    texts: dict[str, Sequence[str | None]] = {
        "solution": [keys.solution],
        "source": [keys.source],
        "dirichlet": [dirichlet],
        "neumann.flux": [neumann.flux] if neumann else [],
        "robin.coefficient": [robin.coefficient] if robin else [],
        "robin.flux": [robin.flux] if robin else [],
        "diffusion": [entry for row in diffusion for entry in row],
        "convection": data.convection or (),
        "reaction": [data.reaction],
    }
    for key, entries in texts.items():
        for text in (text for text in entries if text is not None):
            with at(f"problem.{key}"):
                data.parse(text)
    return data


def _per_direction(key: str, values: list[int], dim: int) -> tuple[int, ...]:
    """The value of a key for each direction, from one value for all or one for each."""
    if len(values) not in (1, dim):
        raise InputError(
            f"{key}: give one value, or one for each of {dim} directions, not {len(values)}"
        )
    return tuple(values * (dim // len(values)))


def _refinement(keys: RefineKeys, domain: Domain) -> Refinement:
    """An entry of `refine`, after checking that it lies within the parameters of its patches."""
    if (keys.point is None) == (keys.box is None):
        raise InputError("give either a `point` or a `box`")
    if (keys.patch or 1) > len(domain.patches):
        raise InputError(
            f"there is no patch {keys.patch}; they are numbered 1 to {len(domain.patches)}"
        )
    rows = keys.box if keys.box is not None else [[t] for t in keys.point or []]
    if len(rows) != domain.dim:
        raise InputError(f"expected one entry for each of {domain.dim} directions, not {len(rows)}")
    if keys.box is not None and not all(len(row) == 2 and row[0] < row[1] for row in rows):
        raise InputError("a box is one [low, high] per direction, with low < high")
    for patch in domain.patches[keys.patch - 1 : keys.patch] if keys.patch else domain.patches:
        for k, (row, knots) in enumerate(zip(rows, patch.knots, strict=True)):
            if row[0] < knots[0] or row[-1] > knots[-1]:
                raise InputError(f"parameter {k + 1} must lie in [{knots[0]:g}, {knots[-1]:g}]")
    box = tuple((low, high) for low, high in keys.box) if keys.box else None
    return Refinement(tuple(keys.point) if keys.point else None, box, keys.times, keys.patch)


def resolve(mapping: Any, folder: Path | None) -> Case:
    """The case that the keys of a case file describe.

    Files are relative to `folder`. If that is None, as for a stored case, no file is read.
    """
    if mapping is None:
        raise InputError("the file is empty; a case needs at least the key `problem`")
    keys = CaseKeys.read(mapping)
    problem = _problem(keys.problem, keys.dim, folder)
    dim = problem.domain.dim
    degree = _per_direction("degree", keys.degree, dim)
    if prod(p + 1 for p in degree) > limits.ELEMENT_FUNCTIONS:
        raise InputError(
            f"degree: more than the limit of {limits.ELEMENT_FUNCTIONS} functions on an element"
        )
    regularity = [p - 1 for p in degree] if keys.regularity is None else keys.regularity
    for r, p in zip(_per_direction("regularity", regularity, dim), degree, strict=True):
        if r >= p:
            raise InputError(f"regularity: must be below the degree, {p}, not {r}")
    if keys.quadrature != "auto" and keys.quadrature**dim > limits.ELEMENT_POINTS:
        raise InputError(
            f"quadrature: more than the limit of {limits.ELEMENT_POINTS} points on an element"
        )
    if len(keys.refine or []) > limits.REFINEMENTS:
        raise InputError(f"refine: more than the limit of {limits.REFINEMENTS} entries")
    steps = []
    for number, step in enumerate(keys.refine or []):
        with at(f"refine[{number}]"):
            steps.append(_refinement(step, problem.domain))
    with at("estimator"):
        estimator = read_method(keys.estimator, ESTIMATORS, folder)
    with at("marking"):
        marking = read_method(keys.marking, MARKINGS, folder)
    with at("measure"):
        measure = read_measures(keys.measure, folder)
    with at("solver"):
        solver = read_method(keys.solver or SOLVERS[0], SOLVERS, folder)
    with at("refinement"):
        refinement = read_method(keys.refinement or REFINEMENTS[0], REFINEMENTS, folder)
    if solver.own and keys.solver_tolerance:
        raise InputError(
            "solver_tolerance: it is for the built-in solver; give yours an argument of its own"
        )
    stop = Stop(**keys.stop.model_dump()) if keys.stop else Stop()
    case = Case(
        problem=replace(problem, own_equation=solver.own),
        dim=dim,
        degree=degree,
        regularity=_per_direction("regularity", regularity, dim),
        elements=_per_direction("elements", keys.elements, dim),
        refine=tuple(steps),
        split=keys.split,
        m=keys.m,
        admissibility=keys.admissibility,
        basis=keys.basis,
        marking=f"{Path(marking.file).name}:{marking}" if marking.own else marking.name,
        theta=keys.theta,
        gamma=keys.gamma,
        quadrature=keys.quadrature,
        reference=keys.reference,
        stop=DEFAULT_STOP if stop == Stop() else stop,
        estimator=estimator,
        marker=marking if marking.own else None,
        measure=measure,
        solver_tolerance=keys.solver_tolerance or None,
        solver=solver if solver.own else None,
        refinement=refinement if refinement.own else None,
    )
    stated_rate(keys.problem, case)  # only reports use it, but a mistake in it is refused here
    return case

"""From the keys of a case to a resolved case: the checks that span several keys."""

from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Any

from thbcore.expressions.definitions import scope_of
from thbcore.geometry.patch import Patch
from thbcore.inputs.patch import read_patch
from thbcore.inputs.schema import CaseKeys, NeumannKeys, ProblemKeys, RefineKeys
from thbcore.inputs.values import at, choose, fold
from thbcore.problem.case import Case, Neumann, ProblemData, Refinement, Robin, Stop
from thbcore.problem.catalogue import CATALOGUE
from thbcore.support import limits
from thbcore.support.errors import InputError, excerpt

DEFAULT_DIM = 2
DEFAULT_STOP = Stop(max_dofs=10_000)


def _from_catalogue(name: Any, dim: int | None) -> dict[str, Any]:
    with at("problem"):
        name = choose(name, CATALOGUE, "problem")
    entry, dim = CATALOGUE[name], dim or DEFAULT_DIM
    if dim not in entry.dims:
        possible = " or ".join(map(str, entry.dims))
        raise InputError(f"dim: the problem '{name}' exists only for dim {possible}, not {dim}")
    return {"name": name, **entry.in_dimension(dim)}


def _geometry(keys: ProblemKeys, dim: int | None, folder: Path | None) -> Patch:
    given = keys.geometry
    if given is None or (isinstance(given, str) and fold(given) == "box"):
        return Patch.box(dim or DEFAULT_DIM)
    if isinstance(given, str) and fold(given) in ("lshape", "ring"):
        given = _from_catalogue(given, dim)["geometry"]
    with at("problem.geometry"):
        patch = read_patch(
            given, folder, [s for k in (keys.neumann, keys.robin) if k for s in k.sides]
        )
    if dim not in (None, len(patch.degree)):
        raise InputError(
            f"dim: {dim} contradicts the geometry, which has {len(patch.degree)} dimensions"
        )
    return patch


def _diffusion(rows: list[list[str]], dim: int) -> tuple[tuple[str, ...], ...]:
    if [len(row) for row in rows] == [1]:
        return tuple(tuple(rows[0][0] if i == j else "0" for j in range(dim)) for i in range(dim))
    if [len(row) for row in rows] != [dim] * dim:
        raise InputError(
            f"problem.diffusion: expected one expression or a {dim}×{dim} matrix; "
            "inside [ ], put quotes around an entry with a comma, as in [[2, 'max(x, y)'], …]"
        )
    return tuple(map(tuple, rows))


def _flux_sides(
    key: str, given: NeumannKeys, keys: ProblemKeys, dim: int
) -> tuple[tuple[int, ...], str | None]:
    """The sides of a Neumann or Robin condition, and its right-hand side."""
    sides = tuple(sorted(set(given.sides)))
    if sides[-1] > 2 * dim:
        raise InputError(f"problem.{key}.sides: they are numbered 1 to {2 * dim}, not {sides[-1]}")
    return sides, "0" if given.flux is None and keys.solution is None else given.flux


def _conditions(keys: ProblemKeys, dim: int) -> tuple[Neumann | None, Robin | None]:
    neumann = robin = None
    if keys.neumann and keys.neumann.sides:
        neumann = Neumann(*_flux_sides("neumann", keys.neumann, keys, dim))
    if keys.robin and keys.robin.sides:
        sides, flux = _flux_sides("robin", keys.robin, keys, dim)
        robin = Robin(sides, keys.robin.coefficient, flux)
    if neumann and robin and (both := set(neumann.sides) & set(robin.sides)):
        raise InputError(f"problem.robin.sides: side {min(both)} is a Neumann side too")
    return neumann, robin


def _convection(entries: list[str] | None, dim: int) -> tuple[str, ...] | None:
    if entries is not None and len(entries) != dim:
        raise InputError(
            f"problem.convection: expected {dim} expressions, one per coordinate, not "
            f"{len(entries)}; inside [ ], put quotes around an entry with a comma"
        )
    return tuple(entries) if entries else None


def _problem(given: Any, dim: int | None, folder: Path | None) -> ProblemData:
    keys = ProblemKeys.read(
        given if isinstance(given, dict) else _from_catalogue(given, dim), "problem"
    )
    if keys.solution is None and keys.source is None:
        raise InputError("problem: give a `solution` or a `source`")
    if len(keys.name) > 100 or not keys.name.isprintable():
        raise InputError(f"problem.name: {excerpt(keys.name)} is not one short line")
    patch = _geometry(keys, dim, folder)
    dim = len(patch.degree)
    dirichlet = "0" if keys.solution is None and keys.dirichlet is None else keys.dirichlet
    (neumann, robin), diffusion = _conditions(keys, dim), _diffusion(keys.diffusion, dim)
    define = tuple(sorted((keys.define or {}).items()))
    scope_of(dim, define)  # a faulty definition is named before the texts that use it
    data = ProblemData(
        *(keys.name, patch, diffusion, keys.solution, keys.source, dirichlet, neumann, define),
        *(_convection(keys.convection, dim), keys.reaction, robin),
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
    if len(values) not in (1, dim):
        raise InputError(
            f"{key}: give one value, or one for each of {dim} directions, not {len(values)}"
        )
    return tuple(values * (dim // len(values)))


def _refinement(keys: RefineKeys, patch: Patch) -> Refinement:
    if (keys.point is None) == (keys.box is None):
        raise InputError("give either a `point` or a `box`")
    rows = keys.box if keys.box is not None else [[t] for t in keys.point or []]
    if len(rows) != len(patch.knots):
        raise InputError(
            f"expected one entry for each of {len(patch.knots)} directions, not {len(rows)}"
        )
    if keys.box is not None and not all(len(row) == 2 and row[0] < row[1] for row in rows):
        raise InputError("a box is one [low, high] per direction, with low < high")
    for k, (row, knots) in enumerate(zip(rows, patch.knots, strict=True)):
        if row[0] < knots[0] or row[-1] > knots[-1]:
            raise InputError(f"parameter {k + 1} must lie in [{knots[0]:g}, {knots[-1]:g}]")
    box = tuple((low, high) for low, high in keys.box) if keys.box else None
    return Refinement(tuple(keys.point) if keys.point else None, box, keys.times)


def resolve(mapping: Any, folder: Path | None) -> Case:
    """The case of these keys. Geometry files are relative to `folder`; None forbids them."""
    if mapping is None:
        raise InputError("the file is empty; a case needs at least the key `problem`")
    keys = CaseKeys.read(mapping)
    problem = _problem(keys.problem, keys.dim, folder)
    dim = len(problem.geometry.degree)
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
            steps.append(_refinement(step, problem.geometry))
    stop = Stop(**keys.stop.model_dump()) if keys.stop else Stop()
    return Case(
        problem,
        dim,
        degree,
        _per_direction("regularity", regularity, dim),
        _per_direction("elements", keys.elements, dim),
        tuple(steps),
        keys.split,
        keys.m,
        keys.admissibility,
        keys.basis,
        keys.marking,
        keys.theta,
        keys.gamma,
        keys.quadrature,
        keys.reference,
        DEFAULT_STOP if stop == Stop() else stop,
    )

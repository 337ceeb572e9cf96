"""The data of the problem on elements, pulled back to each element's own coordinates ξ.

With J the Jacobian by ξ, the fields are

    density   |J|
    metric    G = |J| J⁻¹ A J⁻ᵀ      so that a(U, V) = ∫ G ∇U · ∇V dξ
    drift     b = div G              so that |J| div(A∇U) = G : ∇²U + b · ∇U
    source    |J| f
    slope     Jᵀ ∇u

and, for the H¹ norm of an audit, `value` = u and `plain` = G for A = I.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import numpy as np

from thbcore.geometry.maps import Chart, Frame
from thbcore.problem.problem import Problem, symmetric, vector
from thbcore.quadrature.adaptive import DEEPEST, BatchTooLargeError, Gauge, Probe, resolve
from thbcore.quadrature.pieces import Pieces, Rule, gauss
from thbcore.quadrature.samples import Key, Samples, field_name
from thbcore.splines.mesh import Mesh
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints

Quadrature = int | Literal["auto"]

BATCH_POINTS = 2**17
SURVEY_POINTS = {1: 8192, 2: 320, 3: 64, 4: 16}  # per direction, across the domain
SOURCE_TOLERANCE = 1e-5  # on squares; tighter than the others, as it also governs the load
TOLERANCE = 1e-4
NOISE = 1e-14


def rule_for(degree: Sequence[int], quadrature: Quadrature, normal: int | None = None) -> Rule:
    """The rule of a run. "auto" needs two modes above the degree to see how data decay."""
    if quadrature == "auto":
        return gauss(tuple(max(p, 2) + 3 for p in degree), normal)
    return gauss((quadrature,) * len(degree), normal)


def survey_counts(mesh: Mesh, widths: Floats, rule: Rule) -> Ints:
    """[d, n] the pieces that keep a narrow peak from slipping between a coarse element's points."""
    lengths = np.array([knots.breaks[-1] - knots.breaks[0] for knots in mesh.knots])
    shape = np.array(rule.shape)
    wanted = SURVEY_POINTS.get(mesh.dim, 1) * (shape > 1) / (lengths * shape)
    return 2 ** np.rint(np.log2(np.maximum(widths * wanted[:, None], 1))).astype(np.int64)


def presplit(pieces: Pieces, counts: Ints) -> Pieces:
    """Cut the piece of each owner into counts [d, owners] equal ones."""
    for k in np.flatnonzero(counts.max(axis=1) > 1).tolist():
        pieces = pieces.cut(k, counts[k, pieces.owner])
    return pieces


def metric(frame: Frame, terms: dict[Key, Floats]) -> pointwise.Matrix:
    """G from the terms ("A", i, j)."""
    plain = pointwise.congruence(frame.inverse, symmetric(terms, "A", len(frame.x)))
    upper = {id(g): pointwise.dot([g], [frame.density]) for row in plain for g in row}
    return [[upper[id(g)] for g in row] for row in plain]


def _upper(name: str, matrix: pointwise.Matrix) -> dict[Key, Floats]:
    return {(name, a, b): row[b] for a, row in enumerate(matrix) for b in range(a, len(row))}


def _fields(
    problem: Problem, frame: Frame, terms: dict[Key, Floats], plain: bool
) -> dict[Key, Floats]:
    dim, density = problem.dim, frame.density
    g = metric(frame, terms)
    fields: dict[Key, Floats] = {"density": density, **_upper("metric", g)}
    if not problem.flat:
        bend = [g[a][b] * (1 if a == b else 2) for a, b in frame.hessian]
        push = [
            pointwise.dot([density], [terms["div A", i]])
            - pointwise.dot(bend, (second[i] for second in frame.hessian.values()))
            for i in range(dim)
        ]
        fields |= {("drift", a): b for a, b in enumerate(pointwise.times(frame.inverse, push))}
    if "f" in terms:
        fields["source"] = frame.pieces.flat(0.0) + terms["f"] * density
    if ("grad u", 0) in terms:
        slope = pointwise.times(pointwise.transpose(frame.jacobian), vector(terms, "grad u", dim))
        fields |= {("slope", a): frame.pieces.flat(0.0) + s for a, s in enumerate(slope)}
    if "u" in terms:
        fields["value"] = frame.pieces.flat(0.0) + terms["u"]
    if plain:
        fields |= _upper("plain", metric(frame, {("A", i, i): np.array(1.0) for i in range(dim)}))
    return {key: values for key, values in fields.items() if not pointwise.is_zero(values)}


def _gauges(
    problem: Problem, degree: tuple[int, ...], pieces: Pieces, fields: dict[Key, Floats]
) -> dict[str, Gauge]:
    """All data are scaled to the units of the energy, so that one can stand in for another."""
    dim, lower = problem.dim, tuple(p - 1 for p in degree)

    def named(name: str) -> list[Floats]:
        return [values for key, values in fields.items() if field_name(key) == name]

    gauges = {}
    density = fields["density"].mean(axis=0) + 1e-300
    stiffness = [fields["metric", a, a].mean(axis=0) + 1e-300 for a in range(dim)]
    if not problem.flat:
        # Where the map degenerates G has a pole, and round-off soon hides the Jacobian.
        deepest = 2.0**-20 if problem.degenerate else DEEPEST
        gauges["metric"] = Gauge(named("metric"), degree, TOLERANCE, deepest=deepest)
        if named("drift"):
            noise = np.square(100 * NOISE * sum(stiffness))
            gauges["drift"] = Gauge(named("drift"), lower, TOLERANCE, noise, "metric", deepest)
    noise = np.zeros(len(pieces))
    if named("slope"):
        slopes = [s * np.sqrt(g) for s, g in zip(named("slope"), stiffness, strict=True)]
        floor = (NOISE * problem.typical["grad u"]) ** 2 * problem.typical["A"] * density
        gauges["slope"] = Gauge(slopes, degree, TOLERANCE, floor)
        noise += NOISE**2 * sum(np.square(s[0]) for s in slopes)
    if "source" in fields:
        scale = 1 / np.sqrt(sum(stiffness))
        noise += np.square(NOISE * problem.typical["f"] * density * scale)
        gauges["source"] = Gauge(
            [fields["source"] * scale], lower, SOURCE_TOLERANCE, noise, "slope"
        )
    return gauges


def _probe(
    problem: Problem,
    chart: Chart,
    degree: tuple[int, ...] | None,
    names: tuple[str, ...],
    pieces: Pieces,
) -> Probe:
    frame = chart.at(pieces, hessian=True)
    terms = problem.evaluate(frame, "A", "div A", *names, forgiving=degree is not None)
    with np.errstate(all="ignore"):
        fields = _fields(problem, frame, terms, plain="u" in names)
    if problem.degenerate:  # a point may fall where the Jacobian is exactly 0
        fields = {key: np.nan_to_num(v, posinf=0, neginf=0) for key, v in fields.items()}
        fields["density"] = np.maximum(fields["density"], 1e-300)
    if degree is None:
        return Probe(fields)
    return Probe(fields, _gauges(problem, degree, pieces, fields), frame.grain())


def sample(
    problem: Problem,
    mesh: Mesh,
    elements: Ints,
    rule: Rule,
    adaptive: bool,
    names: tuple[str, ...],
    survey: bool = True,
) -> list[tuple[Ints, Samples]]:
    """The operator and the terms `names` on elements, in as many parts as memory asks for."""
    chart = problem.geometry.chart(mesh, elements)
    pieces = Pieces.whole(rule, len(elements))
    if adaptive and survey and not problem.is_constant("A", *names):
        pieces = presplit(pieces, survey_counts(mesh, chart.widths, rule))
    probe: Callable[[Pieces], Probe]
    probe = partial(_probe, problem, chart, mesh.degree if adaptive else None, names)
    try:
        return [(elements, resolve(pieces, probe))]
    except BatchTooLargeError:
        parts = np.array_split(elements, min(len(elements), 8))
        return [
            done
            for part in parts
            for done in sample(problem, mesh, part, rule, adaptive, names, survey)
        ]


def element_batches(mesh: Mesh, elements: Ints, rule: Rule, survey: bool) -> list[Ints]:
    """Cut a list of elements into batches that fit the processor's cache."""
    counts = np.ones(len(elements), dtype=np.int64)
    if survey:
        counts = survey_counts(mesh, mesh.widths(elements).T, rule).prod(axis=0)
    batch = (np.cumsum(counts) - counts) * len(rule.product) // BATCH_POINTS
    return np.split(elements, np.flatnonzero(np.diff(batch)) + 1) if len(elements) else []

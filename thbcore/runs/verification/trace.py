"""Measuring a stored run, iteration by iteration.

The result is its *trace*: the columns of numbers on which the statements are judged. It comes from
the case, the meshes and the coefficients alone. The run's values are also computed again by the
run's own quadrature, and compared with the stored ones; a difference is a *fault*.
"""

from collections import defaultdict
from contextlib import suppress
from functools import partial

import numpy as np

from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.cases.method import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.loop.adapt import kind_of
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.kind import Approximation
from thbcore.adaptivity.loop.measures import MEASURES, UNSETTLED
from thbcore.adaptivity.theory.lipschitz import Lipschitz
from thbcore.adaptivity.theory.theorem import bulk
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.norms.elements import Norm, integrate_elements
from thbcore.galerkin.norms.estimator import error_norm, indicator_norm
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.compression import H1
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import BATCH_POINTS, Scheme
from thbcore.runs.storage.layout import Record, Row
from thbcore.runs.storage.reader import Run
from thbcore.runs.storage.records import stored_functions, summed_spline
from thbcore.runs.verification import measurements, replay, stored_values, structure
from thbcore.runs.verification.faults import Fault, Faults, Trace
from thbcore.runs.verification.measurements import AuditedIterate
from thbcore.runs.verification.recompute import Recomputed, StoredReference
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.splines.space import Space
from thbcore.support.errors import BreakdownError, InputError, at
from thbcore.tasks.eigenvalues.checks import RecomputedEigenvalues
from thbcore.tasks.eigenvalues.steps import EigenvalueProblem
from thbcore.tasks.goal.checks import RecomputedGoal
from thbcore.tasks.goal.steps import GoalProblem

_RECOMPUTED: dict[str, type[Recomputed]] = {
    GoalProblem.name: RecomputedGoal,
    EigenvalueProblem.name: RecomputedEigenvalues,
}


class _Tracer:
    """Measures the iterations of a run in order, and collects their faults.

    Args:
        degree: the degree n of the projection in the oscillation h ‖r - Πₙr‖.
    """

    def __init__(self, run: Run, degree: int) -> None:
        self.run, self.case, self.degree = run, run.case, degree
        self.problem = problem_of(self.case.problem)
        self.lipschitz = Lipschitz(self.problem)
        self.faults: Faults = defaultdict(list)
        self.copies = run.copies()
        self.last: AuditedIterate | None = None
        self.last_is_admissible = False  # whether its mesh is strictly so
        self.kind = _RECOMPUTED.get(kind_of(self.case).name, Recomputed)
        self.recomputed: Recomputed | None = None  # the last iterate
        self.reference = (
            StoredReference(run, self.kind) if run.error_source == "reference" else None
        )

    def iteration(self, k: int) -> Row:
        """The row of the trace for iteration k, which must follow the last one measured."""
        case, record = self.case, self.run.record(k)
        with at(f"{self.run.path}: iteration {k} is damaged"):
            space, stored = stored_functions(case, record)
        spline = summed_spline(case, space, stored, record.arrays["coefficients"])
        row = self._check_mesh(k, space.mesh)
        last = None if row.get("merged") else self.last  # only a damaged file loses elements

        samples, system = self._samples_and_system(space, last)
        coefficients, shared = spline.carrier_coefficients, system.samples is samples
        audit = partial(measurements.audit_integrals, self.degree)
        integrals = integrate_elements(samples, coefficients, audit)
        norm = indicator_norm(samples, coefficients, integrals)
        with at(f"{self.run.path}: iteration {k} is damaged"):
            before = self.recomputed if last else None
            recomputed = self.kind.of(record, spline, system, integrals if shared else None, before)
        estimate, self.recomputed = recomputed.run_estimate, recomputed
        squares = (
            norm.squares if case.estimator == RESIDUAL_ESTIMATOR else estimate.indicator_squares
        )
        marked = np.unique(record.arrays["marked"]).astype(np.int64)
        incidence = space.functions_on_elements()
        iterate = AuditedIterate(
            spline, samples, system, integrals, norm.squares, squares, marked, incidence
        )

        with np.errstate(all="ignore"):
            row |= structure.basis_measures(space, stored)
            coarser = last.spline.mesh if last and self.last_is_admissible else None
            volume = samples.sums.volume
            row |= structure.admissibility_measures(case, space, incidence, volume, coarser)
            row |= {
                "levels": space.mesh.levels,
                "dofs": spline.dofs,
                "mesh_size": len(space.mesh),
                "longest_edge": measurements.longest_edge(samples),
                "marked_count": len(marked),
            }
            if recomputed.has_source:
                row |= self._estimator_measures(iterate, norm)
            row |= self._check_figures(k, record, recomputed)
            row |= self._check_galerkin(k, record, recomputed, row)
            row |= self._check_marks(k, record, estimate)
            if recomputed.has_source:
                row |= self._local_errors(iterate, row)
                row |= measurements.step_measures(last, iterate) if last else {}
        recomputed.release()
        self.last, self.last_is_admissible = iterate, not row["inadmissible"]
        return row

    def _samples_and_system(
        self, space: Space, last: AuditedIterate | None
    ) -> tuple[MeshSamples, GalerkinSystem]:
        """The data at the points of a converged quadrature, and the system by the run's own."""
        problem, degree, quadrature = self.problem, self.case.degree, self.case.quadrature
        audited = Scheme.of(degree, "auto", self.degree)
        if last:
            samples = MeshSamples(problem, space, audited, last.samples)
        else:
            samples = MeshSamples(problem, space, audited, later=self._last_small_mesh(audited))
        run_samples = samples
        matrices = last.system.element_matrices if last else None
        # On a degenerate map the matrix depends on the choice of points, and the audit adds some.
        if quadrature != "auto" or self.degree > max(2, min(degree)) or problem.degenerate:
            scheme = Scheme.of(degree, quadrature)
            run_samples = MeshSamples(
                problem, space, scheme, matrices.samples if matrices else None
            )
        return samples, GalerkinSystem(run_samples, matrices)

    def _last_small_mesh(self, scheme: Scheme) -> Mesh | None:
        """The last mesh of the run whose points fill only one batch, if it can be read."""
        most = BATCH_POINTS // 2 // len(scheme.rule().product)
        small = np.flatnonzero(self.run.columns["elements"] <= most)
        with suppress(InputError):  # damage is reported when its iteration is reached
            mesh = self.run.solution(int(small[-1])).mesh if len(small) > 2 else None
            return mesh if mesh and len(mesh) <= most else None
        return None

    def _estimator_measures(self, iterate: AuditedIterate, norm: Norm) -> Row:
        """The residual estimator by converged integrals, and its Lipschitz constant."""
        samples, mesh = iterate.samples, iterate.spline.mesh
        return {
            "true_estimator": norm.value,
            "rough_source": Unconverged.PRECISION <= norm.failure <= Unconverged.DIVERGENT,
            "marked_square": norm.squares[iterate.marked].sum(),
            "Lambda0": self.lipschitz(mesh, samples.faces, samples.sizes, samples.groups),
        }

    def _check_mesh(self, k: int, mesh: Mesh) -> Row:
        """Compare a mesh with the first one of the case, or with the one that REFINE gives."""
        case, last = self.case, self.last
        try:
            if last is None:
                wrong = replay.wrong_elements(mesh, first_mesh(case))
            else:
                expected = refine(last.spline.mesh, last.marked, case.m, case.admissibility)
                wrong = replay.wrong_elements(mesh, expected)
        except BreakdownError:
            wrong = len(mesh)
        if wrong and not (last and case.refinement):
            source = "REFINE's" if last else "the first mesh of the case"
            self.faults["next_mesh"].append(Fault("refined", k, f"{wrong} elements differ", source))
        row = structure.refinement_measures(last.spline.mesh, last.marked, mesh) if last else {}
        return row | {"wrong_elements": wrong}

    def _check_marks(self, k: int, record: Record, estimate: Estimate) -> Row:
        """Compare the marked elements with MARK's, and find their share of the estimator."""
        indicators = replay.marking_indicators_of(self.case, record, estimate)
        if indicators is None:
            return {}
        case, marked = self.case, record.arrays["marked"].astype(np.int64)
        stored = indicators is not estimate.marking_indicators  # recomputed ones differ slightly
        wrong = np.nan if case.marker else replay.wrong_marks(case, indicators, marked, stored)
        if wrong > 0:
            self.faults["marking"].append(Fault("marked", k, f"{wrong} elements differ", "MARK's"))
        squares = np.square(indicators)
        share = np.sqrt(squares[np.unique(marked)].sum() / squares.sum())
        if not stored and share >= (1 - replay.ACCURACY) * bulk(case):
            share = max(share, bulk(case))
        return {"wrong_marks": wrong, "bulk": share}

    def _check_figures(self, k: int, record: Record, recomputed: Recomputed) -> Row:
        """Compare the stored values of an iteration with the true ones, and return these."""
        solution, estimate, error = recomputed.solution, recomputed.run_estimate, np.nan
        if self.reference and not np.isnan(record.row["error"]):
            error = self.reference.error(Approximation(recomputed.spline, solution.energy))
        of_kind = recomputed.figures(record, self.reference.recomputed if self.reference else None)
        noise = recomputed.estimator_noise
        measured = [MEASURES[one.name](solution) for one in self.case.measure if not one.own]
        columns = {name: value for one in measured for name, value in one.columns.items()}
        faults = [
            *stored_values.row_faults(
                k, record, solution, estimate, error, recomputed.energy_noise, noise, of_kind
            ),
            *stored_values.indicator_faults(k, record, estimate.estimator, noise, solution.samples),
            *recomputed.field_faults(k, record),
            *stored_values.measure_faults(k, record, self.case, measured),
        ]
        blamed = {fault.column for fault in faults}
        copied = stored_values.copy_faults(k, record, self.copies.get(k, {}))
        self.faults["stored_figures"] += faults + [f for f in copied if f.column not in blamed]
        error = estimate.error.value if estimate.error else error
        return (
            columns
            | recomputed.trace_row(of_kind)
            | {
                "error": error,
                "estimator": estimate.estimator.value,
                "round_off": noise,
                "unsettled": any(UNSETTLED in one.causes for one in measured),
            }
        )

    def _check_galerkin(self, k: int, record: Record, recomputed: Recomputed, row: Row) -> Row:
        """Measure the distance from the Galerkin solution, if the run solves the case's PDE."""
        if not kind_of(self.case).solves_equation:
            return {}
        allowed = (self.case.solver_tolerance or 0.0) * np.nan_to_num(row["estimator"])
        algebraic_error, defect, faults = recomputed.check_galerkin(
            k, row["error"], row.get("Lambda0", np.nan), record.row["format"], allowed
        )
        self.faults["galerkin"] += faults
        return {"galerkin_defect": defect, "algebraic_error": algebraic_error}

    def _local_errors(self, iterate: AuditedIterate, row: Row) -> Row:
        """The error in H¹ and the constant of the lower bound, if the error is known."""
        samples, skipped, true_error = iterate.samples, np.zeros(1), {}
        if self.problem.exact:
            h1_squares = iterate.integrals["h1"] + samples.sums.projection_error[H1]
            norm = error_norm(samples, iterate.spline.carrier_coefficients, iterate.integrals)
            if norm.failure:
                return {}
            true_error = {"true_error": norm.value}
        elif self.reference and np.isfinite(row["error"]):
            h1_squares, skipped = self.reference.local_errors(iterate.spline)
        else:
            return {}
        constant = measurements.lower_bound_constant(iterate, h1_squares, skipped, row["round_off"])
        return true_error | {"h1_error": np.sqrt(h1_squares.sum()), "C_lb": constant}

    def finish(self, lipschitz: float) -> None:
        """Check what belongs to the whole run, and the reference solution."""
        assert self.last and self.recomputed
        faults = self.faults["stored_figures"]
        mesh, further = self.last.spline.mesh, self.recomputed.further_stop_reasons()
        faults += stored_values.run_faults(self.run, mesh, list(faults), further)
        if not self.reference:
            return
        recomputed, record = self.reference.recomputed, self.reference.record
        estimator, noise = recomputed.estimate.estimator, recomputed.estimator_noise
        faults += stored_values.indicator_faults(
            None, record, estimator, noise, self.reference.samples
        )
        faults += recomputed.field_faults(None, record)
        of_kind = recomputed.figures(record, None).items()
        stored = {name: figure for name, figure in of_kind if name in record.row}
        faults += stored_values.figure_faults(None, record.row, stored)
        if count := len(record.arrays["marked"]):
            faults.append(Fault("reference/marked", None, count, 0))
        faults += stored_values.copy_faults(None, record, self.copies.get(None, {}))
        # Earlier formats solved the reference only to the tolerance of the run.
        version, error = record.row["format"], record.row["error"] or np.nan
        tolerance = (self.case.solver_tolerance or 0.0) * (version < 3)
        allowed = tolerance * np.nan_to_num(estimator.value)
        self.faults["galerkin"] += recomputed.check_galerkin(
            None, error, lipschitz, version, allowed
        )[2]


def trace_of(run: Run, degree: int) -> tuple[Trace, Faults]:
    """The trace of a run, with NaN for what was not measured, and its faults."""
    tracer = _Tracer(run, degree)
    trace: Trace = defaultdict(lambda: np.full(len(run), np.nan))
    for k in range(len(run)):
        for name, value in tracer.iteration(k).items():
            trace[name][k] = value
    with np.errstate(all="ignore"):
        tracer.finish(trace["Lambda0"][-1])
    return trace, tracer.faults

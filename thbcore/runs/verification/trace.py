"""Measuring a stored run, iteration by iteration.

The result is its *trace*: the columns of numbers on which the statements are judged. It comes from
the case, the meshes and the coefficients alone. The run's values are also computed again by the
run's own quadrature, and compared with the stored ones; a difference is a *fault*.
"""

from collections import defaultdict
from contextlib import suppress
from functools import partial

import numpy as np

from thbcore.adaptivity.allowances import ACCURACY, AGREEMENT, SQUARE_SHARE
from thbcore.adaptivity.audit.checks import Checks, StoredMethods
from thbcore.adaptivity.audit.findings import Fault, Faults, Trace
from thbcore.adaptivity.audit.function_marks import function_marks
from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.adapt import Iterate
from thbcore.adaptivity.loop.measures import MEASURES, UNSETTLED
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.loop.steps import steps_of
from thbcore.adaptivity.spline import Spline
from thbcore.adaptivity.theory.lipschitz import Lipschitz
from thbcore.adaptivity.theory.theorem import bulk
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.norms.estimator import error_norm
from thbcore.galerkin.norms.norm import Norm, integrate_elements
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.groups import H1
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import BATCH_POINTS, Scheme
from thbcore.runs.finer_solutions import Reference, built_in_case
from thbcore.runs.own_reference import needs_own_methods, own_reference_case
from thbcore.runs.storage.reader import Run
from thbcore.runs.storage.records import iterate_of, stored_functions, summed_spline
from thbcore.runs.verification import measurements, stored_values
from thbcore.runs.verification.measurements import AuditedIterate, wrong_marks
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats
from thbcore.support.errors import BreakdownError, InputError, at


class _StoredReference:
    """The reference solution of a run, and the errors that follow from it."""

    def __init__(self, run: Run) -> None:
        record, spline = run.reference_record(), run.reference()
        assert record is not None and spline is not None
        samples = MeshSamples(spline.problem, spline.space, Scheme.of(run.case.degree, "auto", 0))
        # A reference has the task's values only if some of the task's errors come from it.
        has_values = record.fields or record.row.keys() & set(run.case.problem.columns)
        case = built_in_case(run.case, is_plain=not has_values)
        case = own_reference_case(run.case) if needs_own_methods(run.case) else case
        with at(f"{run.path}: the reference solution is damaged"):
            stored = iterate_of(Spline(case, spline.space, spline.coefficients), record)
            self.checks: Checks = case.problem.task.Checks(
                None, stored, discretised(samples).system()
            )
            self.checks.recompute(StoredMethods(stored), None)

    def error(self, coarse: Solution) -> float:
        """⦀u - U⦀; NaN unless the reference is finer, and good enough for this U."""
        remainder = self.checks.stored.error
        reference = Reference(Iterate.of(self.checks.solution), remainder, remainder)
        square = reference.squared_error(coarse)
        good = remainder**2 <= (1 + AGREEMENT) * SQUARE_SHARE * square
        return float(np.sqrt(square)) if good else np.nan

    def local_errors(self, spline: Spline) -> tuple[Floats, Floats]:
        """[elements] ‖U_ref - U‖²_H¹; and 0, or NaN on those where the reference is no richer.

        Splitting an element may add no function, so all B-splines of its children must be there.
        """
        reference = self.checks.solution
        space, mesh = reference.space, reference.mesh
        owner, cells = mesh.ancestors(spline.mesh), spline.mesh.cells_in(mesh)[spline.mesh.cells]
        lacking = mesh.parent[~space.inside[space.cell_carriers].all(axis=1)]
        richer = mesh.refined[cells] & ~np.isin(cells, lacking)
        gap = reference.carrier_coefficients - spline.prolonged(space)
        squares = integrate_elements(
            reference.samples, gap, lambda v: {"h1": v.integral(integrands.h1)}
        )
        return np.bincount(owner, squares["h1"]), np.where(richer, 0.0, np.nan)


class _Tracer:
    """Measures the iterations of a run in order, and collects their faults.

    Args:
        degree: the degree n of the projection in the oscillation h ‖r - Πₙr‖.
    """

    def __init__(self, run: Run, degree: int) -> None:
        self.run, self.case, self.degree = run, run.case, degree
        # The first spline shows how many a user's solver has returned.
        self.problem = run.solution(0).problem if run.case.solver else problem_of(run.case.problem)
        self.lipschitz = Lipschitz(self.problem)
        self.faults: Faults = defaultdict(list)
        self.copies = run.copies()
        self.last: AuditedIterate | None = None
        self.last_is_admissible = False  # whether its mesh is strictly so
        self.checks: Checks | None = None  # those of the last iterate
        self.reference = _StoredReference(run) if run.error_source == "reference" else None

    def iteration(self, k: int) -> Row:
        """The row of the trace for iteration k, which must follow the last one measured."""
        case, task, record = self.case, self.case.problem.task, self.run.record(k)
        with at(f"{self.run.path}: iteration {k} is damaged"):
            space, stored = stored_functions(case, record)
        spline = summed_spline(case, space, stored, record.arrays["coefficients"])
        if spline.problem.components != self.problem.components:
            raise InputError(f"{self.run.path}: iteration {k} is damaged: it has other components")
        row = self._check_mesh(k, space.mesh)
        last = None if row.get("merged") else self.last  # only a damaged file loses elements

        samples, system = self._samples_and_system(space, last)
        coefficients, shared = spline.carrier_coefficients, system.samples is samples
        audit = partial(measurements.audit_integrals, self.degree)
        integrals = discretised(samples).integrate(coefficients, audit)
        norm = discretised(samples).indicator_norm(coefficients, integrals)
        with at(f"{self.run.path}: iteration {k} is damaged"):
            checks: Checks = task.Checks(k, iterate_of(spline, record), system)
            methods = StoredMethods(checks.stored, integrals if shared else None)
            checks.recompute(methods, self.checks if last else None)
        estimate, self.checks = checks.estimate, checks
        is_residual = case.estimator == RESIDUAL_ESTIMATOR
        squares = norm.squares if is_residual else estimate.indicator_squares
        marked = np.unique(record.arrays["marked"]).astype(np.int64)
        incidence = space.functions_on_elements()
        iterate = AuditedIterate(
            spline, samples, system, integrals, norm.squares, squares, marked, incidence
        )

        with np.errstate(all="ignore"):
            row |= measurements.basis_measures(space, stored)
            coarser = last.spline.mesh if last and self.last_is_admissible else None
            volume = samples.sums.volume
            row |= measurements.admissibility_measures(case, space, incidence, volume, coarser)
            row |= {
                "levels": space.mesh.levels,
                "dofs": spline.dofs,
                "mesh_size": len(space.mesh),
                "longest_edge": measurements.longest_edge(samples),
                "marked_count": len(marked),
            }
            if task.has_source:
                row |= self._estimator_measures(iterate, norm)
            row |= self._check_values(checks)
            row |= self._check_galerkin(checks, row) if not case.solver else {}
            row |= self._check_marks(checks)
            if task.has_source:
                row |= self._local_errors(iterate, row)
                row |= measurements.step_measures(last, iterate) if last else {}
        checks.release()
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
            earlier = matrices.samples if matrices else None
            run_samples = MeshSamples(problem, space, Scheme.of(degree, quadrature), earlier)
        return samples, discretised(run_samples).system(matrices)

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
                wrong = measurements.wrong_elements(mesh, first_mesh(case))
            else:
                expected = refine(last.spline.mesh, last.marked, case.m, case.admissibility)
                wrong = measurements.wrong_elements(mesh, expected)
        except BreakdownError:
            wrong = len(mesh)
        if wrong and not (last and (case.refinement or case.lookahead > 1)):
            source = "REFINE's" if last else "the first mesh of the case"
            self.faults["next_mesh"].append(Fault("refined", k, f"{wrong} elements differ", source))
        row = measurements.refinement_measures(last.spline.mesh, last.marked, mesh) if last else {}
        return row | {"wrong_elements": wrong}

    def _check_marks(self, checks: Checks) -> Row:
        """Compare the marked elements with MARK's, and find their share of the estimator."""
        if self.case.marks_functions:
            row, faults = function_marks(checks)
            self.faults["stored_figures" if self.case.marker else "marking"] += faults
            return row
        indicators = measurements.marking_indicators_of(self.case, checks.stored, checks.estimate)
        if indicators is None:
            return {}
        case, marked = self.case, checks.stored.marked
        # Indicators that are computed again differ slightly from those that MARK has seen.
        stored = indicators is not checks.estimate.marking_indicators
        wrong = np.nan if case.marker else wrong_marks(case, indicators, marked, stored)
        if wrong > 0:
            fault = checks.fault("marked", f"{wrong} elements differ", "MARK's")
            self.faults["marking"].append(fault)
        squares = np.square(indicators)
        share = np.sqrt(squares[np.unique(marked)].sum() / squares.sum())
        if not stored and share >= (1 - ACCURACY) * bulk(case):
            share = max(share, bulk(case))
        return {"wrong_marks": wrong, "bulk": share}

    def _check_values(self, checks: Checks) -> Row:
        """Compare the stored values of an iteration with the true ones, and return these."""
        solution, estimate, error = checks.solution, checks.estimate, np.nan
        if self.case.norm:
            error = checks.stored.error
        elif self.reference and not np.isnan(checks.stored.error):
            error = self.reference.error(solution)
        of_task = checks.true_values(self.reference.checks if self.reference else None)
        measured = [MEASURES[one.name](solution) for one in self.case.measure if not one.own]
        faults = [
            *stored_values.row_faults(checks, error, of_task),
            *checks.array_faults(),
            *stored_values.measure_faults(checks, measured),
        ]
        blamed = {fault.column for fault in faults}
        copied = stored_values.copy_faults(checks, self.copies.get(checks.k, {}))
        self.faults["stored_figures"] += faults + [f for f in copied if f.column not in blamed]
        return {
            **{name: value for one in measured for name, value in one.columns.items()},
            **checks.trace_row(of_task),
            "error": estimate.error.value if estimate.error and not self.case.norm else error,
            "estimator": estimate.estimator.value,
            "round_off": checks.estimator_noise,
            "unsettled": any(UNSETTLED in one.causes for one in measured),
        }

    def _check_galerkin(self, checks: Checks, row: Row) -> Row:
        """Measure the distance from the Galerkin solution."""
        allowed = (self.case.solver_tolerance or 0.0) * np.nan_to_num(row["estimator"])
        error, in_energy = row["error"], checks.estimate.error
        if self.case.norm:
            error = in_energy.value if in_energy else np.nan
        distance = checks.check_galerkin(error, row.get("Lambda0", np.nan), allowed)
        self.faults["galerkin"] += distance.faults
        return {"galerkin_defect": distance.defect, "algebraic_error": distance.algebraic_error}

    def _local_errors(self, iterate: AuditedIterate, row: Row) -> Row:
        """The error in H¹ and the constant of the lower bound, if the error is known."""
        samples, skipped, true_error = iterate.samples, np.zeros(1), {}
        if self.problem.exact:
            h1_squares = iterate.integrals["h1"] + samples.sums.projection_error[H1]
            norm = error_norm(samples, iterate.spline.carrier_coefficients, iterate.integrals)
            if norm.failure:
                return {}
            true_error = {} if self.case.norm else {"true_error": norm.value}
        elif self.reference and np.isfinite(row["error"]):
            h1_squares, skipped = self.reference.local_errors(iterate.spline)
        else:
            return {}
        constant = measurements.lower_bound_constant(iterate, h1_squares, skipped, row["round_off"])
        return true_error | {"h1_error": np.sqrt(h1_squares.sum()), "C_lb": constant}

    def finish(self, lipschitz: float) -> None:
        """Check what belongs to the whole run, and the reference solution."""
        assert self.checks
        faults = self.faults["stored_figures"]
        mesh, further = self.checks.solution.mesh, self.checks.further_stop_reasons()
        faults += stored_values.run_faults(self.run, mesh, list(faults), further)
        if not self.reference:
            return
        checks, stored = self.reference.checks, self.reference.checks.stored
        faults += checks.array_faults()
        of_task = checks.true_values(None).items()
        faults += checks.value_faults({name: one for name, one in of_task if name in stored.row})
        if len(stored.marked):
            faults.append(checks.fault("marked", len(stored.marked), 0))
        faults += stored_values.copy_faults(checks, self.copies.get(None, {}))
        if self.case.solver:
            return
        # Earlier formats solved the reference only to the tolerance of the run.
        tolerance = self.case.solver_tolerance if stored.row["format"] < 3 else None
        allowed = (tolerance or 0.0) * np.nan_to_num(checks.estimate.estimator.value)
        error = np.nan if self.case.norm else stored.error or np.nan
        distance = checks.check_galerkin(error, lipschitz, allowed)
        self.faults["galerkin"] += distance.faults


def trace_of(run: Run, degree: int) -> tuple[Trace, Faults]:
    """The trace of a run, with NaN for what was not measured, and its faults."""
    tracer = _Tracer(run, degree)
    trace: Trace = defaultdict(lambda: np.full(len(run), np.nan))
    for k in range(len(run)):
        for name, value in tracer.iteration(k).items():
            trace[name][k] = value
    with np.errstate(all="ignore"):
        tracer.finish(trace["Lambda0"][-1])
    note = steps_of(run.case).large_error_note(run.stop_reason, run.row(-1))
    trace["large_error"][-1] = bool(note)
    return trace, tracer.faults

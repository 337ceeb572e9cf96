"""Everything that the statements are judged on, measured iteration by iteration.

It all comes from the case, the meshes and the coefficients. The run's own figures are found by its
own rule of quadrature, and everything else with `quadrature: auto`.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from thbcore.discretization.first_mesh import first_mesh
from thbcore.discretization.spline import Spline
from thbcore.forms import integrands
from thbcore.forms.pull_back import RESIDUAL
from thbcore.inputs.values import at
from thbcore.loop import estimate
from thbcore.loop.methods import BUILT_IN
from thbcore.loop.stopping import estimator_round_off
from thbcore.norms.elements import over_elements
from thbcore.norms.faces import energies, jump_norm
from thbcore.problem.method import RESIDUAL_ESTIMATOR
from thbcore.problem.problem import problem_of
from thbcore.quadrature.adaptive import Unconverged
from thbcore.sampling.compression import H1
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.sampling.sampled_spline import SampledSpline
from thbcore.solvers.system import System
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.storage.layout import Record
from thbcore.storage.reader import Run
from thbcore.storage.records import stored_functions
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import BreakdownError
from thbcore.theory.lipschitz import Lipschitz
from thbcore.theory.theorem import bulk
from thbcore.verification import figures, replay, structure
from thbcore.verification.faults import Fault
from thbcore.verification.recompute import Recomputed, StoredReference

Trace = dict[str, Floats]
"""Columns with a value per iteration. A step's values stand at the iteration that it leads to."""
Faults = dict[str, list[Fault]]
"""By the name of the statement that they break."""


@dataclass(frozen=True)
class _State:
    spline: Spline
    samples: MeshSamples  # converged
    own: MeshSamples  # by the rule of the run
    residuals: Floats  # the rows of `indicator_rows`
    squares: Floats  # ε²(Q), recomputed
    marked: Ints
    shown: Floats  # the same for the estimator of the run
    incidence: csr_array  # [elements, functions]


def _audit_rows(degree: int, local: SampledSpline) -> list[Floats]:
    """‖r - Πₙr‖², then `all_rows`, and with a solution ‖e‖²_H¹."""
    errors = (integrands.energy_error, integrands.l2_error, integrands.h1_error) * local.exact
    local.values(integrands.residual_of, integrands.residual, *errors)  # in one pass
    rows = [local.oscillation((degree,) * len(local.degree)), *estimate.all_rows(local)]
    if local.exact:
        rows += local.integrals(integrands.h1_error)
    return rows


def _reach(samples: MeshSamples) -> float:
    """The longest side of an element over its h, with lengths measured by A⁻¹."""
    longest = 0.0
    for group in samples.groups:
        data, elements = group.samples.data, group.elements[group.samples.pieces.owner]
        rows = enumerate(data.diffusion.metric)
        squares = np.max([(data.abs_det / row[a]).max(axis=0) for a, row in rows], axis=0)
        ratios = np.sqrt(squares) / samples.sizes[elements]
        longest = max(longest, ratios[elements >= 0].max(initial=0))
    return longest


def _with_neighbors(samples: MeshSamples, squares: Floats) -> Floats:
    """A jump is bounded by what lies on both its sides."""
    total = squares.copy()
    for where in (faces.where for faces in samples.faces):
        if where.neighbors is not None:
            np.add.at(total, where.elements, squares[where.neighbors])
            np.add.at(total, where.neighbors, squares[where.elements])
    return total


class _Tracer:
    def __init__(self, run: Run, degree: int) -> None:
        self.run, self.case, self.degree = run, run.case, degree
        self.problem = problem_of(self.case.problem)
        self.lipschitz = Lipschitz(self.problem)
        self.faults: Faults = defaultdict(list)
        self.copies = run.copies()
        self.last: _State | None = None
        self.reference = StoredReference(run) if run.error_source == "reference" else None

    def iteration(self, k: int) -> dict[str, float]:
        record, last = self.run.record(k), self.last
        with at(f"{self.run.path}: iteration {k} is damaged"):
            space, stored = stored_functions(self.case, record)
        spline = Spline(
            self.case, space, np.bincount(stored, record.arrays["coefficients"], len(space))
        )
        found = self._mesh(k, space.mesh)
        last = None if found.get("merged") else last

        samples, own = self._samples(space, last)
        rows = over_elements(samples, spline.carriers, partial(_audit_rows, self.degree))
        norm = estimate.indicator_norm(samples, spline.carriers, rows[1:])
        assessed = estimate.assess(own, spline.carriers, rows[1:] if own is samples else None)
        marked = np.unique(record.arrays["marked"]).astype(np.int64)
        again, shown = Recomputed(spline, own, assessed), norm.squares
        if self.case.estimator != RESIDUAL_ESTIMATOR:
            assessed = assessed.with_indicators(self._indicators(record, again))
            shown = assessed.inside
        incidence = space.functions_on_elements()
        state = _State(spline, samples, own, rows[1:3], norm.squares, marked, shown, incidence)
        with np.errstate(all="ignore"):
            found |= structure.basis_measures(space, stored)
            found |= structure.admissibility_measures(
                self.case, space, incidence, samples.sums.volume
            )
            found |= {
                "levels": space.mesh.levels,
                "mesh_size": len(space.mesh),
                "reach": _reach(samples),
                "marked_count": len(marked),
                "true_estimator": norm.value,
                "rough_source": Unconverged.PRECISION <= norm.unconverged <= Unconverged.DIVERGENT,
                "marked_square": norm.squares[marked].sum(),
                "Lambda0": self.lipschitz(space.mesh, samples.faces, samples.sizes, samples.groups),
            }
            found |= self._figures(k, record, again, assessed, found["Lambda0"])
            found |= self._marks(k, record, assessed)
            found |= self._bounds(state, rows, found)
            if last:
                found |= self._step(last, state, again.system)
        self.last = state
        return found

    def _samples(self, space: Space, last: _State | None) -> tuple[MeshSamples, MeshSamples]:
        """The converged ones and the run's own, which are mostly the same."""
        problem, degree, rule = self.problem, self.case.degree, self.case.quadrature
        # On a degenerate map the matrix depends on the very samples, which the audit adds to.
        same = rule == "auto" and self.degree <= max(2, min(degree)) and not problem.degenerate
        before = (last.samples, last.own) if last else (None, None)
        samples = MeshSamples(problem, space, "auto", before[0], self.degree, matrices=same)
        return samples, samples if same else MeshSamples(problem, space, rule, before[1])

    def _indicators(self, record: Record, again: Recomputed) -> Floats:
        """Those of another estimator. A user's code is not run, so its results count as stored."""
        method = self.case.estimator
        return record.arrays["indicators"] if method.own else BUILT_IN[method.name](again.solution)

    def _mesh(self, k: int, mesh: Mesh) -> dict[str, float]:
        """Compare a mesh with the first one, or with REFINE's."""
        case, last = self.case, self.last
        try:
            expected = (
                refine(last.spline.mesh, last.marked, case.m, case.admissibility)
                if last
                else first_mesh(case)
            )
            wrong = replay.wrong_elements(mesh, expected)
        except BreakdownError:
            wrong = len(mesh)
        if wrong:
            source = "REFINE's" if last else "the first mesh of the case"
            self.faults["next_mesh"].append(Fault("refined", k, f"{wrong} elements differ", source))
        found = structure.refinement_measures(last.spline.mesh, last.marked, mesh) if last else {}
        return found | {"wrong_elements": wrong}

    def _marks(self, k: int, record: Record, assessed: estimate.Assessment) -> dict[str, float]:
        marking_indicators, marked = (
            replay.marking_indicators_of(record, assessed),
            record.arrays["marked"].astype(np.int64),
        )
        if marking_indicators is None:
            return {}
        exact = marking_indicators is not assessed.marking_indicators
        wrong = (
            np.nan
            if self.case.marker
            else replay.wrong_marks(self.case, marking_indicators, marked, exact)
        )
        if wrong > 0:
            self.faults["marking"].append(Fault("marked", k, f"{wrong} elements differ", "MARK's"))
        share = np.sqrt(
            np.square(marking_indicators[np.unique(marked)]).sum()
            / np.square(marking_indicators).sum()
        )
        if not exact and share >= (1 - replay.ACCURACY) * bulk(self.case):
            share = max(share, bulk(self.case))
        return {"wrong_marks": wrong, "bulk": share}

    def _figures(
        self,
        k: int,
        record: Record,
        again: Recomputed,
        assessed: estimate.Assessment,
        lipschitz: float,
    ) -> dict[str, float]:
        """The figures of a row as they should be. The stored ones are compared with them."""
        solution, error = again.solution, np.nan
        if self.reference and not np.isnan(record.row["error"]):
            error = self.reference.error(again.spline)
        noise = estimator_round_off(solution)
        faults = [
            *figures.row_faults(k, record, solution, assessed, error, again.energy_noise),
            *figures.indicator_faults(k, record, assessed.estimator, noise, again.samples),
            *figures.measure_faults(k, record, solution),
        ]
        copied = figures.copy_faults(k, record, self.copies.get(k, {}))
        faults += [f for f in copied if f.column not in {known.column for known in faults}]
        self.faults["stored_figures"] += faults
        error = assessed.error.value if assessed.error else error
        asked = (self.case.solver_tolerance or 0.0) * np.nan_to_num(assessed.estimator.value)
        algebraic, defect, wrong = again.galerkin(k, error, lipschitz, record.row["format"], asked)
        self.faults["galerkin"] += wrong
        return {
            "error": error,
            "estimator": assessed.estimator.value,
            "round_off": noise,
            "galerkin_defect": defect,
            "algebraic_error": algebraic,
        }

    def finish(self, lipschitz: float) -> None:
        """Check what belongs to the whole run."""
        assert self.last is not None
        known = self.faults["stored_figures"]
        known += figures.run_faults(self.run, self.last.spline.mesh, list(known))
        if self.reference:
            again, record = self.reference.again, self.reference.record
            noise = estimator_round_off(again.solution)
            known += figures.indicator_faults(
                None, record, again.found.estimator, noise, again.samples
            )
            if count := len(record.arrays["marked"]):
                known.append(Fault("reference/marked", None, count, 0))
            known += figures.copy_faults(None, record, self.copies.get(None, {}))
            error = record.row["error"] or np.nan
            # Some stored references are solved only to the tolerance of their run.
            asked = (self.case.solver_tolerance or 0.0) * np.nan_to_num(again.found.estimator.value)
            *_, wrong = again.galerkin(None, error, lipschitz, record.row["format"], asked)
            self.faults["galerkin"] += wrong

    def _bounds(self, state: _State, rows: Floats, row: dict[str, float]) -> dict[str, float]:
        """The H¹ error, and the largest ε(Q) / (‖u - U‖_H¹(Q) + the oscillation)."""
        samples, found = state.samples, {}
        hidden: Floats | float = 0.0
        if self.problem.exact:
            h1 = rows[6] + samples.sums.projection_error[H1]
            found["true_error"] = estimate.error_norm(
                samples, state.spline.carriers, rows[3:]
            ).value
        elif self.reference and np.isfinite(row["error"]):
            h1, hidden = self.reference.local_errors(state.spline)
        else:
            return found
        inside = samples.sizes**2 * (rows[0] + samples.sums.projection_error[RESIDUAL])
        on_faces = jump_norm(samples, state.spline.carriers, self.degree).squares
        oscillation = _with_neighbors(samples, inside) + on_faces
        indicators = np.sqrt(state.shown)
        ratios = indicators / (
            np.sqrt(_with_neighbors(samples, h1) + hidden) + np.sqrt(oscillation)
        )
        ratios[indicators <= row["round_off"]] = np.nan
        known = np.isfinite(found.get("true_error", 0.0))
        return (
            found | {"h1_error": np.sqrt(h1.sum()), "C_lb": np.fmax.reduce(ratios)}
            if known
            else found
        )

    def _step(self, old: _State, new: _State, system: System) -> dict[str, float]:
        """U_k on the mesh of U_(k+1)."""
        samples, space = new.samples, new.spline.space
        carriers = space.prolong(old.spline.space, old.spline.carriers)
        ancestors = space.mesh.ancestors(old.spline.mesh)
        split = space.mesh.level > old.spline.mesh.level[ancestors]
        rows = old.residuals[:, ancestors]
        if split.any():
            rows[:, split] = over_elements(samples, carriers, estimate.indicator_rows, split)
        squares = estimate.indicator_norm(samples, carriers, rows).squares
        after, step = (
            np.bincount(ancestors, squares, len(old.squares)),
            new.spline.carriers - carriers,
        )
        distance = (
            system.energy(step[space.active])
            if new.own is samples
            else energies(samples, step).sum()
        )
        change = np.sqrt(new.squares) - np.sqrt(squares)
        refined = np.bincount(ancestors, split, len(old.squares))
        region = old.incidence @ (old.incidence.T @ refined) > 0
        return {
            "region_estimator": np.sqrt(old.shown[region].sum()),
            "distance": np.sqrt(abs(distance)),
            "lambda": 1 - after[old.marked].sum() / old.squares[old.marked].sum(),
            "lambda_overall": (old.squares.sum() - after.sum()) / old.squares[old.marked].sum(),
            "shrink": np.fmax.reduce(
                np.where(split, samples.sizes / old.samples.sizes[ancestors], np.nan)
            ),
            "indicator_change": float(np.sqrt(np.square(change).sum())),
        }


def trace_of(run: Run, degree: int) -> tuple[Trace, Faults]:
    """The measurements, with NaN for what was not measured; and where the file contradicts them."""
    tracer = _Tracer(run, degree)
    trace: Trace = defaultdict(lambda: np.full(len(run), np.nan))
    for k in range(len(run)):
        for name, value in tracer.iteration(k).items():
            trace[name][k] = value
    with np.errstate(all="ignore"):
        tracer.finish(trace["Lambda0"][-1])
    return trace, tracer.faults

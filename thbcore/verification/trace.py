"""Everything that the statements are judged on, measured iteration by iteration.

All integrals are recomputed with `quadrature: auto`, whatever rule the run used.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np

from thbcore.assembly.integrals import Integrals
from thbcore.assembly.local import Local, energies, over_elements
from thbcore.assembly.terms import RESIDUAL
from thbcore.assembly.totals import H1, h1_form, squared
from thbcore.inputs.values import at
from thbcore.loop import estimate
from thbcore.problem.problem import problem_of
from thbcore.problem.spline import Spline
from thbcore.storage.reader import Run
from thbcore.storage.records import stored_functions
from thbcore.support.arrays import Floats, Ints
from thbcore.theory.lipschitz import Lipschitz
from thbcore.verification import structure

Trace = dict[str, Floats]
"""Columns with a value per iteration. A step's values stand at the iteration that it leads to."""


@dataclass(frozen=True)
class _State:
    spline: Spline
    integrals: Integrals
    squares: Floats  # ε²(Q), recomputed
    marked: Ints


def _audit_rows(degree: int, local: Local) -> list[Floats]:
    """Rows: ‖r - Πₙr‖², ‖r‖² and its doubt, and with a solution ⦀e⦀², its doubt and ‖e‖²_H¹."""
    pieces, density = local.pieces, local.data.density
    residual, degrees = local.residual() / density, (degree,) * len(local.degree)
    projection = pieces.total(pieces.moments(residual, degrees)).take(pieces.owner, axis=1)
    rest = residual - pieces.evaluate(projection, degrees)
    rows = [local.integral(rest**2 * density), local.norm(RESIDUAL, residual**2 * density)]
    if local.data.slope:
        rows += estimate.error_rows(local)
        rows.append(local.integral(squared(h1_form(local.data), local.error)))
    return rows


def _reach(integrals: Integrals) -> float:
    """The longest side of an element over its h, with lengths measured by A⁻¹."""
    longest = 0.0
    for group in integrals.groups:
        data, h = group.samples.data, integrals.sizes[group.elements[group.samples.pieces.owner]]
        squares = [
            (data.density / row[a]).max(axis=0) for a, row in enumerate(data.diffusion.metric)
        ]
        longest = max(longest, (np.sqrt(squares) / h).max())
    return longest


class _Tracer:
    def __init__(self, run: Run, degree: int) -> None:
        self.run, self.case, self.degree = run, run.case, degree
        self.problem = problem_of(self.case.problem)
        self.lipschitz = Lipschitz(self.problem)
        self.last: _State | None = None
        self.reference: tuple[Spline, Integrals] | None = None
        if spline := run.reference():
            self.reference = (
                spline,
                Integrals(self.problem, spline.space, "auto", audit=0, matrices=False),
            )

    def iteration(self, k: int) -> dict[str, float]:
        record, last = self.run.record(k), self.last
        with at(f"{self.run.path}: iteration {k} is damaged"):
            space, stored = stored_functions(self.case, record)
        spline = Spline(
            self.case, space, np.bincount(stored, record.arrays["coefficients"], len(space))
        )
        marked, claimed = (
            np.unique(record.arrays["marked"]).astype(np.int64),
            record.arrays["indicators"],
        )
        found = (
            structure.refinement_measures(last.spline.mesh, last.marked, space.mesh) if last else {}
        )
        last = None if found.get("merged") else last

        integrals = Integrals(
            self.problem,
            space,
            "auto",
            last.integrals if last else None,
            self.degree,
            matrices=False,
        )
        rows = over_elements(integrals, spline.carriers, partial(_audit_rows, self.degree))
        norm = estimate.indicator_norm(integrals, spline.carriers, rows[1:])
        state = _State(spline, integrals, norm.squares, marked)
        with np.errstate(all="ignore"):
            found |= structure.basis_measures(space, stored)
            found |= structure.admissibility_measures(self.case, space, integrals.totals.volume)
            found |= {
                "mesh_size": len(space.mesh),
                "reach": _reach(integrals),
                "marked_count": len(marked),
                "bulk": np.sqrt(np.square(claimed[marked]).sum() / np.square(claimed).sum()),
                "true_estimator": norm.value,
                "marked_square": norm.squares[marked].sum(),
                "Lambda0": self.lipschitz(space.mesh, integrals.faces, integrals.sizes),
            }
            found |= self._bounds(state, rows, record.row)
            if last:
                found |= self._step(last, state, claimed)
        self.last = state
        return found

    def _reference_errors(self, spline: Spline) -> tuple[Floats, Floats] | None:
        """‖U_ref - U‖²_H¹ per element, and NaN on those where the reference is no finer."""
        assert self.reference is not None
        reference, integrals = self.reference
        owner = reference.mesh.ancestors(spline.mesh)
        if (owner < 0).any():
            return None
        gap = reference.carriers - reference.space.prolong(spline.space, spline.carriers)
        rows = over_elements(
            integrals, gap, lambda v: [v.integral(squared(h1_form(v.data), v.derivative))]
        )
        return np.bincount(owner, rows[0]), np.where(np.bincount(owner) > 1, 0.0, np.nan)

    def _bounds(self, state: _State, rows: Floats, row: dict[str, float]) -> dict[str, float]:
        """The H¹ error, and the largest ε(Q) / (‖u - U‖_H¹(Q) + h ‖r - Πₙr‖_Q)."""
        integrals, found = state.integrals, {}
        unseen: Floats | float = 0.0
        if self.problem.exact:
            h1 = rows[5] + integrals.totals.rest[H1]
            found["true_error"] = estimate.error_norm(
                integrals, state.spline.carriers, rows[3:]
            ).value
        elif (
            self.reference
            and np.isfinite(row["error"])
            and (errors := self._reference_errors(state.spline))
        ):
            h1, unseen = errors
        else:
            return found
        patch = h1 + unseen
        for where in (faces.where for faces in integrals.faces):
            if where.neighbors is not None:  # a jump is bounded by the error on both its sides
                np.add.at(patch, where.elements, h1[where.neighbors])
                np.add.at(patch, where.neighbors, h1[where.elements])
        indicators = np.sqrt(state.squares)
        ratios = indicators / (
            np.sqrt(patch) + integrals.sizes * np.sqrt(rows[0] + integrals.totals.rest[RESIDUAL])
        )
        ratios[indicators <= row["round_off"]] = np.nan
        known = np.isfinite(found.get("true_error", 0.0))
        return (
            found | {"h1_error": np.sqrt(h1.sum()), "C_lb": np.fmax.reduce(ratios)}
            if known
            else found
        )

    def _step(self, old: _State, new: _State, claimed: Floats) -> dict[str, float]:
        """U_k on the mesh of U_(k+1)."""
        integrals, space = new.integrals, new.spline.space
        carriers = space.prolong(old.spline.space, old.spline.carriers)
        rows = over_elements(integrals, carriers, estimate.indicator_rows)
        squares = estimate.indicator_norm(integrals, carriers, rows).squares
        ancestors = space.mesh.ancestors(old.spline.mesh)
        after = np.bincount(ancestors, squares, len(old.squares))
        split = space.mesh.level > old.spline.mesh.level[ancestors]
        # A fixed rule's indicators are not those that the statement speaks of.
        own = claimed if self.case.quadrature == "auto" else np.sqrt(new.squares)
        return {
            "distance": np.sqrt(energies(integrals, new.spline.carriers - carriers).sum()),
            "lambda": 1 - after[old.marked].sum() / old.squares[old.marked].sum(),
            "lambda_overall": (old.squares.sum() - after.sum()) / old.squares[old.marked].sum(),
            "shrink": np.fmax.reduce(
                np.where(split, integrals.sizes / old.integrals.sizes[ancestors], np.nan)
            ),
            "indicator_change": float(np.sqrt(np.square(own - np.sqrt(squares)).sum())),
        }


def trace_of(run: Run, degree: int) -> Trace:
    """The stored history beside the measurements; what was not measured is NaN."""
    tracer = _Tracer(run, degree)
    trace: Trace = defaultdict(lambda: np.full(len(run), np.nan))
    trace.update({name: column.astype(float) for name, column in run.columns.items()})
    for k in range(len(run)):
        for name, value in tracer.iteration(k).items():
            trace[name][k] = value
    return trace

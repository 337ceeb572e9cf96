"""The one list of columns: those of a run's history, and those of a study's tables.

The stored file, the check of a measure's name, summary.csv and all figures and tables read it. A
task adds columns of its own. A value that could not be computed is *empty*, which is stored as NaN.
"""

from collections.abc import Iterable
from typing import NamedTuple

Row = dict[str, float]
"""The values of one iteration, by the names of their columns."""

TEXT = "s"  # the format of a column that holds no numbers


class Column(NamedTuple):
    """A column of numbers or texts, and how it is shown.

    Attributes:
        name: what files and a study's keys call it.
        words: its heading as plain text. If that is empty, the heading follows from the name.
        tex: its heading with mathematics, for LaTeX and matplotlib; if empty, the `words`.
        form: the format of its numbers, such as "d" or ".2e"; if empty, their range decides.
        log: whether its axis is logarithmic.
        rate: the column of summary.csv that holds its fitted rate of convergence, if there is one.
        empty: why a run may have no value in it.
    """

    name: str
    words: str = ""
    tex: str = ""
    form: str = ""
    log: bool = False
    rate: str = ""
    empty: str = ""


def names_of(*groups: Iterable[Column]) -> tuple[str, ...]:
    """The names of all columns in some groups."""
    return tuple(column.name for group in groups for column in group)


def _plain(names: str, form: str = "", empty: str = "") -> tuple[Column, ...]:
    """Columns whose headings follow from their names, which are separated by spaces."""
    return tuple(Column(name, form=form, empty=empty) for name in names.split())


_LEFT_EMPTY = "the run has left it empty, and its notes say why"
_NO_NORM = "it needs an error or an estimator that the run has left empty; see its notes"
_NO_RATE = "the run has too few sizes for a rate"

# The columns that every stored history has, and that `thbcore table` prints.
HISTORY = (
    Column("iteration", "iteration", "$k$", "d"),
    Column("levels", "levels", form="d"),
    Column("elements", "elements", form="d", log=True),
    Column("functions", "functions", form="d", log=True),
    Column("dofs", "unknowns", "$N$", "d", log=True),
    Column("marked", "marked", form="d", log=True),
    Column("energy", "energy", form=".8g"),
    Column("error", "error", form=".2e", log=True, empty=_LEFT_EMPTY),
    Column(
        "estimator", "estimator", form=".2e", log=True, rate="estimator_rate", empty=_LEFT_EMPTY
    ),
    Column("quasi_error", "quasi-error", form=".2e", log=True, empty=_NO_NORM),
    Column("contraction", "contraction", form=".4f", empty=_NO_NORM),
    Column("efficiency", "efficiency index", form=".2f", log=True, empty=_NO_NORM),
    Column("seconds", "seconds", form=".2f", log=True),
    Column("error_l2", "L² error", "$L^2$ error", ".2e", log=True, empty=_NO_NORM),
    Column("dirichlet_term", "Dirichlet term", form=".2e", log=True),
    Column("solver_steps", "solver steps", form="d"),
)
# These are printed too, but not stored: they are computed when a run is read.
COMPUTED = (Column("work", "work", form="d", log=True), Column("eoc", "eoc", form=".2f"))
# These are stored, but not printed. Below `round_off`, the estimator may measure only round-off.
DETAILS = (
    *_plain("seconds_refine seconds_solve seconds_estimate seconds_mark round_off bound"),
    Column("format", form="d"),
)
# The built-in measures add these.
OF_MEASURES = (
    Column("nonzeros", "nonzeros", form="d", log=True),
    Column("condition", "condition number", log=True),
    Column("C_up_sharp", "sharp C_up", r"sharp $C_\mathrm{up}$"),
    Column("Lambda0_sharp", "sharp Λ₀", r"sharp $\Lambda_0$"),
)
# Look-ahead adds this: what it expected of the value that `tolerance` is about.
PREDICTED_BOUND = Column("predicted_bound", "predicted bound", form=".2e", log=True)
# A study adds these to each iteration.
OF_STUDY = (
    Column("time", "wall time in s", form=".2f", log=True),
    Column("total_steps", "solver steps in all", form="d", log=True),
    Column("one_minus_alpha", "1 − α", r"$1-\alpha$", ".2g", log=True),
)
# `verify` measures these on each iterate, and gives the worst value of the run with its twins.
MEASURED = (
    Column("C_up", "C_up", r"$C_\mathrm{up}$"),
    Column("C_up_H1"),
    Column("C_lb", "C_lb", r"$C_\mathrm{lb}$", ".1f"),
    Column("C_eff"),
    Column("C_drel", "C_drel", r"$C_\mathrm{drel}$"),
    Column("lambda", "λ seen", r"$\lambda$ seen", ".3f"),
    Column("Lambda0", "Λ₀", r"$\Lambda_0$"),
    Column("Lambda0_observed", "Λ₀ seen", r"$\Lambda_0$ seen"),
    Column("alpha_observed", "worst α", r"$\alpha$, worst step", ".6f"),
    Column("pythagoras_defect", "Pythagoras", form=".1e", log=True),
    Column("complexity", "complexity", form=".1f"),
    *_plain("support_ratio quadrature_defect algebraic_ratio"),
)
# These are the worst values of a column of the history, and have twins too.
EXTREMES = (
    Column("contraction_max", empty=_NO_NORM),
    Column("efficiency_min", "least efficiency", empty=_NO_NORM),
    Column("efficiency_max", "largest efficiency", empty=_NO_NORM),
)
# These say which run a row belongs to. iterations.csv repeats them on each row of a run.
OF_CASE = (
    *_plain("study grid run problem marking estimator_name admissibility basis", TEXT),
    Column("dim", "d", "$d$"),
    Column("degree", "p", "$p$"),
    Column("m", "m", "$m$"),
    Column("theta", "θ", r"$\theta$"),
    *_plain("regularity first_elements split quadrature solver_tolerance lookahead"),
    *_plain("solver_name refinement_name norm_name", TEXT),
)
# Contraction factors are so near 1 that they are compared as 1 - α. For each column that holds
# this difference: the constant α, and the words for it.
ONE_MINUS = {
    "one_minus_alpha_theorem": ("alpha_theorem", "theorem"),
    "one_minus_alpha_worst": ("alpha_observed", "worst step"),
    "one_minus_alpha_worst_late": ("alpha_observed_late", "worst step late"),
    "one_minus_alpha_worst_last": ("alpha_observed_last", "worst step last"),
    "one_minus_alpha_with_new_dofs": ("alpha_with_new_dofs", "worst step with new unknowns"),
    "one_minus_alpha_mean": ("alpha_mean", "mean step"),
    "one_minus_alpha_best": ("best_alpha", "best weight"),
    "one_minus_alpha_sharp": ("alpha_sharp", "all data"),
}
# The remaining columns of summary.csv, which have one value for a whole run.
OF_RUN = (
    *_plain("stop_reason error_source outcome failed not_covered same_history_as empty", TEXT),
    Column("iterations", "iterations", form="d"),
    Column("rate", "rate", form=".2f", empty=_NO_RATE),
    Column("rate_of", form=TEXT),
    *_plain("rate_range_short rate_changing rate_early rate_late", empty=_NO_RATE),
    Column("estimator_rate", "rate of the estimator", form=".2f", empty=_NO_RATE),
    Column(
        "optimal_rate",
        "optimal rate",
        form=".2f",
        empty="your own `norm` may have another one",
    ),
    Column(
        "attainable_rate",
        "attainable rate",
        form=".2f",
        empty="it is not known; a problem can state it under `attainable_rate`",
    ),
    *_plain("contraction_mean quasi_error_gamma", empty=_NO_NORM),
    Column("theta_opt", "θ_opt", r"$\theta_\mathrm{opt}$", ".2f"),
    Column("lambda_theorem", "λ", r"$\lambda$", ".3f"),
    Column("gamma", "theorem's γ", r"$\gamma$", ".1e", log=True),
    Column("best_gamma", "best γ", r"best $\gamma$", ".1e", log=True),
    Column("gamma_sharp", "γ, all data", r"$\gamma$, all data", ".1e", log=True),
    Column("alpha_theorem", "theorem's α", r"$\alpha$, theorem", ".6f"),
    *_plain("stalled M alpha_mean alpha_with_new_dofs alpha_fitted alpha_sharp best_alpha"),
    *_plain("beats_theorem_worst beats_theorem_mean"),
    *(
        Column(name, f"1 − α, {words}", rf"$1-\alpha$, {words}", ".2g", log=True)
        for name, (_, words) in ONE_MINUS.items()
    ),
)

_GROUPS = HISTORY, COMPUTED, DETAILS, OF_MEASURES, OF_STUDY, MEASURED, EXTREMES, OF_CASE, OF_RUN
COLUMNS = {column.name: column for group in (*_GROUPS, [PREDICTED_BOUND]) for column in group}

"""The columns that a figure or a table can show, each with its heading and its format.

They are those of a run's history and of summary.csv. A study file is checked against these names
before anything is solved.
"""

from typing import NamedTuple

from thbcore.runs.storage.layout import COMPUTED, DETAILS, HISTORY
from thbcore.runs.verification.extremes import TWINS, without_twin_ending


class Column(NamedTuple):
    """How a column is shown."""

    words: str  # its heading as plain text
    tex: str  # and with mathematics, for LaTeX and matplotlib
    form: str = ""  # the format of its numbers; if empty, that follows from their range
    log: bool = False  # whether its axis is logarithmic


_ALPHA = r"$1-\alpha$"
_KNOWN = {
    "iteration": Column("iteration", "$k$", "d"),
    "iterations": Column("iterations", "iterations", "d"),
    "levels": Column("levels", "levels", "d"),
    "elements": Column("elements", "elements", "d", log=True),
    "functions": Column("functions", "functions", "d", log=True),
    "dofs": Column("unknowns", "$N$", "d", log=True),
    "marked": Column("marked", "marked", "d", log=True),
    "work": Column("work", "work", "d", log=True),
    "solver_steps": Column("solver steps", "solver steps", "d"),
    "total_steps": Column("solver steps in all", "solver steps in all", "d", log=True),
    "seconds": Column("seconds", "seconds", ".2f", log=True),
    "time": Column("wall time in s", "wall time in s", ".2f", log=True),
    "energy": Column("energy", "energy", ".8g"),
    "error": Column("error", "error", ".2e", log=True),
    "error_l2": Column("L² error", "$L^2$ error", ".2e", log=True),
    "estimator": Column("estimator", "estimator", ".2e", log=True),
    "dirichlet_term": Column("Dirichlet term", "Dirichlet term", ".2e", log=True),
    "quasi_error": Column("quasi-error", "quasi-error", ".2e", log=True),
    "contraction": Column("contraction", "contraction", ".4f"),
    "efficiency": Column("efficiency index", "efficiency index", ".2f", log=True),
    "efficiency_min": Column("least efficiency", "least efficiency"),
    "efficiency_max": Column("largest efficiency", "largest efficiency"),
    "eoc": Column("eoc", "eoc", ".2f"),
    "rate": Column("rate", "rate", ".2f"),
    "estimator_rate": Column("rate of the estimator", "rate of the estimator", ".2f"),
    "attainable_rate": Column("attainable rate", "attainable rate", ".2f"),
    "optimal_rate": Column("p/d", "$p/d$", ".2f"),
    "one_minus_alpha": Column("1 − α", _ALPHA, ".2g", log=True),
    **{
        f"one_minus_alpha_{name}": Column(f"1 − α, {words}", f"{_ALPHA}, {words}", ".2g", log=True)
        for name, words in {
            "theorem": "theorem",
            "worst": "worst step",
            "with_new_dofs": "worst step with new unknowns",
            "mean": "mean step",
            "best": "best weight",
            "sharp": "all data",
        }.items()
    },
    "alpha_theorem": Column("theorem's α", r"$\alpha$, theorem", ".6f"),
    "alpha_observed": Column("worst α", r"$\alpha$, worst step", ".6f"),
    "gamma": Column("theorem's γ", r"$\gamma$", ".1e", log=True),
    "best_gamma": Column("best γ", r"best $\gamma$", ".1e", log=True),
    "gamma_sharp": Column("γ, all data", r"$\gamma$, all data", ".1e", log=True),
    "C_up": Column("C_up", r"$C_\mathrm{up}$"),
    "C_up_sharp": Column("sharp C_up", r"sharp $C_\mathrm{up}$"),
    "C_lb": Column("C_lb", r"$C_\mathrm{lb}$", ".1f"),
    "C_drel": Column("C_drel", r"$C_\mathrm{drel}$"),
    "theta_opt": Column("θ_opt", r"$\theta_\mathrm{opt}$", ".2f"),
    "lambda": Column("λ seen", r"$\lambda$ seen", ".3f"),
    "lambda_theorem": Column("λ", r"$\lambda$", ".3f"),
    "Lambda0_observed": Column("Λ₀ seen", r"$\Lambda_0$ seen"),
    "Lambda0": Column("Λ₀", r"$\Lambda_0$"),
    "Lambda0_sharp": Column("sharp Λ₀", r"sharp $\Lambda_0$"),
    "pythagoras_defect": Column("Pythagoras", "Pythagoras", ".1e", log=True),
    "complexity": Column("complexity", "complexity", ".1f"),
    "goal": Column("goal", "goal", ".10g"),
    "goal_error": Column("error of the goal", "error of the goal", ".2e", log=True),
    "dual_estimator": Column("dual estimator", "dual estimator", ".2e", log=True),
    "goal_bound": Column("bound εζ", r"bound $\varepsilon\zeta$", ".2e", log=True),
    "goal_rate": Column("rate of εζ", r"rate of $\varepsilon\zeta$", ".2f"),
    "C_goal": Column("C_goal", r"$C_\mathrm{goal}$", ".1e", log=True),
    "q_goal": Column("mean factor of εζ", r"mean factor of $\varepsilon\zeta$", ".2f"),
    "nonzeros": Column("nonzeros", "nonzeros", "d", log=True),
    "condition": Column("condition number", "condition number", log=True),
}
# These keys of a case are shown by a symbol.
SYMBOLS = {
    "degree": Column("p", "$p$"),
    "m": Column("m", "$m$"),
    "theta": Column("θ", r"$\theta$"),
    "dim": Column("d", "$d$"),
    "mark_by": Column("indicators", "indicators"),
    "grid.gamma": Column("γ", r"$\gamma$"),
}
KEY_PREFIX = "grid."  # the summary has a column with this prefix for each key of the grid

# `verify` measures these on each iterate, and gives the worst value of the run with its twins.
MEASURED = (
    "C_up C_up_H1 C_lb C_eff C_drel lambda Lambda0 Lambda0_observed alpha_observed "
    "pythagoras_defect complexity support_ratio quadrature_defect algebraic_ratio"
).split()
PER_ITERATION = (*HISTORY, *COMPUTED, *DETAILS, "time", "total_steps", "one_minus_alpha", *MEASURED)
_WITH_TWINS = (
    *MEASURED,
    "C_up_sharp",
    "Lambda0_sharp",
    "contraction_max",
    "efficiency_min",
    "efficiency_max",
)
# iterations.csv repeats these on each row of a run.
OF_CASE = (
    "study grid run problem dim degree m theta marking estimator_name regularity first_elements "
    "split admissibility basis quadrature solver_tolerance solver_name refinement_name"
).split()
TEXTS = (
    "study run problem marking estimator_name admissibility basis solver_name refinement_name grid "
    "stop_reason error_source rate_of outcome failed not_covered same_history_as empty"
).split()
PER_RUN = (
    *TEXTS,
    *(
        "dim degree m theta regularity first_elements split quadrature solver_tolerance iterations "
        "levels dofs work total_steps seconds error estimator rate rate_range_short rate_changing "
        "stalled rate_early rate_late estimator_rate optimal_rate attainable_rate contraction_mean "
        "quasi_error_gamma theta_opt lambda_theorem gamma best_gamma gamma_sharp M alpha_theorem "
        "alpha_mean alpha_with_new_dofs alpha_fitted alpha_sharp best_alpha beats_theorem_worst "
        "beats_theorem_mean one_minus_alpha_worst_late one_minus_alpha_worst_last"
    ).split(),
    *(name for name in _KNOWN if name.startswith("one_minus_alpha_")),
    *(name + ending for name in _WITH_TWINS for ending in ("", *TWINS)),
)
OF_GOALS = ("goal_rate", "C_goal", "q_goal")  # only runs with a goal have these too


def column(name: str) -> Column:
    """How a column is shown. One without an entry has its name as its heading, and no `tex`."""
    if known := _KNOWN.get(name) or SYMBOLS.get(name) or SYMBOLS.get(name.removeprefix(KEY_PREFIX)):
        return known
    if (number := name.removeprefix("eigenvalue_")).isdecimal():
        return Column(f"eigenvalue {number}", rf"$\Lambda_{{{number}}}$", ".10g")
    if (base := without_twin_ending(name)) != name and base in _KNOWN:
        words, tex, form, log = _KNOWN[base]
        ending = name.removeprefix(base).replace("_dofs", " at N").replace("_", " ")
        if name.endswith("_dofs"):
            form, log = "d", True
        return Column(words + ending, tex + ending.replace("N", "$N$"), form, log)
    return Column(name.split(".")[-1].removesuffix("_name").replace("_", " "), "")

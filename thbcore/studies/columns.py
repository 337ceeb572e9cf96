"""The columns that a figure or a table of a study can show, by their names.

They are those of adaptivity/columns.py, those of the tasks, and the keys of a study's grid. A study
file is checked against these names before anything is solved.
"""

from thbcore.adaptivity import columns
from thbcore.adaptivity.audit.findings import TWINS, without_twin_ending
from thbcore.adaptivity.columns import COLUMNS, TEXT, Column, names_of
from thbcore.tasks import TASKS

KEY_PREFIX = "grid."  # the summary has a column with this prefix for each key of the grid
# These keys of a case are shown by a symbol.
SYMBOLS = {
    **{name: COLUMNS[name] for name in ("degree", "m", "theta", "dim")},
    "mark_by": Column("mark_by", "indicators", "indicators"),
    "grid.gamma": Column("grid.gamma", "γ", r"$\gamma$"),
}

MEASURED, OF_CASE = names_of(columns.MEASURED), names_of(columns.OF_CASE)
TEXTS = tuple(name for name, one in COLUMNS.items() if one.form == TEXT)
PER_ITERATION = (
    *names_of(columns.HISTORY, columns.COMPUTED, columns.DETAILS, columns.OF_STUDY),
    *MEASURED,
)
_WITH_TWINS = (*MEASURED, "C_up_sharp", "Lambda0_sharp", *names_of(columns.EXTREMES))
PER_RUN = (
    *OF_CASE,
    *"levels dofs work total_steps seconds error estimator".split(),  # the last values, or the sums
    *names_of(columns.OF_RUN),
    *(name + ending for name in _WITH_TWINS for ending in ("", *TWINS)),
)


def _listed(name: str) -> Column:
    """The entry of a column, or an entry with nothing but its name."""
    of_tasks = (task.column(name) for task in TASKS)
    known = COLUMNS.get(name) or SYMBOLS.get(name) or SYMBOLS.get(name.removeprefix(KEY_PREFIX))
    return known or next(filter(None, of_tasks), Column(name))


def column(name: str) -> Column:
    """How a column is shown. One without a heading has its name as that, and no `tex`."""
    if (own := _listed(name)).words:
        return own._replace(name=name, tex=own.tex or own.words)
    base = _listed(without_twin_ending(name))
    if not base.words or base.name in SYMBOLS:
        words = name.split(".")[-1].removesuffix("_name").replace("_", " ")
        return Column(name, words, empty=own.empty or base.empty)
    ending = name.removeprefix(base.name).replace("_dofs", " at N").replace("_", " ")
    tex = (base.tex or base.words) + ending.replace("N", "$N$")
    twin = base._replace(name=name, words=base.words + ending, tex=tex, rate="")
    return twin._replace(form="d", log=True) if name.endswith("_dofs") else twin

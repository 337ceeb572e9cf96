"""How the pictures and the report show eigenvalues and their eigenfunctions."""

from collections.abc import Callable
from typing import Any

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.columns import Row, names_of
from thbcore.adaptivity.report import Chart, Report
from thbcore.tasks.eigenvalues.task import EigenvalueTask

_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _with_squares(result: Any) -> Any:
    """The iterations of a run, with Σ (Λ - λ) and ε², under the names that the data file has."""
    rows = result.by_iteration
    return rows.assign(squared_error=rows.error**2, squared_estimator=rows.estimator**2)


class EigenvalueReport(Report):
    """Each eigenfunction is drawn, and the error is that of the eigenvalues."""

    task: EigenvalueTask
    curves = {
        "error": r"error $(\Sigma(\Lambda - \lambda))^{1/2}$",
        "estimator": Report.curves["estimator"],
    }
    formulas = {
        "eigenvalues_fall": r"\Lambda(\mathcal{T}_{k+1}) \le \Lambda(\mathcal{T}_k)",
        "eigenvalues_above": r"\lambda \le \Lambda(\mathcal{T}_k)",
    }
    terms = {
        "eigenvalues Λ₁, Λ₂, …": "The computed values of the exact eigenvalues λ, counted from the "
        "smallest."
    }
    held = "For eigenvalues, the statement on their convergence takes the place of that theorem."
    notes = ("The column “error” is the root of Σ (Λ − λ), so it has half the slowest one’s rate.",)

    @property
    def figures(self) -> dict[str, Chart]:
        caption = (
            "The sum of the errors of the eigenvalues, and the squared estimator. They converge at "
            "twice the rate of the eigenfunctions."
        )
        labels = {
            "squared_error": r"error $\Sigma (\Lambda - \lambda)$",
            "squared_estimator": r"estimator $\varepsilon^2$",
        }
        keys = {"y": list(labels), "labels": labels, "ylabel": "error of the eigenvalues"}
        charts = {"eigenvalues": Chart(caption, keys | {"slopes": "2*attainable"}, _with_squares)}
        if (each := names_of(self.task.computed_columns)[:4])[1:]:
            keys = {"y": each, "ylabel": "error"}
            charts["eigenvalue_errors"] = Chart("The error of each eigenvalue, up to four.", keys)
        return charts

    def table(self, columns: list[str]) -> list[str]:
        numbers = sorted(int(name.split("_")[1]) for name in columns)
        forms = "eigenvalue_{}", "eigenvalue_error_{}", "rate(eigenvalue_error_{})"
        return ["dofs", *(form.format(k) for k in numbers for form in forms), "error"]

    @property
    def symbols(self) -> dict[str, str]:
        return {f"eigenvalue_{k}": f"Λ{k}".translate(_LOWERED) for k in self.task.eigenvalues}

    @property
    def right_side(self) -> str:
        return "λ ρ u" if self.task.density else "λ u"

    def data(self, problem: ProblemData, place: Callable[[Any], str]) -> list[tuple[str, Any]]:
        numbers, exact = self.task.eigenvalues, self.task.exact_eigenvalues or ()
        pairs = [(f"eigenvalue {k}", text) for k, text in zip(numbers, exact, strict=False)]
        pairs = pairs or [("number of the eigenvalue", ", ".join(map(str, numbers)))]
        return [("ρ", self.task.density), *pairs] if self.task.density else pairs

    def functions(self, row: Row) -> dict[str, tuple[str, str]]:
        symbols = {k: f"$U_{{{k}}}$" for k in self.task.eigenvalues}
        return {
            f"eigenfunction_{k}": (sign, rf"{sign}, with $\Lambda$ = {row[f'eigenvalue_{k}']:.8g}")
            for k, sign in symbols.items()
        }

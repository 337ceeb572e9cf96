"""What `verify` leaves out for a user's `solver`. The source problem has the checks of any task."""

from thbcore.adaptivity.audit.checks import Checks
from thbcore.adaptivity.cases.case import Case


class OwnSolverChecks(Checks):
    """The checks of an iterate whose equation is not known."""

    @staticmethod
    def unmet_hypotheses(case: Case) -> dict[str, str]:
        return {"equation": "the built-in solver, since no code of yours is run"}

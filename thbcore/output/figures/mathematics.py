"""Users' labels, in which simple mathematics may stand between dollar signs.

Such a label goes to matplotlib, to LaTeX and to the page. Only the commands listed here count as
mathematics, since LaTeX would run any other. Anything else is shown as the text that it is.
"""

import re
from functools import lru_cache

from matplotlib.mathtext import MathTextParser

_COMMANDS = set(
    "alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta kappa lambda mu nu xi pi "
    "rho sigma tau phi varphi chi psi omega Gamma Delta Theta Lambda Pi Sigma Phi Psi Omega "
    "nabla partial sum int sqrt frac cdot times pm leq geq approx sim to log ln max min Vert vert "
    "ell infty mathrm mathbf mathit mathcal hat bar tilde widehat langle rangle star".split()
)
_FORMULA = re.compile(r"(?:\\[A-Za-z]+|\\[|,#]|[A-Za-z0-9 .,:;()\[\]{}|/*+=_^'-])+")


@lru_cache(maxsize=256)
def _is_formula(text: str) -> bool:
    """Whether a text is mathematics that both matplotlib and LaTeX can set."""
    if not _FORMULA.fullmatch(text) or not set(re.findall(r"\\([A-Za-z]+)", text)) <= _COMMANDS:
        return False
    try:
        MathTextParser("path").parse(f"${text}$")
    except (ValueError, RecursionError):
        return False
    return bool(text.strip()) and "^^" not in text


def parts_of(label: str) -> list[tuple[str, bool]]:
    """A label in parts, each with whether it is a formula. A formula has no dollar signs."""
    parts = label.split("$")
    if len(parts) % 2 == 0 or not all(map(_is_formula, parts[1::2])):
        return [(label, False)]
    return [(part, n % 2 == 1) for n, part in enumerate(parts) if part]

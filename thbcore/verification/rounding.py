"""How far a value that a user has stated as exact may be from the truth, by its digits."""

import re

FEW_DIGITS = "more digits of the exact value, since the iterates have passed its last one"


def rounding_of(text: str) -> float:
    """Half a unit in the last place of a decimal fraction; 0 for any other expression."""
    match = re.fullmatch(r"[-+]?\d*\.(\d*[1-9])0*(?:[eE]([-+]?\d+))?|[-+]?\d+[eE](-\d+)", text)
    if not match:
        return 0.0
    decimals, exponent = match[1] or "", match[2] or match[3] or "0"
    return 0.5 * 10.0 ** min(int(exponent) - len(decimals), 300)

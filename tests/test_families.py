"""One problem in several spellings and placements. `make test-families` tries many more."""

import families
import pytest


@pytest.mark.parametrize("seed", range(len(families.KINDS)))
def test_a_family_has_one_history_and_one_set_of_warnings(seed):
    gap, notes, _ = families.examine(seed)
    assert gap <= families.AGREEMENT
    assert len({frozenset(own - {families.OUT_OF_DIGITS}) for own in notes}) == 1

"""A quick share of the comparison with SciPy; `differential.py` runs as many seeds as wanted."""

import pytest
from differential import case, misses

#: Rows in different units, panels that lose digits, and huge entries that look like singularity.
HARD = [1, 18, 38, 192, 208, 234, 248, 355, 424, 437, 454]


@pytest.mark.parametrize("seed", HARD)
def test_hard_systems_take_about_scipys_steps(seed):
    assert misses(case(seed)) == []


def test_a_system_at_the_limit_of_single_precision_mostly_does():
    """Rounding decides which sketches need further cycles: up to one in six, by the processor."""
    found = [misses(case(158), rng) for rng in range(15)]
    assert found.count([]) > len(found) / 2, found


@pytest.mark.parametrize("first", range(1000, 1120, 40))
def test_small_systems_of_every_family_take_about_scipys_steps(first):
    cases = [each for each in map(case, range(first, first + 40)) if each.B.size <= 200]
    found = {each.name: misses(each) for each in cases}
    assert sum(missed is not None for missed in found.values()) >= len(cases) / 2
    assert not {name: missed for name, missed in found.items() if missed}

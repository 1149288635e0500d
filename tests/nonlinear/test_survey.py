"""A sample of the survey that `python -m benchmarks surveys/varying` runs at length."""

import pytest
from varying_draws import attempt


@pytest.mark.slow
@pytest.mark.parametrize("number", range(5))
def test_a_random_problem_meets_its_tolerance_in_silence(number):
    outcome = attempt((0, number))
    assert not outcome.said and not outcome.silently_wrong, outcome

"""A sample of the random problems whose brackets must agree."""

import pytest
from random_problems import check


@pytest.mark.parametrize("seed", range(16))
def test_brackets_of_one_goal_share_a_point(seed):
    assert check(seed) < 1  # and they close

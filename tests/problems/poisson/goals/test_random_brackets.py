"""A sample of the random problems whose brackets must agree."""

import pytest
from random_problems import check, check_inside


@pytest.mark.parametrize("seed", range(16))
def test_brackets_of_one_goal_share_a_point(seed):
    assert check(seed) < 1  # and they close


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 7, 9, 13])
def test_so_do_those_of_points_balls_and_sections(seed):
    assert check_inside(seed) < 1

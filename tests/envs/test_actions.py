"""Actions of any space, against Gymnasium's own test of membership."""

import numpy as np
import pytest
from gymnasium import spaces

from evo_jax.envs.actions import IllegalAction, checker, draw, inner_float32, legal

SPACES = [
    spaces.Box(0.1, 0.3, (2, 1), float),
    spaces.Box(-np.inf, 5, ()),
    spaces.Box(3, 9, (2,), np.int16),
    spaces.Discrete(4, start=-2),
    spaces.MultiDiscrete([2, 5], start=[1, 0]),
    spaces.MultiBinary(3),
    spaces.Dict(a=spaces.Discrete(2), b=spaces.Tuple([spaces.Box(0, 1), spaces.Text(3)])),
    spaces.Sequence(spaces.Discrete(2)),
    spaces.Box(0, np.inf, (1,)),
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_drawn_actions_are_members_and_members_are_legal(space):
    rng = np.random.default_rng(0)
    space.seed(0)
    for push in (-1.0, 0.0, 1.0) * 10:
        assert space.contains(draw(space, rng, push=push))
        assert space.contains(legal(space, space.sample()))
        assert space.contains(checker(space)(space.sample(), None))
    for wrong in (None, "four", [np.nan], np.zeros(7) + 11, np.array([np.inf]), np.array([np.nan])):
        with pytest.raises(IllegalAction):
            checker(space)(wrong, None)


@pytest.mark.parametrize(
    ("space", "action"),
    [(SPACES[0], [[0.1], [0.31]]), (SPACES[2], [3, 4.5]), (SPACES[3], 2), (SPACES[4], [0, 0])],
)
def test_an_action_outside_its_space_is_illegal(space, action):
    with pytest.raises(IllegalAction, match="illegal action"):
        legal(space, action)


def test_rounding_beyond_a_bound_is_clipped():
    assert SPACES[0].contains(legal(SPACES[0], np.float32([[0.1], [0.3]])))
    low, high = inner_float32([0.7, -1.0], [1.1, 1.0])
    assert 0.7 <= float(low[0]) < 0.7000001 and 1.0999998 < float(high[0]) <= 1.1
    assert (low[1], high[1]) == (-1, 1)


def test_masks_are_honoured_for_each_entry():
    space, mask = SPACES[4], [0, 1, 0, 0, 0, 1, 0]
    assert draw(space, np.random.default_rng(0), mask).tolist() == [2, 3]
    with pytest.raises(IllegalAction, match="forbids"):
        checker(space)([2, 2], mask)

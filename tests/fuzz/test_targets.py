import random

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_few_trials_raise_no_foreign_error(name):
    for seed in range(15):
        TARGETS[name](random.Random(seed))

"""The checks of `make claims` pass what is true, and fail what is not."""

import numpy as np
import pytest
from sampling import assert_mean, assert_share

DRAWS = {
    "a mean": (assert_mean, lambda rng: rng.normal(0.9, 0.05, 100)),
    "events": (assert_share, lambda rng: rng.random(1000) < 0.9),
    "shares": (assert_share, lambda rng: rng.binomial(40, 0.9, 100) / 40),
}


def failures(check, draw, figure):
    count = 0
    for seed in range(200):
        try:
            check("", draw(np.random.default_rng(seed)), figure, figure)
        except AssertionError:
            count += 1
    return count


@pytest.mark.parametrize(("check", "draw"), DRAWS.values(), ids=DRAWS)
def test_a_true_figure_passes_and_a_false_one_fails(check, draw):
    assert failures(check, draw, 0.9) <= 2
    assert failures(check, draw, 0.82) == 200
    assert failures(check, draw, 0.96) == 200


@pytest.mark.parametrize("wild", [1e3, np.nan])
def test_a_wild_run_cannot_widen_its_own_bound(wild):
    runs = np.random.default_rng(0).normal(size=100)
    assert_mean("", runs, most=0)
    runs[:2] = wild
    with pytest.raises(AssertionError, match="The claim is"):
        assert_mean("", runs, most=0)

import math

import numpy as np
import pytest
from scipy import stats

from mpcbench.reports._analysis.estimates import Timing, ratio


def test_the_interval_over_seeds_is_that_of_a_paired_t_test():
    slow, fast = [10.0, 14.0, 9.0, 30.0], [1.0, 1.5, 1.1, 2.6]
    found = ratio(*(Timing({seed: [t] for seed, t in enumerate(side)}) for side in (slow, fast)))
    expected = stats.ttest_rel(np.log(slow), np.log(fast)).confidence_interval(0.95)
    assert (found.low, found.high) == pytest.approx(np.exp(expected))
    assert found.value == pytest.approx(stats.gmean(slow) / stats.gmean(fast))


def test_a_solver_with_fewer_seeds_is_compared_on_those_seeds_only():
    fast = Timing({0: [1.0] * 3, 1: [100.0] * 3, 2: [100.0] * 3})
    found = ratio(Timing({0: [4.9, 5.0, 5.1]}), fast)
    assert (found.value, found.seeds) == (pytest.approx(5.0), 1)
    assert found.low < 5.0 < found.high


@pytest.mark.parametrize(("seeds", "rounds"), [(1, 3), (1, 10), (2, 1), (2, 5), (5, 3)])
def test_intervals_cover_the_true_ratio(seeds, rounds):
    random = np.random.default_rng(0)

    def timing(scale):
        return Timing({s: list(scale * random.lognormal(0, 0.1, rounds)) for s in range(seeds)})

    found = [ratio(timing(3.0), timing(1.0)) for _ in range(300)]
    assert np.mean([r.low <= 3.0 <= r.high for r in found]) > 0.92


def test_there_is_no_ratio_without_an_interval():
    assert ratio(Timing({0: [2.0]}), Timing({0: [1.0, 1.1, 1.2]})) is None
    assert ratio(Timing({0: [2.0, 2.1]}), Timing({1: [1.0, 1.1]})) is None


def test_equal_rounds_give_an_interval_of_no_width():
    found = ratio(Timing({0: [2.0, 2.0]}), Timing({0: [1.0, 1.0]}))
    assert (found.low, found.high) == pytest.approx((2.0, 2.0))


def test_a_time_is_the_geometric_mean_of_the_seeds_medians():
    assert Timing({0: [1.0, 2.0, 50.0], 1: [3.0]}).seconds == pytest.approx(math.sqrt(6))


@pytest.mark.parametrize(
    ("rounds", "noisy"),
    [([1.0, 1.01, 1.02, 1.0, 9.0], False), ([1.0, 1.3, 1.6], True), ([1.0], True)],
)
def test_scatter_is_noise_but_one_outlier_is_not(rounds, noisy):
    assert Timing({0: rounds}).noisy is noisy

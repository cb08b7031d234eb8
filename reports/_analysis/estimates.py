"""Times over seeds and rounds, and their ratios with confidence intervals."""

import math
import statistics
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from scipy.special import stdtrit

CONFIDENCE = 0.95
NOISY_SPREAD = 0.10  # the rounds' interquartile range, as a share of their median
ENOUGH = 3  # seeds or rounds to judge a spread by


@dataclass(frozen=True)
class Timing:
    """The timed rounds of one pass, by seed. It is false if there are none."""

    rounds: Mapping[int, Sequence[float]]

    def __bool__(self) -> bool:
        return bool(self.rounds)

    @cached_property
    def log_medians(self) -> dict[int, float]:
        return {seed: math.log(statistics.median(times)) for seed, times in self.rounds.items()}

    @property
    def seconds(self) -> float:
        """The geometric mean over seeds of the median round."""
        return math.exp(statistics.fmean(self.log_medians.values()))

    @cached_property
    def noisy(self) -> bool:
        if sum(map(len, self.rounds.values())) < ENOUGH:
            return True
        spreads = [_spread(times) for times in self.rounds.values() if len(times) > 1]
        return bool(spreads) and statistics.median(spreads) > NOISY_SPREAD

    def on(self, seeds: Collection[int]) -> "Timing":
        return Timing({seed: times for seed, times in self.rounds.items() if seed in seeds})


@dataclass(frozen=True)
class Ratio:
    value: float
    low: float
    high: float
    seeds: int
    noisy: bool

    @property
    def tie(self) -> bool:
        return self.low <= 1 <= self.high


def log_ratios(numerator: Timing, denominator: Timing) -> dict[int, float]:
    """By seed. Seeds differ in difficulty, so only those that both sides ran are compared."""
    below = denominator.log_medians
    return {seed: log - below[seed] for seed, log in numerator.log_medians.items() if seed in below}


def ratio(numerator: Timing, denominator: Timing) -> Ratio | None:
    """The ratio on the common seeds, or None if the data cannot give it an interval."""
    logs = log_ratios(numerator, denominator)
    sides = numerator.on(logs), denominator.on(logs)
    samples = [times for side in sides for times in side.rounds.values()]
    count = len(logs)
    variance = statistics.variance(logs.values()) / count if count > 1 else 0.0
    freedom = count - 1.0
    if 0 < count < ENOUGH and all(len(times) > 1 for times in samples):
        # Too few seeds to show their own scatter: add up the rounds' noise (Welch).
        parts = [(_variance_of_log_median(times) / count**2, len(times) - 1) for times in samples]
        noise = sum(part for part, _ in parts)
        weight = sum(part**2 / degrees for part, degrees in parts)
        variance, freedom = max(variance, noise), noise**2 / weight if weight else 1.0
    elif count < 2:
        return None
    centre = statistics.fmean(logs.values())
    margin = min(float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * math.sqrt(variance), 100.0)
    low, value, high = (math.exp(centre + sign * margin) for sign in (-1, 0, 1))
    return Ratio(value, low, high, count, noisy=any(side.noisy for side in sides))


def _spread(times: Sequence[float]) -> float:
    lower, median, upper = statistics.quantiles(times, n=4, method="inclusive")
    return (upper - lower) / median


def _variance_of_log_median(times: Sequence[float]) -> float:
    # A normal sample's median has π/2 times the variance of its mean.
    return math.pi / 2 * statistics.variance([math.log(time) for time in times]) / len(times)

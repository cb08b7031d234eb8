"""The limits on a problem's sizes, checked before anything is allocated."""

from collections.abc import Mapping
from numbers import Integral


class ProblemError(ValueError):
    """A problem's name, size, file or definition is wrong."""


SIZE_LIMITS = {
    "state_dim": 256,
    "control_dim": 256,
    "horizon": 10_000,
    "batch": 65_536,
    "episode_length": 10_000,
}
SIZE_NAMES = tuple(SIZE_LIMITS)
# Sizes that are each allowed can still be too much together.
MAX_NUMBERS = 2**29


def check_sizes(problem: str, sizes: Mapping[str, int]) -> None:
    for name, size in sizes.items():
        if name not in SIZE_LIMITS:
            raise ProblemError(f"{name!r} is not a size; the sizes are {', '.join(SIZE_NAMES)}")
        limit = SIZE_LIMITS[name]
        if isinstance(size, bool) or not isinstance(size, Integral) or not 1 <= size <= limit:
            raise ProblemError(
                f"{problem}: {name} must be a whole number from 1 to {limit:,}, not {size!r}"
            )
    width = int(sizes["state_dim"]) + int(sizes["control_dim"])
    stages = int(sizes["batch"]) * int(sizes["horizon"])
    for what, numbers in (
        ("batch × horizon × (state_dim + control_dim)²", stages * width**2),
        (
            "batch × horizon × (state_dim + control_dim) × episode_length",
            stages * width * int(sizes["episode_length"]),
        ),
    ):
        if numbers > MAX_NUMBERS:
            raise ProblemError(
                f"{problem}: {what} is {numbers:,}, over the limit of {MAX_NUMBERS:,} numbers "
                "(4 GiB); lower one of them"
            )

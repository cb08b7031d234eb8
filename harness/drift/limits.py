"""Checks on the command line's numbers, made before anything is compiled or allocated."""

MAX_BATCH = 1024
MAX_EPISODES = 100_000
MAX_STEPS = 100_000
MAX_SEED = 2**63 - 1


def require_range(flag: str, value: int, lowest: int, highest: int) -> None:
    if not lowest <= value <= highest:
        raise ValueError(f"{flag} must be from {lowest} to {highest:,}, not {value}")

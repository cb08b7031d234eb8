"""Values that suite files and the command line share. A bad one is a ValueError."""

import difflib
import re
import unicodedata
from collections.abc import Collection
from typing import Any

MAX_SEEDS = 1000
MAX_SECONDS = 1e9
_LARGEST_SEED = 2**32 - 1
_MEMORY = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(?:i?b)?|(b))?", re.IGNORECASE)
_LEAST_MEMORY = 2**20


def choice(what: str, given: object, choices: Collection[str]) -> str:
    """The choice that `given` spells, in any letter case and with "-" for "_"."""
    spellings = {name.lower().replace("-", "_"): name for name in choices}
    spelled = unicodedata.normalize("NFKC", str(given)).strip().lower().replace("-", "_")
    if spelled in spellings:
        return spellings[spelled]
    nearest = spellings[difflib.get_close_matches(spelled, spellings, n=1, cutoff=0)[0]]
    raise ValueError(
        f"unknown {what} {given!r}; did you mean {nearest!r}? Choose from: {', '.join(choices)}"
    )


def seeds(given: Any) -> tuple[int, ...]:
    """A count, which stands for the seeds from 0, or a list of seeds."""
    if type(given) is int and 1 <= given <= MAX_SEEDS:
        return tuple(range(given))
    if not isinstance(given, list) or not 1 <= len(given) <= MAX_SEEDS:
        raise ValueError(f"seeds must be a count from 1 to {MAX_SEEDS:,}, not {given!r:.60}")
    for seed in given:
        if type(seed) is not int or not 0 <= seed <= _LARGEST_SEED:
            raise ValueError(f"a seed is a whole number from 0 to {_LARGEST_SEED:,}, not {seed!r}")
    return tuple(dict.fromkeys(given))


def seconds(what: str, given: Any) -> float:
    if type(given) not in (int, float) or not 1e-3 <= given <= MAX_SECONDS:
        raise ValueError(f"{what} must be from 0.001 to {MAX_SECONDS:g} seconds, not {given!r}")
    return float(given)


def memory(what: str, given: Any) -> int:
    """Bytes, from a size such as "4G" or "512 MiB". A bare number is in MiB, as in Slurm."""
    if match := _MEMORY.fullmatch(str(given).strip()[:40]):
        number, prefix, plain = match.groups()
        size = int(float(number) * 1024 ** "bkmgt".index((prefix or plain or "m").lower()))
        if size >= _LEAST_MEMORY:
            return size
    raise ValueError(f"{what} must be a size from 1M up, such as 512M or 4G, not {given!r}")


def shard(given: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", given)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise ValueError(f"--shard must be K/N with K from 1 to N, such as 2/8, not {given!r}")
    return int(match[1]), int(match[2])

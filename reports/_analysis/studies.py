"""Finding the scaling sweeps and warm-start studies among the cases."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .cases import Case, Entry

# The sizes that each sweep may change. The number of controls grows with the state.
AXES = {"batch": ("batch",), "horizon": ("horizon",), "state_dim": ("state_dim", "control_dim")}
SWEEP_POINTS = 3


@dataclass(frozen=True)
class Sweep:
    """Cases that differ in one size only, smallest first."""

    axis: str
    cases: tuple[Case, ...]

    def size(self, case: Case) -> int:
        return int(getattr(case.place.sizes, self.axis))

    @property
    def curves(self) -> dict[str, list[tuple[int, Entry]]]:
        """The points of each solver that was tried at several sizes."""
        points = defaultdict(list)
        for case in self.cases:
            for entry in case.attempted:
                points[entry.name].append((self.size(case), entry))
        return {name: points[name] for name in sorted(points) if len(points[name]) > 1}


def find_sweeps(cases: Iterable[Case]) -> list[Sweep]:
    lines: dict[tuple[Any, ...], dict[int, Case]] = defaultdict(dict)
    for case in cases:
        if (sizes := case.place.sizes) is None:
            continue
        for axis, moving in AXES.items():
            fixed = tuple(size for name, size in vars(sizes).items() if name not in moving)
            if size := getattr(sizes, axis):
                lines[axis, fixed, case.place._replace(sizes=None)].setdefault(size, case)
    sweeps = [
        Sweep(axis, tuple(line[size] for size in sorted(line)))
        for (axis, *_), line in lines.items()
        if len(line) >= SWEEP_POINTS
    ]
    return sorted(sweeps, key=lambda sweep: list(AXES).index(sweep.axis))


class WarmStart(NamedTuple):
    """One solver at one PCG tolerance, started cold and warm."""

    tolerance: float
    cold: Entry
    warm: list[Entry]


def find_warm_starts(case: Case) -> list[WarmStart]:
    groups = defaultdict(list)
    for entry in case.entries:
        tolerance = entry.setting("pcg_tolerance")
        if entry.variant and isinstance(tolerance, float):
            groups[entry.solver, -tolerance].append(entry)
    studies = []
    for (_, negated), entries in sorted(groups.items()):
        cold = [entry for entry in entries if entry.setting("warm_start") is False]
        warm = [entry for entry in entries if entry.setting("warm_start") is True]
        if cold and warm:
            studies.append(WarmStart(-negated, cold[0], warm))
    return studies

"""A whole result set, sorted into the parts that a report shows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ..results import Machine, Results, Sizes
from .cases import Case, group_cases
from .studies import WarmStart, find_sweeps, find_warm_starts

SIZE_NAMES = {
    "state_dim": "states",
    "control_dim": "controls",
    "horizon": "horizon",
    "batch": "batch",
    "episode_length": "episode",
}


class Survey:
    def __init__(self, results: Results) -> None:
        self.results = results
        self.machines: dict[str, Machine] = {r.machine.id: r.machine for r in results.runs.values()}
        everything = group_cases(results)
        tried = [case for case in everything if case.attempted]
        swept = self._only_in_sweeps(tried)
        usual = [case for case in tried if case not in swept]
        self.all_cases = [
            labelled(case, usual if case in usual else everything) for case in everything
        ]
        self.warm_starts: dict[Case, list[WarmStart]] = {}
        self.cases: list[Case] = []  # those that get tables of their own
        self.sweep_points: list[Case] = []  # those that appear only on scaling curves
        for plain, case in zip(everything, self.all_cases, strict=True):
            if studies := find_warm_starts(case):
                self.warm_starts[case] = studies
                studied = [entry for study in studies for entry in (study.cold, *study.warm)]
                case = replace(case, entries=tuple(e for e in case.entries if e not in studied))
            if case.attempted:
                (self.sweep_points if plain in swept else self.cases).append(case)
        self.sweeps = find_sweeps(self.cases + self.sweep_points)
        self.solvers = solvers_of(self.cases + self.sweep_points)

    def _only_in_sweeps(self, cases: list[Case]) -> set[Case]:
        """A case that some suite ran for its own sake is not just a point on a curve."""
        by_suite = defaultdict(list)
        for case in cases:
            runs = {row.run for entry in case.entries for row in entry.rows}
            for suite in {self.results.runs[run].suite for run in runs}:
                by_suite[suite].append(case)
        swept = set(cases)
        for members in by_suite.values():
            swept -= set(members) - {case for sweep in find_sweeps(members) for case in sweep.cases}
        return swept

    def converged_twin(self, case: Case) -> Case | None:
        """For a case of the paper's protocol, the same case solved to convergence."""
        place = case.place._replace(protocol="converged")
        return next((c for c in self.cases if c.place == place and c is not case), None)

    @property
    def primary(self) -> list[Case]:
        """Each problem once: converged if that was run."""
        return [case for case in self.cases if self.converged_twin(case) is None]

    @property
    def featured(self) -> list[Case]:
        """The cases shown unfolded. Sharing a factorisation or not get equal room."""
        primary = self.primary
        if len(primary) <= 4:
            return primary
        kinds: dict[tuple[bool, ...], Case] = {}
        for case in sorted(primary, key=lambda case: -len(case.attempted)):
            shared = any(entry.shares_factorisation for entry in case.entries)
            linear = case.place.problem.startswith("qp") and not case.constrained
            kinds.setdefault((shared, linear, case.constrained), case)
        return [case for case in primary if case in kinds.values()]


def solvers_of(cases: Sequence[Case]) -> list[str]:
    return sorted({entry.name for case in cases for entry in case.attempted})


def labelled(case: Case, among: Sequence[Case]) -> Case:
    """Name a case by its problem and by whatever else tells it from the others."""
    place = case.place
    sizes = [c.place.sizes for c in among if c.place.problem == place.problem and c.place.sizes]
    varying = [name for name in SIZE_NAMES if len({getattr(s, name) for s in sizes}) > 1]
    parts = [place.problem, describe_sizes(place.sizes, varying)]
    if place.device != "cpu" or any(other.place.device != "cpu" for other in among):
        parts.append(place.device.upper())
    if any(other.place.machine != place.machine for other in among):
        parts.append(f"machine {place.machine}")
    title = label = ", ".join(filter(None, parts))
    if place.protocol == "paper" and any(other.place.protocol != "paper" for other in among):
        label += ", paper protocol"
    return replace(case, title=title, label=label)


def describe_sizes(sizes: Sizes | None, names: Sequence[str] = tuple(SIZE_NAMES)) -> str:
    known = [(name, size) for name in names if (size := getattr(sizes, name, None)) is not None]
    return ", ".join(
        f"{size} {SIZE_NAMES[name].removesuffix('s' * (size == 1))}"
        if name.endswith("_dim")
        else f"{SIZE_NAMES[name]} {size}"
        for name, size in known
    )

"""From a suite and the command line's choices to the list of entrants."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...adapters import Settings
from ...adapters._core.adapter import DEVICES
from ...adapters._core.registry import Entry, get_adapter, list_adapters
from ...adapters._core.settings import PROTOCOLS
from ...problems import ProblemSpec, get_problem
from . import values
from .document import Place
from .schema import Group, Suite, Written

MAX_ENTRANTS = 10_000
_PROTOCOL_SETTINGS = ("iterations", "tolerance")  # every solver takes these


@dataclass(frozen=True)
class Selection:
    """The command line's changes to a suite. What is left empty stays as the suite has it."""

    problems: Sequence[str] = ()
    solvers: Sequence[str] = ()
    protocols: Sequence[str] = ()
    devices: Sequence[str] = ()
    seeds: int | None = None
    adapter_files: Sequence[Path] = ()


@dataclass(frozen=True)
class Entrant:
    """One solver, with its settings, in one case: what one process measures, seed after seed."""

    problem: str  # a name or a file, by which another process can find the problem
    spec: ProblemSpec
    entry: Entry
    adapter_files: tuple[Path, ...]
    settings: Settings
    device: str
    variant: str
    seeds: tuple[int, ...]
    inexact: bool  # the suite declares that its settings spoil the gradient
    problem_label: str  # the name, with any sizes that are not the usual ones

    @property
    def comparison(self) -> tuple[Hashable, ...]:
        """What one machine must measure whole: a case, on every device."""
        return self.spec.name, *self.spec.sizes.values(), self.settings.protocol

    @property
    def case(self) -> tuple[Hashable, ...]:
        """One problem at one size, under one protocol, on one device."""
        return *self.comparison, self.device

    @property
    def key(self) -> tuple[Hashable, ...]:
        return *self.case, self.entry.name, self.variant

    @property
    def case_label(self) -> str:
        return f"{self.problem_label}, {self.settings.protocol}, {self.device}"

    @property
    def solver_label(self) -> str:
        return f"{self.entry.name} ({self.variant})" if self.variant else self.entry.name

    def __str__(self) -> str:
        return f"{self.case_label}: {self.solver_label}"


def select_entrants(suite: Suite, selection: Selection) -> list[Entrant]:
    """Every name, size and setting is checked here, before anything runs."""
    expander = _Expander(suite, selection)
    entrants: dict[Hashable, Entrant] = {}
    for place, entrant in expander.entrants():
        first = entrants.setdefault(entrant.key, entrant)
        if first.settings != entrant.settings:
            raise place.error(
                f"{entrant} is there twice, with other settings; give each a `variant`"
            )
        if first.problem != entrant.problem:
            raise ValueError(
                f"{first.problem} and {entrant.problem} are both {entrant.spec.name!r}"
            )
        entrants[entrant.key] = replace(
            first, seeds=tuple(dict.fromkeys(first.seeds + entrant.seeds))
        )
        if len(entrants) > MAX_ENTRANTS:
            raise place.error(f"the suite is over the limit of {MAX_ENTRANTS:,} entrants")
    if not entrants:
        raise ValueError(
            f"the suite {suite.name} has no case for this choice; name problems with --problem"
        )
    return list(entrants.values())


def take_shard(entrants: Sequence[Entrant], index: int, count: int) -> list[Entrant]:
    """Shard `index` of `count`, from 1. Solvers that are compared stay on one machine."""
    # Splitting an entrant's seeds repeats its compilation, so it is done only to fill idle shards.
    by_seed = len({entrant.comparison for entrant in entrants}) < count
    units: dict[Hashable, int] = {}

    def shard_of(entrant: Entrant, seed: int) -> int:
        return units.setdefault((entrant.comparison, by_seed and seed), len(units)) % count + 1

    parts = (
        replace(
            entrant, seeds=tuple(seed for seed in entrant.seeds if shard_of(entrant, seed) == index)
        )
        for entrant in entrants
    )
    return [entrant for entrant in parts if entrant.seeds]


class _Expander:
    def __init__(self, suite: Suite, selection: Selection) -> None:
        self._suite = suite
        files = [suite.folder / written.value for written in suite.adapters]
        for file, written in zip(files, suite.adapters, strict=True):
            if not file.is_file():
                raise written.place.error(f"there is no adapter file at {file}")
        self._files = (*selection.adapter_files, *files)
        self._entries = {name.lower(): entry for name, entry in list_adapters(self._files).items()}
        self._specs: dict[str, ProblemSpec] = {}
        self._named_problems = [self._problem(name, Path()) for name in selection.problems]
        self._named_solvers = [self._solver(name) for name in selection.solvers]
        changes: dict[str, Any] = {
            "protocols": [values.choice("protocol", p, PROTOCOLS) for p in selection.protocols],
            "devices": [values.choice("device", device, DEVICES) for device in selection.devices],
            "seeds": selection.seeds is not None and values.seeds(selection.seeds),
        }
        self._changes = {name: value for name, value in changes.items() if value}

    def entrants(self) -> Iterator[tuple[Place, Entrant]]:
        top = self._suite.top
        problems, solvers = self._listed(top)
        problems = self._named_problems or problems
        named = bool(self._named_solvers or solvers)
        solvers = self._named_solvers or solvers or list(self._entries.values())
        covered = set()
        for group in self._suite.groups:
            own_problems, own_solvers = self._listed(group)
            left_out = self._solvers(group.without)
            chosen = [
                entry
                for entry in own_solvers or solvers
                if (entry in self._named_solvers if self._named_solvers else entry not in left_out)
                and group.framework in (None, entry.adapter and entry.adapter.framework)
            ]
            for problem in own_problems or problems:
                if not self._named_problems or problem in self._named_problems:
                    covered |= {(problem, entry.name) for entry in chosen}
                    yield from self._product(group, problem, chosen, named or bool(own_solvers))
        # A problem that was asked for by name runs even where the suite leaves it out.
        for problem in self._named_problems:
            rest = [entry for entry in solvers if (problem, entry.name) not in covered]
            yield from self._product(top, problem, rest, named)

    def _listed(self, group: Group) -> tuple[list[str], list[Entry]]:
        problems = []
        for written in group.problems:
            with written.place.blamed():
                problems.append(self._problem(written.value, self._suite.folder))
        return problems, self._solvers(group.solvers)

    def _solvers(self, names: Sequence[Written]) -> list[Entry]:
        solvers = []
        for written in names:
            with written.place.blamed():
                solvers.append(self._solver(written.value))
        return solvers

    def _problem(self, name: str, folder: Path) -> str:
        is_file = name.lower().endswith(".py")
        problem = str((folder / name).resolve()) if is_file else name.strip().lower()
        if problem not in self._specs:
            self._specs[problem] = get_problem(problem)
        return problem

    def _solver(self, name: str) -> Entry:
        return self._entries.get(name.strip().lower()) or get_adapter(name, self._files)

    def _product(
        self, group: Group, problem: str, solvers: list[Entry], named: bool
    ) -> Iterator[tuple[Place, Entrant]]:
        group, usual = replace(group, **self._changes), self._specs[problem]
        if math.prod(map(len, [*group.sizes.values(), *group.settings.values()])) > MAX_ENTRANTS:
            raise group.place.error(f"these lists make over the limit of {MAX_ENTRANTS:,} entrants")
        for sizes in _combinations(group.sizes):
            spec = _resized(usual, sizes)
            unusual = [f"{k}={size}" for k, size in spec.sizes.items() if size != usual.sizes[k]]
            for protocol, device, entry, chosen in itertools.product(
                group.protocols, group.devices, solvers, _combinations(group.settings)
            ):
                if not named and entry.adapter and device not in entry.adapter.default_devices:
                    continue
                entrant = Entrant(
                    problem=problem,
                    spec=spec,
                    entry=entry,
                    adapter_files=self._files,
                    settings=_settings(entry, protocol, chosen),
                    device=device,
                    variant=_variant(group, chosen),
                    seeds=group.seeds,
                    inexact=group.inexact,
                    problem_label=" ".join([spec.name, *unusual]),
                )
                yield group.place, entrant


def _combinations(sweeps: Mapping[str, tuple[Written, ...]]) -> list[dict[str, Written]]:
    return [dict(zip(sweeps, each, strict=True)) for each in itertools.product(*sweeps.values())]


def _resized(spec: ProblemSpec, sizes: Mapping[str, Written]) -> ProblemSpec:
    try:
        return spec.resized(**{name: written.value for name, written in sizes.items()})
    except ValueError as error:
        at_fault = [written for name, written in sizes.items() if name in str(error)]
        raise (at_fault or [*sizes.values()])[0].place.error(str(error)) from None


def _settings(entry: Entry, protocol: Any, chosen: Mapping[str, Written]) -> Settings:
    settings = Settings(protocol)
    if entry.adapter is None:
        return settings  # its rows will say why it did not load
    known = [*_PROTOCOL_SETTINGS, *entry.adapter.resolve_options({})]
    for key, written in chosen.items():
        with written.place.blamed():
            name = values.choice(f"setting of {entry.name}", key, known)
            if name in _PROTOCOL_SETTINGS:
                settings = replace(settings, **{name: written.value})
            else:
                settings = replace(settings, overrides={**settings.overrides, name: written.value})
                entry.adapter.resolve_options(settings.overrides)
    return settings


def _variant(group: Group, chosen: Mapping[str, Written]) -> str:
    """The group's own label, followed by the settings that it does not account for."""
    shown = [
        f"{name.replace('-', '_')}={written.value}".lower()
        for name, written in chosen.items()
        if not group.variant or len(group.settings[name]) > 1
    ]
    return ", ".join(filter(None, [group.variant, *shown]))

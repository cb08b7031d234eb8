"""What a suite file may say."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ...adapters._core.adapter import DEVICES, FRAMEWORKS
from ...adapters._core.settings import PROTOCOLS
from ...problems.sizes import SIZE_LIMITS
from . import values
from .document import Place, read_toml

VERSION = 1
_BUILT_IN_FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Written:
    """A name or a value, and where the file has it."""

    value: Any
    place: Place


@dataclass(frozen=True)
class Group:
    """The top of the file, or one [[cases]] table. Its entrants are the product of its lists."""

    place: Place
    problems: tuple[Written, ...] = ()  # none: those at the top of the file
    solvers: tuple[Written, ...] = ()  # none: those at the top, or else all
    without: tuple[Written, ...] = ()  # solvers that run only if the command names them
    framework: str | None = None
    protocols: tuple[str, ...] = ("converged",)
    devices: tuple[str, ...] = ("cpu",)
    seeds: tuple[int, ...] = (0,)
    sizes: Mapping[str, tuple[Written, ...]] = field(default_factory=dict)
    settings: Mapping[str, tuple[Written, ...]] = field(default_factory=dict)
    variant: str = ""
    inexact: bool = False


@dataclass(frozen=True)
class Limits:
    timeout: float = 600.0  # seconds for one call of a solver
    budget: float = 300.0  # seconds of timed rounds for one entrant, over all its seeds
    max_memory: int | None = None  # bytes


@dataclass(frozen=True)
class Suite:
    name: str
    description: str
    folder: Path  # file names in the suite start here
    adapters: tuple[Written, ...]
    limits: Limits
    top: Group
    groups: tuple[Group, ...]


def built_in_suites() -> list[str]:
    return sorted(file.stem for file in _BUILT_IN_FOLDER.glob("*.toml"))


def load_suite(name_or_file: str) -> Suite:
    """The built-in suite of this name, or the suite in this TOML file."""
    path = Path(name_or_file)
    if not path.suffix and len(path.parts) <= 1:
        name = values.choice("suite", name_or_file, built_in_suites())
        return _parse(_BUILT_IN_FOLDER / f"{name}.toml", f"the suite {name}")
    if not path.exists() or path.is_dir():
        raise ValueError(f"there is no suite file at {path}")
    return _parse(path, str(path))


def _parse(path: Path, shown_as: str) -> Suite:
    document, start = read_toml(path, shown_as)
    # First, since a newer format may have keys that this one lacks.
    for key, version in document.items():
        if key.lower() == "version" and (type(version) is not int or version != VERSION):
            message = f"this release reads suites of version {VERSION}, not {version!r}"
            raise start.key(key).error(message)
    keys = _keys(document, start, "key", [*_GROUP_KEYS, *_SUITE_KEYS, "version", "cases"])
    own = _read(keys, _SUITE_KEYS)
    top = Group(start, **_read(keys, _GROUP_KEYS))
    groups = []
    cases = keys.get("cases", Written([{}], start))
    for number, table in enumerate(_listed(cases.value)):
        place = start.table("cases", number)
        given = _read(_keys(table, place, "key", _GROUP_KEYS), _GROUP_KEYS)
        for name in ("sizes", "settings"):
            given[name] = {**getattr(top, name), **given.get(name, {})}
        groups.append(replace(top, **{"place": place, "problems": (), "solvers": (), **given}))
    description, adapters = own.pop("description", ""), own.pop("adapters", ())
    return Suite(path.stem, description, path.parent, adapters, Limits(**own), top, tuple(groups))


def _keys(table: Any, place: Place, what: str, known: Collection[str] | None) -> dict[str, Written]:
    if not isinstance(table, dict):
        raise place.error(f"expected a table of keys and values, not {table!r}")
    found: dict[str, Written] = {}
    for key, value in table.items():
        at = place.key(key)
        with at.blamed():
            name = key.strip() if known is None else values.choice(what, key, known)
        if name.lower() in map(str.lower, found):
            raise at.error(f"{name} is given twice")
        found[name] = Written(value, at)
    return found


def _read(keys: dict[str, Written], readers: Mapping[str, "_Reader"]) -> dict[str, Any]:
    read = {}
    for name, written in keys.items():
        if name in readers:
            with written.place.blamed():
                read[name] = readers[name](name, written)
    return read


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _each(name: str, written: Written) -> tuple[Written, ...]:
    if written.value == []:
        raise written.place.error(f"{name} is an empty list")
    return tuple(Written(item, written.place.value(item)) for item in _listed(written.value))


def _text(name: str, written: Written) -> str:
    if not isinstance(written.value, str):
        raise written.place.error(f"{name} takes text in quotes, not {written.value!r}")
    return written.value.strip()


def _flag(name: str, written: Written) -> bool:
    if not isinstance(written.value, bool):
        raise ValueError(f"{name} must be true or false, not {written.value!r}")
    return written.value


def _names(name: str, written: Written) -> tuple[Written, ...]:
    return tuple(Written(_text(name, item), item.place) for item in _each(name, written))


def _choices(choices: Collection[str], name: str, written: Written) -> tuple[str, ...]:
    chosen = []
    for item in _names(name, written):
        with item.place.blamed():
            chosen.append(values.choice(name.removesuffix("s"), item.value, choices))
    return tuple(chosen)


def _sweeps(
    known: Collection[str] | None, name: str, written: Written
) -> dict[str, tuple[Written, ...]]:
    keys = _keys(written.value, written.place, name.removesuffix("s"), known)
    return {key: _each(key, value) for key, value in keys.items()}


_Reader = Callable[[str, Written], Any]
_GROUP_KEYS: dict[str, _Reader] = {
    "problems": _names,
    "solvers": _names,
    "without": _names,
    "framework": lambda name, written: values.choice(name, written.value, FRAMEWORKS),
    "protocols": partial(_choices, PROTOCOLS),
    "devices": partial(_choices, DEVICES),
    "seeds": lambda name, written: values.seeds(written.value),
    "sizes": partial(_sweeps, SIZE_LIMITS),
    "settings": partial(_sweeps, None),  # each solver has its own
    "variant": _text,
    "inexact": _flag,
}
_SUITE_KEYS: dict[str, _Reader] = {
    "description": _text,
    "adapters": _names,
    "timeout": lambda name, written: values.seconds(name, written.value),
    "budget": lambda name, written: values.seconds(name, written.value),
    "max_memory": lambda name, written: values.memory(name, written.value),
}

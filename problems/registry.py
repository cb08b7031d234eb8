"""Finding problems by name."""

import difflib
import importlib

from .sizes import ProblemError
from .spec import ProblemSpec

_BUILT_IN = (".catalogue.qp",)


def _all() -> dict[str, ProblemSpec]:
    modules = [importlib.import_module(name, __package__) for name in _BUILT_IN]
    return {spec.name: spec for module in modules for spec in module.PROBLEMS}


def problem_names() -> list[str]:
    return list(_all())


def get_problem(name: str, **sizes: int | None) -> ProblemSpec:
    """The problem of this name, or in this Python file, with any of its sizes overridden."""
    known = _all()
    if (spec := known.get(name.strip().lower())) is None:
        nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0)[0]
        raise ProblemError(f"there is no problem {name!r}; did you mean {nearest!r}?")
    return spec.resized(**sizes)

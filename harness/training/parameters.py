"""The stored form of learned parameters: one versioned JSON file, which can be a checkpoint too."""

import json
import os
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from filelock import FileLock
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, JsonValue, ValidationError

FORMAT = "mpcbench-parameters"
VERSION = 1


def _finite_nested_list(value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("must be a rectangular array") from None
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError("must hold finite numbers only")
    return array.tolist()


_Array = Annotated[Any, BeforeValidator(_finite_nested_list)]


class LearnedParameters(BaseModel):
    """What a training run has learned after `step` updates. Arrays are held as nested lists.

    `problem`, `solver` and `settings` identify the run. `history` holds curves, such as the loss,
    in which a value that is not finite is stored as null. `state` holds whatever else the run
    needs to resume, such as an optimiser's moments.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Literal["mpcbench-parameters"] = "mpcbench-parameters"
    version: Literal[1] = 1
    problem: str
    solver: str
    command: str = ""
    settings: dict[str, JsonValue] = Field(default_factory=dict)
    step: int = Field(ge=0)
    values: dict[str, _Array]
    state: dict[str, _Array] = Field(default_factory=dict)
    history: dict[str, list[float | None]] = Field(default_factory=dict)

    def arrays(self) -> dict[str, np.ndarray]:
        """The learned values as float64 arrays."""
        return {name: np.asarray(value, np.float64) for name, value in self.values.items()}

    def _identity(self) -> dict[str, JsonValue]:
        return {"problem": self.problem, "solver": self.solver, **self.settings}


def load_parameters(path: str | Path, problem: str | None = None) -> LearnedParameters:
    """Read a parameter file. Raises ValueError if it is unusable or not for `problem`."""
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: it is not valid JSON ({error})") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a parameter file; `mpcbench train` writes those")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}); upgrade diffmpc-bench"
        )
    try:
        learned = LearnedParameters.model_validate({**content, "version": version})
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"]))
        raise ValueError(f"{path} is damaged: {field}: {first['msg']}") from error
    if problem is not None and learned.problem != problem:
        raise ValueError(f"{path} holds parameters for {learned.problem}, not for {problem}")
    return learned


def check_destination(path: str | Path, learned: LearnedParameters) -> None:
    """Raise ValueError if `path` holds anything but a state of the same run as `learned`."""
    if not Path(path).exists():
        return
    remedy = "Choose another --out, or pass --force to replace it."
    try:
        stored = load_parameters(path)._identity()
    except ValueError as error:
        raise ValueError(f"{error}. {remedy}") from error
    wanted = learned._identity()
    differences = [
        f"{key} is {stored.get(key)!r} there and {wanted.get(key)!r} here"
        for key in {**stored, **wanted}
        if stored.get(key) != wanted.get(key)
    ]
    if differences:
        raise ValueError(f"{path} belongs to another run: {'; '.join(differences)}. {remedy}")


def save_parameters(path: str | Path, learned: LearnedParameters, *, force: bool = False) -> None:
    """Write the file atomically. Another run's file is replaced only with `force`."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(f".{path.name}.lock")):
        if not force:
            check_destination(path, learned)
        partial = path.with_name(f".{path.name}.partial")
        try:
            with partial.open("w", encoding="utf-8") as file:
                file.write(learned.model_dump_json(indent=1) + "\n")
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

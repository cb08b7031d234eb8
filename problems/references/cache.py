"""Reference answers kept on disk. An entry that cannot be read is computed again."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

VERSION = 1  # raise it when an entry's layout or the way to compute it changes
MAX_BYTES = 2**31
_CONTENTS = "contents"

Arrays = dict[str, np.ndarray]


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mpcbench"
    return Path(os.environ.get("MPCBENCH_CACHE") or default) / "references"


def digest(parts: Iterable[str | np.ndarray]) -> str:
    state = hashlib.sha256()
    for part in parts:
        content = part.encode() if isinstance(part, str) else part.tobytes()
        state.update(b"%d:" % len(content))
        state.update(content)
    return state.hexdigest()[:32]


def cached(key: str, compute: Callable[[], Arrays]) -> Arrays:
    """`compute()`, run once among all processes for each key."""
    path = cache_folder() / f"v{VERSION}-{key}.npz"
    with contextlib.ExitStack() as stack:
        writable = False
        with contextlib.suppress(OSError):  # a read-only home costs time, not the answer
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
            writable = True
        if (arrays := read_entry(path)) is None:
            arrays = compute()
            if writable:
                _write(path, arrays)
        return arrays


def read_entry(path: Path) -> Arrays | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        # Each array has a checksum, but the archive's list of them has none.
        contents = str(arrays.pop(_CONTENTS))
    except Exception:  # the readers of zip and npy files raise many kinds on damaged input
        return None
    return arrays if contents == _describe(path, arrays) else None


def _describe(path: Path, arrays: Arrays) -> str:
    return " ".join([path.stem, *sorted(arrays)])


def _write(path: Path, arrays: Arrays) -> None:
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            entry: dict[str, Any] = {**arrays, _CONTENTS: _describe(path, arrays)}
            np.savez(file, **entry)
        partial.replace(path)
        _drop_oldest(path.parent)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()


def _drop_oldest(folder: Path) -> None:
    total = 0
    for entry in sorted(folder.glob("v*-*.npz"), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > MAX_BYTES:
            entry.unlink()
            entry.with_suffix(".lock").unlink(missing_ok=True)

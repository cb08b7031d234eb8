"""Running a Python file that a user wrote, and saying where it went wrong."""

import codecs
import hashlib
import sys
import traceback
from pathlib import Path
from types import ModuleType

_PACKAGE_ROOT = Path(__file__).resolve().parent


def run_file(file: Path) -> ModuleType:
    """Run the file's present text. Unlike an import, this writes no bytecode and reads UTF-16."""
    data = file.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not is_utf16 and b"\0" in data:
        raise ValueError("the file is not UTF-8 text; save it as UTF-8")
    module = ModuleType(f"_mpcbench_file_{hashlib.sha256(bytes(file)).hexdigest()[:12]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    source = data.decode("utf-16") if is_utf16 else data
    exec(compile(source, str(file), "exec", dont_inherit=True), vars(module))
    return module


def describe(error: BaseException, file: Path | None = None) -> str:
    """The error, after the last line it passed in `file`: by default, in the first user's file."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = (f.filename for f in frames if _PACKAGE_ROOT not in Path(f.filename).resolve().parents)
    name = str(file) if file else next(theirs, "")
    lines = [frame.lineno for frame in frames if frame.filename == name]
    where = f"{name}, line {lines[-1]}: " if lines else name and f"{name}: "
    return f"{where}{type(error).__name__}: {error}"

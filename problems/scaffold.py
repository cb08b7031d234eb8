"""Writing a working problem file to start from."""

from pathlib import Path

from .registry import USER_FOLDER, problem_names
from .sizes import ProblemError
from .spec import check_name

_TEMPLATE = Path(__file__).with_name("template.py.txt")


def write_problem(name: str) -> Path:
    check_name(name)
    path = USER_FOLDER / f"{name.replace('-', '_').replace('.', '_')}.py"
    if path.exists():
        raise ProblemError(f"{path} exists already; choose another name, or remove it")
    if name in problem_names():
        raise ProblemError(f"there is a problem {name!r} already; choose another name")
    USER_FOLDER.mkdir(exist_ok=True)
    with path.open("x", encoding="utf-8") as file:
        file.write(_TEMPLATE.read_text(encoding="utf-8").replace("$name", name))
    return path

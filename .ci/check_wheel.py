"""Build the wheel, install it in a new environment outside the checkout, and use it there."""

import csv
import json
import re
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CASE = ["--solver", "diffmpc", "--problem", "qp-small"]
INSTALLED_AND_NATIVE = """
import sys
import diffmpc, mpcbench.harness
for package in (diffmpc, mpcbench.harness):
    assert package.__file__.startswith(sys.prefix), f"{package.__file__} is not from the wheel"
assert diffmpc.cpu_backend() == "native", "the native kernel was not built"
"""


def run(folder: Path, *command: str | Path) -> None:
    print("+", *command, flush=True)
    subprocess.run(command, cwd=folder, check=True)


def install_wheel(folder: Path) -> Path:
    """Return the Python of a new environment that holds the wheel."""
    run(folder, sys.executable, "-m", "build", "--quiet", "--no-isolation", "-o", folder, ROOT)
    environment = folder / "environment"
    venv.create(environment, symlinks=True)
    python = environment / "bin" / "python"
    wheel = next(folder.glob("*.whl"))
    run(folder, sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", wheel)
    # Borrow the dependencies, which take minutes to install, but not the editable checkout.
    site_packages = next(environment.glob("lib/python*/site-packages"))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("__editable__", "__pycache__", "diffmpc")):
            (site_packages / entry.name).symlink_to(entry)
    return python


def check_readme_example(folder: Path, python: Path) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", readme, flags=re.DOTALL | re.MULTILINE)
    assert any("diffmpc.solve" in block for block in blocks), "the README has no solver example"
    (folder / "readme.py").write_text("\n".join([*blocks, INSTALLED_AND_NATIVE]), encoding="utf-8")
    run(folder, python, "readme.py")


def check_command_line(folder: Path, python: Path) -> None:
    run(folder, python.with_name("mpcbench"), "run", *CASE, "--out", "run")
    with (folder / "run" / "results.csv").open(encoding="utf-8-sig") as file:
        rows = {(row["pass"], row["status"]) for row in csv.DictReader(file)}
    assert rows == {("forward", "ok"), ("backward", "ok")}, rows
    assert (folder / "run" / "report.html").exists()


def check_pytest_cases(folder: Path, python: Path) -> None:
    options = ["--benchmark", "--pyargs", "mpcbench.harness", "--benchmark-json", "timings.json"]
    run(folder, python, "-m", "pytest", "--quiet", *options, *CASE)
    timings = json.loads((folder / "timings.json").read_text(encoding="utf-8"))
    assert len(timings["benchmarks"]) == 2, "expected a forward and a backward case"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        interpreter = install_wheel(scratch)
        for check in (check_readme_example, check_command_line, check_pytest_cases):
            check(scratch, interpreter)
    print("The wheel works.")

import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
INSTALLED_AS = {
    "diffmpc": "diffmpc",
    **{name: f"mpcbench/{name}" for name in ("adapters", "harness", "problems", "reports")},
}
LITTER = ("__pycache__/old.cpython-311.pyc", ".ruff_cache/index", "_native/.DS_Store", "a.py.orig")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the checkout, so that no earlier build can add to the wheel."""
    copy = tmp_path_factory.mktemp("source")
    for folder in INSTALLED_AS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns(".*", "*.pyc"))
    for name in LITTER:
        (copy / "diffmpc" / name).parent.mkdir(exist_ok=True)
        (copy / "diffmpc" / name).touch()
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.fixture(scope="module")
def wheel_files(source):
    # `build` makes the wheel from the source distribution, so this covers both.
    subprocess.run([sys.executable, "-m", "build", "--no-isolation"], cwd=source, check=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        return {name for name in wheel.namelist() if ".dist-info/" not in name}


def test_the_wheel_holds_every_module_and_data_file_and_nothing_else(source, wheel_files):
    assert wheel_files == {
        f"{package}/{path.relative_to(source / folder).as_posix()}"
        for folder, package in INSTALLED_AS.items()
        for path in (source / folder).rglob("*")
        if path.is_file() and not path.as_posix().endswith(LITTER)
    }
    assert {".h", ".cc", ".csv", ".toml"} <= {Path(name).suffix for name in wheel_files}


def test_every_package_is_marked_as_typed(wheel_files):
    assert {f"{package}/py.typed" for package in INSTALLED_AS.values()} <= wheel_files


def test_every_dependency_is_pinned_to_a_plain_version_that_it_allows():
    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    pins = dict(line.split("==") for line in lines if line and not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pins.items()}
    assert [version for version in pins.values() if "+" in version or "/" in version] == []
    extras = PROJECT["project"]["optional-dependencies"]
    for line in [*PROJECT["project"]["dependencies"], *extras["torch"], *extras["dev"]]:
        requirement = Requirement(line)
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier

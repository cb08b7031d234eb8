import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Records its arguments, and cannot install Theseus.
FAKE_MPCBENCH = '#!/bin/sh\necho "$*" >> calls\n[ "$*" != "install theseus" ]\n'


@pytest.mark.skipif(shutil.which("make") is None, reason="needs make")
def test_bench_outlives_a_failed_baseline_and_retries_only_that_one(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    command = tmp_path / ".venv" / "bin" / "mpcbench"
    command.parent.mkdir(parents=True)
    command.write_text(FAKE_MPCBENCH)
    command.chmod(0o755)
    (tmp_path / ".venv" / ".installed").touch()

    def make_bench():
        (tmp_path / "calls").write_text("")
        make = [shutil.which("make"), "bench"]
        # The empty environment keeps an outer make's variables away.
        env = {"PATH": "/usr/bin:/bin"}
        run = subprocess.run(make, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        assert "going on without theseus" in run.stderr
        return (tmp_path / "calls").read_text().splitlines()

    bench = "run --suite quick --out runs/quick"
    assert {"install theseus", "install mpc.pytorch", bench} <= set(make_bench())
    assert make_bench() == ["install theseus", bench]

    # .ci/run asks this way whether every baseline is there.
    question = [shutil.which("make"), "--question", "setup"]
    assert subprocess.run(question, cwd=tmp_path, env={}).returncode == 1
    (tmp_path / ".venv" / ".baseline-theseus").touch()
    assert subprocess.run(question, cwd=tmp_path, env={}).returncode == 0


@pytest.mark.skipif(shutil.which("make") is None, reason="needs make")
@pytest.mark.parametrize(
    ("variable", "present", "absent"),
    [
        ("TORCH=yes", ['".[dev,torch]"', "several GB"], "--index-url"),
        ("TORCH=no", ['".[dev]"'], "several GB"),
        ("TORCH_INDEX=file:///cpu", ['--index-url "file:///cpu" torch'], "several GB"),
    ],
)
def test_setup_can_do_without_cuda_and_warns_otherwise(tmp_path, variable, present, absent):
    make = [shutil.which("make"), "--dry-run", "setup", f"VENV={tmp_path}", variable]
    env = {"PATH": "/usr/bin:/bin"}
    plan = subprocess.check_output(make, cwd=ROOT, env=env, text=True)
    assert all(text in plan for text in present)
    assert absent not in plan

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

import csv
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from mpcbench.harness.running.failures import Failure
from mpcbench.harness.running.machine import this_machine
from mpcbench.harness.running.privacy import command_line, scrub
from mpcbench.harness.running.rows import fails
from mpcbench.harness.suites import Selection, load_suite, select_entrants
from mpcbench.reports import Row, load


def test_a_run_times_judges_and_reports(bench_with_reports):
    bench = bench_with_reports
    result = bench.run("right blind missing refuses", "--seeds", "2")

    assert result.exit_code == 0, result.output
    assert bench.builds() == ["right", "blind"]  # one process serves both seeds
    with open("out/results.csv", encoding="utf-8-sig") as file:
        table = {(r["solver"], r["pass"], r["seed"]): r for r in csv.DictReader(file)}
    assert len(table) == 4 * 2 * 2
    assert float(table["right", "backward", "1"]["gradient_error"]) < 1e-10
    assert float(table["right", "forward", "1"]["median_s"]) > 0
    assert float(table["blind", "backward", "0"]["gradient_error"]) > 0.1
    assert table["missing", "forward", "0"]["status"] == "unavailable"
    assert table["refuses", "backward", "1"]["status"] == "unsupported"
    assert "pip install no_such_solver" in result.output
    assert all((bench.folder / "out" / name).exists() for name in ("report.md", "report.html"))

    for row in bench.rows("right"):
        assert (row.first_call_s is not None) == (row.seed == 0)
        assert (row.peak_memory_bytes is not None) == (row.seed == 0)
        assert row.settings["cache"] == "diffmpc"  # a folder of its own, without its path
    blind = {(row.accuracy.verdict, row.declared_inexact) for row in bench.rows("blind")}
    assert blind == {("wrong_gradient", True)}
    assert bench.rows("right")[0].peak_memory_bytes > 50 * 2**20
    (run,) = load("out").runs.values()
    assert {"python", "jax", "pytest-benchmark"} <= set(run.versions)
    assert run.machine.cores >= 1 and run.suite == "tiny"


def test_a_false_claim_of_success_fails_the_run_each_time(bench):
    assert [bench.run("zero").exit_code, bench.run("zero").exit_code] == [1, 1]
    assert {row.accuracy.verdict for row in bench.rows()} == {"wrong_solution"}
    assert bench.builds() == ["zero"]


def test_an_error_is_shown_both_times_and_the_others_finish(bench):
    source = Path("fake_solvers.py").read_text()
    line = source[: source.index("raise RuntimeError")].count("\n") + 1
    for expected_builds in (["raises", "right"], ["raises"]):
        result = bench.run("raises right")
        assert result.exit_code == 1
        assert f"fake_solvers.py, line {line}: RuntimeError: no licence" in result.output
        log = Path("out", bench.rows("raises")[0].log)
        assert str(log) in result.output
        for part in ("looking for a licence", "in C too", "Traceback", "in complain"):
            assert part in log.read_text()
        assert bench.builds() == expected_builds
        assert [row.status for row in bench.rows("raises")] == ["error", "error"]
        assert [row.accuracy.verdict for row in bench.rows("right")] == ["correct", "correct"]
    stored = (bench.folder / "out" / "results.json").read_text()
    assert "no licence in ./keys or solver.txt" in stored
    assert str(bench.folder) not in stored


@pytest.mark.skipif(this_machine().gpu is not None, reason="there is a GPU")
def test_without_a_gpu_nothing_runs_under_its_label(bench):
    assert bench.run("right also-right", "--device", "GPU").exit_code == 0
    assert {(row.device, row.status) for row in bench.rows()} == {("gpu", "unavailable")}
    assert bench.builds() == []


@pytest.mark.parametrize(
    "line", ["{}['qq']", "A = Adapter('broken', 'jax', print, refuses=lambda spec: {}['qq'])"]
)
def test_an_adapter_that_raises_before_it_starts_gets_a_log(bench, line):
    Path("broken.py").write_text(f"from mpcbench.adapters import *; print('loading')\n{line}\n")
    result = bench.run("broken", "--adapter", "broken.py")
    assert result.exit_code == 1 and "broken.py, line 2: KeyError: 'qq'" in result.output
    log = Path("out", bench.rows()[0].log).read_text()
    assert "loading" in log and "Traceback" in log


def test_an_error_is_placed_in_the_module_beside_the_adapter(tmp_path):
    helper = compile("import json\n\njson.loads('')", str(tmp_path / "helper.py"), "exec")
    with pytest.raises(ValueError) as raised:
        exec(compile("exec(helper)", str(tmp_path / "mine.py"), "exec"), {"helper": helper})
    cause = Failure.of(raised.value, tmp_path / "mine.py").cause
    assert cause.startswith(f"{tmp_path / 'helper.py'}, line 3: JSONDecodeError")


@pytest.mark.parametrize(
    ("solver", "problem", "verdict", "failed"),
    [
        ("trajax", "cartpole", "not_converged", False),
        ("mpc.pytorch", "cartpole", "not_converged", False),
        ("trajax", "cartpole", "wrong_solution", True),
        ("trajax", "qp1", "not_converged", True),
        ("diffmpc-pcg", "cartpole", "not_converged", True),
        ("diffmpc-translated", "cartpole", "not_converged", True),
        ("fatrop", "cartpole", "not_converged", False),
        ("right", "cartpole", "not_converged", True),
    ],
)
def test_only_a_built_in_rival_may_stall(bench, solver, problem, verdict, failed):
    assert fails_the_run(solver, problem, status="ok", accuracy={"verdict": verdict}) is failed


def fails_the_run(solver, problem, **outcome):
    chosen = Selection([problem], [solver], adapter_files=[Path("fake_solvers.py")])
    entrant = select_entrants(load_suite("paper"), chosen)[0]
    identity = {"problem": problem, "solver": solver, "device": "cpu", "seed": 0, "pass": "forward"}
    return fails(entrant, Row(**identity, protocol="converged", **outcome))


@pytest.mark.parametrize(
    ("solver", "cause", "failed"),
    [
        ("theseus", "out of memory: used 712 MiB, over the limit of 700 MiB", False),
        ("theseus", "RuntimeError: the matrix is singular", True),
        ("diffmpc", "out of memory: used 712 MiB, over the limit of 700 MiB", True),
        ("right", "out of memory: used 712 MiB, over the limit of 700 MiB", True),
    ],
)
def test_only_a_built_in_rival_may_pass_the_memory_limit(bench, solver, cause, failed):
    assert fails_the_run(solver, "qp4", status="error", cause=cause) is failed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--solver", "rihgt"], "'right'"),
        (["--problem", "qp-smal"], "'qp-small'"),
        (["--suite", "papre"], "'paper'"),
        (["--suite", "absent.toml"], "no suite file"),
        (["--device", "tpu"], "unknown device"),
        (["--protocol", "converge"], "'converged'"),
        (["--seeds", "0"], "from 1 to 1,000"),
        (["--seeds", "1000000000000"], "from 1 to 1,000"),
        (["--timeout", "nan"], "--timeout"),
        (["--budget", "-1"], "--budget"),
        (["--max-memory", "lots"], "512M"),
        (["--shard", "0/2"], "K from 1 to N"),
        (["--out", "tiny.toml"], "is a file"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(bench, options, message):
    result = bench.run("right", *options)
    assert result.exit_code == 2
    assert message in result.output
    assert not (bench.folder / "out").exists()


def test_stored_text_has_no_path_or_host(bench, monkeypatch):
    monkeypatch.setattr(platform, "node", lambda: "node-17")
    assert scrub("/usr/lib/x/solver.py, line 3 on node-17") == "solver.py, line 3 on HOST"
    for kept in ("https://github.com/google/trajax", "</b></i>", "a/b/c", "1/2 /nowhere/x"):
        assert scrub(kept) == kept
    arguments = ["--out", str(bench.folder / "a b"), "--adapter=/usr/x/mine.py", "--shard", "1/2"]
    assert command_line("run", arguments) == "run --out 'a b' --adapter=mine.py --shard 1/2"


def test_listing_imports_no_framework(bench):
    script = """
import sys
from mpcbench.harness.cli import build_app
build_app()(["list", "--adapter", "fake_solvers.py"], standalone_mode=False)
assert not {"jax", "torch"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = {line.split()[0]: line for line in done.stdout.splitlines() if line[:1].strip()}
    assert {"diffmpc", "qp1", "warm-start", "cpu", "gpu"} <= set(lines)
    assert "unavailable" in lines["missing"]

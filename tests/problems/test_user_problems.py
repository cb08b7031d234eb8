"""A problem is one file, found in three ways, and a slip in it gets a message that names it."""

import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mpcbench.harness.cli import build_app
from mpcbench.problems import ProblemError, get_problem, problem_names
from mpcbench.problems.references import Reference
from mpcbench.problems.registry import broken_problems, problem_source
from mpcbench.problems.scaffold import write_problem


@pytest.fixture
def file():
    return write_problem("my-pendulum")


def test_a_new_problem_is_found_by_name_and_by_path(file):
    assert "my-pendulum" in problem_names()
    assert problem_source("My-Pendulum") == file.resolve()
    elsewhere = file.rename("some where.py")
    assert "my-pendulum" not in problem_names()
    spec = get_problem(elsewhere, batch=1)
    assert (spec.name, spec.batch) == ("my-pendulum", 1)
    assert Reference(spec, spec.sample(0)).gradient()["weights"].all()


def test_another_package_can_offer_a_problem(file, monkeypatch, tmp_path):
    site = tmp_path / "site"
    (site / "offer-1.dist-info").mkdir(parents=True)
    (site / "offer-1.dist-info/METADATA").write_text("Name: offer\nVersion: 1\n")
    (site / "offer-1.dist-info/entry_points.txt").write_text(
        "[mpcbench.problems]\nmine = offered_problem:PROBLEM\nlost = no_such_module\n"
    )
    file.rename(site / "offered_problem.py")
    monkeypatch.syspath_prepend(site)
    assert get_problem("my-pendulum").horizon == 10
    assert "no_such_module" in broken_problems()["lost"]
    del sys.modules["offered_problem"]


@pytest.mark.parametrize("name", ["my-pendulum", "qp1", "../up", "Two words", "x.py", ""])
def test_new_problem_refuses_bad_and_taken_names(file, name):
    before = file.read_text()
    result = CliRunner().invoke(build_app(), ["new-problem", name])
    assert result.exit_code == 2
    assert [*file.parent.iterdir()] == [file]
    assert file.read_text() == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(file, encoding):
    file.write_bytes(file.read_text().replace("\n", "\r\n").encode(encoding))
    assert get_problem("my-pendulum").description == "Hold a pendulum upright"


def test_a_file_may_build_several_problems_on_a_built_in_one():
    Path("two.py").write_text(
        "from dataclasses import replace\nfrom mpcbench.problems import get_problem\n"
        "BASE = get_problem('qp-small')\n"
        "PROBLEMS = [replace(BASE, name=f'h{n}', horizon=n) for n in (3, 5)]\n"
    )
    assert get_problem("two.py:h5").horizon == 5
    with pytest.raises(ProblemError, match="defines h3, h5; choose one"):
        get_problem("two.py")


def test_broken_and_foreign_files_harm_no_other_problem(file):
    file.with_name("foreign.py").write_text("open('ran', 'w')")
    file.with_name("typo.py").write_text("import mpcbench.problems as p\np.get_problem('qp11')")
    file.with_name("second.py").write_text(file.read_text())
    assert problem_source("my-pendulum") == file.resolve()
    errors = "\n".join(broken_problems().values())
    assert "typo.py, line 2" in errors
    assert "did you mean 'qp1'" in errors
    assert "'my-pendulum' is taken" in errors
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("right", "slip", "message"),
    [
        ("def sample(rng, spec):", "def sample(rng, spec)", r"SyntaxError.*line \d+"),
        ("horizon=10", "horizn=10", r"line \d+: TypeError.*horizn"),
        ("horizon=10", "horizon=10**9", "horizon must be a whole number from 1 to 10,000"),
        ("PROBLEM = ", "", "defines no"),
        ('name="my-pendulum"', 'name="qp1"', "built-in"),
        ("dynamics=dynamics", "dynamics='dynamics'", "dynamics must be a function"),
        ("    step_loss=step_loss,\n", "", "exactly one of step_loss and plan_loss"),
        ("state_dim=2", "state_dim=3", r"dynamics failed: .*my_pendulum.py, line \d+"),
        ("+ u[0] ** 2", "+ u**2", r"stage_cost has shape \(1,\), but must have \(\)"),
        ("return x + 0.1", "x + 0.1", "dynamics failed.*returns nothing"),
        ("    angle, rate =", "    x[0] = 1.0\n    angle, rate =", "read-only"),
        ('p["inertia"]', 'p["mass"]', r"line \d+: KeyError: 'mass'"),
        ("xp.sin", "np.sin", r"cannot trace dynamics: .*my_pendulum.py, line \d+"),
        ("xp.stack", "np.array", "cannot trace dynamics"),
        ("xp.sin(angle)", "(angle if angle > 0 else -angle)", "use xp.where"),
        ("rng.uniform(0.5", "np.random.uniform(0.5", "two values of weights"),
        ("rng.uniform(0.5", "rng.unifrom(0.5", r"sampler failed: .*line \d+"),
        ("(spec.batch, spec", "(4, spec", r"x0 has shape \(4, 2\), but must have \(1, 2\)"),
        ("np.array(1.0)", "np.nan", "inertia is not finite"),
        ('"inertia": "dynamics"', '"inertia": "model"', "use one of"),
        ("+ u[0] ** 2", "+ 0.5 * u[0] ** 2", "squares of stage_residuals sum to"),
        ("quadratic_cost", "affine_dynamics", "affine_dynamics=True is not true of dynamics"),
        ("xp.sin(angle)", "xp.sin(angle + t)", "time_varying=False, but dynamics reads t"),
    ],
)
def test_a_slip_gets_a_message_that_names_it(file, right, slip, message):
    assert right in file.read_text()
    file.write_text(file.read_text().replace(right, slip))
    with pytest.raises(ProblemError, match=message):
        spec = get_problem(file)
        Reference(spec, spec.sample(0))

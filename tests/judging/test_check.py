"""`mpcbench check`, on a small dense solver into which the tests put slips."""

from pathlib import Path

import pytest
from typer.testing import CliRunner

from mpcbench.adapters import get_adapter
from mpcbench.harness.cli import build_app
from mpcbench.harness.judging import conformance
from mpcbench.harness.judging.checks import check_case

SCALAR, TRACKING, _, BOUNDED, *_ = conformance.KIT
ADAPTER = """
import jax
import jax.numpy as jnp
from mpcbench.adapters import Adapter, Plan, Solver

def build(model, budget):
    def rollout(x0, controls, params):
        def step(x, at):
            u, t = at
            return model.dynamics(x, u, t, params), (x, model.stage_cost(x, u, t, params))
        last, (states, costs) = jax.lax.scan(step, x0, (controls, jnp.arange(len(controls))))
        return costs.sum() + model.terminal_cost(last, params), jnp.vstack([states, last])

    def solve(x0, params, guess):
        cost = lambda u: rollout(x0, u.reshape(-1, model.control_dim), params)[0]
        zero = jnp.zeros(model.horizon * model.control_dim)
        u = -jnp.linalg.solve(jax.hessian(cost)(zero), jax.grad(cost)(zero))
        controls = u[: guess.size].reshape(guess.shape)
        return Plan(rollout(x0, controls, params)[1], controls)

    return Solver(solve)

ADAPTER = Adapter(name="dense", framework="jax", build=build, supports=["control_bounds"])
"""
UNSOLVED = ("u[: guess.size].reshape(guess.shape)", "jnp.zeros_like(guess)")


def write_adapter(*edits):
    text = ADAPTER
    for right, slip in edits:
        assert right in text
        text = text.replace(right, slip)
    Path("dense.py").write_text(text)
    return get_adapter("dense", ["dense.py"])


def check(*arguments):
    return CliRunner().invoke(build_app(), ["check", *arguments])


@pytest.fixture
def short_kit(monkeypatch):
    monkeypatch.setattr(conformance, "KIT", [SCALAR])


@pytest.mark.parametrize(
    ("spec", "right", "slip", "named"),
    [
        (SCALAR, "costs.sum()", "2 * costs.sum()", "a factor of 1/2: the stage cost has twice"),
        (SCALAR, "zeros(model.horizon ", "zeros((model.horizon + 1) ", "horizon off by one"),
        (SCALAR, "cost(last, params)", "cost(x0, params)", "terminal cost is left out"),
        (SCALAR, "u[: guess.size]", "jax.lax.stop_gradient(u)", "a lost gradient"),
        (SCALAR, "rollout(x0, u.", "rollout(jax.lax.stop_gradient(x0), u.", "initial state"),
        (SCALAR, "u[: guess.size]", "(2 * u - jax.lax.stop_gradient(u))", "twice the right one"),
        (SCALAR, *UNSOLVED, "returned unsolved"),
        (SCALAR, "[states, last]", "[last, last]", "the states are not x0"),
        (BOUNDED, "dense", "dense", "constraints are ignored"),
        (TRACKING, "jax.hessian(cost)", "2 * jax.hessian(cost)", None),
        (TRACKING, "stage_cost(x, u, t,", "stage_cost(x, u, t + 1,", "time t is off by one"),
    ],
)
def test_the_kit_names_the_slip(spec, right, slip, named):
    entry = write_adapter((right, slip))
    outcome = check_case(entry, spec, spec.sample(0), "converged", name_slips=True)
    assert outcome.failed
    assert named in outcome.note if named else "slip" not in outcome.note


def test_a_right_adapter_passes_and_skips_what_it_cannot_take(short_kit):
    write_adapter()
    Path("tiny.py").write_text(
        "from dataclasses import replace\nfrom mpcbench.problems import get_problem\n"
        "P = replace(get_problem('qp1', batch=1, horizon=2, episode_length=2), name='tiny')\n"
    )
    result = check("--adapter", "dense.py", "--problem", "tiny.py", "--problem", "attitude")
    assert result.exit_code == 0, result.output
    assert result.output.count(" correct ") == 2
    assert "does not support nonlinear dynamics" in result.output


@pytest.mark.parametrize("protocol", ["converged", "paper"])
def test_claiming_success_with_zero_controls_is_wrong(short_kit, protocol):
    write_adapter(UNSOLVED)
    result = check("--adapter", "dense.py", "--problem", "qp-small", "--protocol", protocol)
    assert result.exit_code == 1
    assert "FAIL dense  wrong solution" in result.output
    assert "80 of 80 solves claim success but are not optimal" in result.output


def test_an_adapters_error_is_shown_as_text_with_its_line(short_kit):
    write_adapter(("return Solver(solve)", r"raise RuntimeError('[red]\x1b[2J')"))
    result = check("--adapter", "dense.py", "--problem", "qp-small")
    assert result.exit_code == 1
    assert r"dense.py, line 20: RuntimeError: [red]\x1b[2J" in result.output


def test_cold_starts_are_verified_and_not_taken_on_trust():
    write_adapter(UNSOLVED, ("control_bounds", "nonlinear_dynamics"))
    result = check("--adapter", "dense.py", "--cold-starts", "3")
    assert result.output.splitlines()[3].split() == ["dense", "0.0%", "100.0%", "-"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--solver", "difmpc"], "Did you mean 'diffmpc'"),
        (["--problem", "atitude"], "did you mean 'attitude'"),
        (["--problem", "lost.py"], "no problem file at lost.py"),
        (["--protocol", "fast"], "protocol must be one of"),
        (["--cold-starts", "1000000"], "batch must be a whole number from 1 to 65,536"),
        (["--cold-starts", "4", "--problem", "qp1"], "takes neither"),
    ],
)
def test_bad_arguments_are_usage_errors(arguments, message):
    result = check(*arguments)
    assert result.exit_code == 2
    assert message in result.output

"""Made-up results. Their figures test the report, and say nothing of any solver."""

import pytest

from mpcbench.reports import Accuracy, Machine, Results, Row, Run, Sizes

SIZES = Sizes(state_dim=8, control_dim=4, horizon=40, batch=64, episode_length=50)
MACHINE = Machine(host="0", cpu="Made-up processor", cores=2, memory_bytes=8 * 10**9)


class Make:
    sizes = SIZES

    @staticmethod
    def rows(
        solver, seconds, problem="qp1", *, verdict="correct", error=1e-14, noise=0.01, **fields
    ):
        """Both passes for each seed of `seconds`. The backward pass takes twice as long."""
        by_seed = seconds if isinstance(seconds, dict) else dict.fromkeys(range(3), seconds)
        accuracy = {"verdict": verdict, "gradient_error": error, "gradient_tolerance": 1e-6}
        accuracy |= fields.pop("accuracy", {})
        rounds = fields.pop("rounds", 5)
        fields = {"device": "cpu", "protocol": "converged", "sizes": SIZES, "status": "ok"} | fields
        rows = []
        for seed, time in by_seed.items():
            for pass_, factor in (("forward", 1), ("backward", 2)):
                row = {"problem": problem, "solver": solver, "seed": seed, "pass": pass_}
                if fields["status"] == "ok":
                    # Symmetric about 1, so that the median is exact.
                    steps = [1 + noise * (index - (rounds - 1) / 2) for index in range(rounds)]
                    row["times_s"] = [time * factor * step for step in steps]
                    row["accuracy"] = Accuracy(**accuracy)
                rows.append(Row(**row, **fields))
        return rows

    @staticmethod
    def results(*groups, host="0", **run):
        run = Run(machine=MACHINE.model_copy(update={"host": host}), **run)
        return Results(runs={"": run}, rows=[row for group in groups for row in group])


@pytest.fixture(scope="session")
def make():
    return Make

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mpcbench.problems import get_problem
from mpcbench.problems.references import Reference, cache
from mpcbench.problems.references.nonlinear import NonlinearSolver

SAMPLE = Path(__file__).parents[1] / "samples" / "reference-v1.npz"


def answer():
    return {"values": np.arange(3.0), "more": np.ones(2)}


def never(*arguments):
    raise AssertionError("it was computed again")


def test_a_stored_entry_of_version_1_is_read():
    cache.cache_folder().mkdir(parents=True)
    shutil.copy(SAMPLE, cache.cache_folder() / "v1-sample.npz")
    np.testing.assert_equal(cache.cached("sample", never), answer())


def test_a_reference_is_reused_until_the_problem_or_its_data_changes(monkeypatch):
    spec = get_problem("attitude", batch=1, horizon=3, episode_length=2)
    instance = spec.sample(0)
    loss = Reference(spec, instance).loss
    monkeypatch.setattr(NonlinearSolver, "solve", never)
    assert Reference(spec, spec.sample(0)).loss == loss
    for other in (
        Reference(spec, instance.replace(x0=instance.x0 + 1e-12)),
        Reference(replace(spec, dynamics=lambda *at: 1.000000001 * spec.dynamics(*at)), instance),
        Reference(replace(spec, step_loss=spec.stage_cost), instance),
        Reference(spec.resized(horizon=4), instance),
    ):
        with pytest.raises(AssertionError, match="computed again"):
            other.require_solutions()


def test_no_damage_to_an_entry_changes_the_answer():
    cache.cached("key", answer)
    (path,) = cache.cache_folder().glob("*.npz")
    good = path.read_bytes()
    flipped = [good[:i] + bytes([good[i] ^ 0x55]) + good[i + 1 :] for i in range(0, len(good), 7)]
    for damaged in (b"", good[:100], b"text", SAMPLE.read_bytes(), *flipped):
        path.write_bytes(damaged)
        np.testing.assert_equal(cache.cached("key", answer), answer())
    np.testing.assert_equal(cache.cached("key", never), answer())


def test_callers_at_one_time_compute_once():
    calls, barrier = [], threading.Barrier(4)

    def slow():
        calls.append(None)
        time.sleep(0.1)
        return answer()

    def ask(_):
        barrier.wait()
        return cache.cached("key", slow)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(ask, range(4))), [answer()] * 4)
    assert len(calls) == 1


def test_a_folder_that_cannot_be_made_costs_only_time(monkeypatch):
    Path("file").touch()
    monkeypatch.setenv("MPCBENCH_CACHE", "file/below")
    np.testing.assert_equal(cache.cached("key", answer), answer())


def test_the_folder_stays_within_its_limit(monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3000)
    for key in "abcdefgh":
        cache.cached(key, answer)
    assert 0 < sum(path.stat().st_size for path in cache.cache_folder().iterdir()) <= 3000

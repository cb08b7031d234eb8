"""The baseline and a learned policy on the same roads, none of which training has seen."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import track as with_progress

from ...problems.drift.roads import OUTCOMES, SUCCESS, Road, dry_roads, sample_roads
from ...problems.drift.tracks import Track, get_track
from ...reports.storage import write_atomically
from .laps import GROUP, drive_laps, outcomes_of
from .limits import MAX_EPISODES, MAX_SEED, require_range
from .plots import Trial, plot_parameters, plot_paths, plot_states
from .policy import BASELINE, SHIPPED, load_policy, log_scales_of

FORMAT, VERSION = "mpcbench-drift-evaluation", 1
SUMMARY_FILE = "summary.json"
PLOTTED_LAPS = 100


def evaluate_drift(
    out: Path, params: Path | None, track_name: str, episodes: int, seed: int
) -> dict[str, Any]:
    """Write the summary and the plots to ``out``, and return the summary."""
    require_range("--episodes", episodes, 1, MAX_EPISODES)
    require_range("--seed", seed, 0, MAX_SEED)
    track = get_track(track_name)
    learned = load_policy(params or SHIPPED)
    _claim(out)

    # One dry road with the nominal car rides along, last.
    wet, dry = sample_roads("evaluation", seed, episodes), dry_roads(np.zeros(1))
    roads = jax.tree.map(np.append, wet, dry)
    trials, dry_outcomes = {}, {}
    for name, log_scales in {"baseline": BASELINE, "learned": log_scales_of(learned)}.items():
        trials[name], dry_outcomes[name] = _try_policy(name, track, log_scales, roads)

    summary = {
        "format": FORMAT,
        "version": VERSION,
        "track": track_name,
        "episodes": episodes,
        "seed": seed,
        **{f"{name}_success": t.outcomes.count(SUCCESS) / episodes for name, t in trials.items()},
        "counts": {
            name: {outcome: trial.outcomes.count(outcome) for outcome in OUTCOMES}
            for name, trial in trials.items()
        },
        "dry_road": dry_outcomes,
        "parameters": {
            "file": str(params) if params else None,
            "command": learned.command,
            "values": learned.values,
        },
        "outcomes": {name: trial.outcomes for name, trial in trials.items()},
    }
    write_atomically(out / SUMMARY_FILE, json.dumps(summary, indent=1) + "\n")
    plot_paths(track, wet, trials, out / "paths.png")
    plot_states(trials, out / "states.png")
    plot_parameters(log_scales_of(learned), out / "parameters.png")
    return summary


def describe(summary: dict[str, Any]) -> str:
    lines = [f"{summary['track']}, {summary['episodes']} roads, seed {summary['seed']}"]
    for name, counts in summary["counts"].items():
        tally = ", ".join(f"{outcome}: {count}" for outcome, count in counts.items() if count)
        rate, dry = summary[f"{name}_success"], summary["dry_road"][name]
        lines.append(f"{name:>8} {rate:6.1%} ({tally}); on a dry road: {dry}")
    return "\n".join(lines)


def _claim(out: Path) -> None:
    """Fail before the work if the folder cannot be used, or its summary is not one of ours."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, but {out} is a file")
    out.mkdir(parents=True, exist_ok=True)
    if not (path := out / SUMMARY_FILE).exists():
        return
    try:
        ours = json.loads(path.read_bytes())["format"] == FORMAT
    except (ValueError, KeyError, TypeError, RecursionError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not from `mpcbench evaluate`; choose another --out")


def _try_policy(name: str, track: Track, log_scales: np.ndarray, roads: Road) -> tuple[Trial, str]:
    """The trial on all roads but the last, and the outcome on that one."""
    console = Console(stderr=True)
    firsts = range(0, len(roads.start), GROUP)
    outcomes, kept = [], []
    for first in with_progress(
        firsts, name, console=console, transient=True, disable=not console.is_terminal
    ):
        laps = drive_laps(track, log_scales, _rows(roads, first, first + GROUP))
        outcomes += outcomes_of(track, laps)
        if first < PLOTTED_LAPS:
            kept.append(laps)
    *wet, dry = outcomes
    shown = jax.tree.map(lambda *groups: np.concatenate(groups), *kept)
    return Trial(wet, _rows(shown, 0, min(len(wet), PLOTTED_LAPS))), dry


def _rows(arrays: Any, start: int, stop: int) -> Any:
    return jax.tree.map(lambda values: values[start:stop], arrays)

"""What `eval` and `calibrate` do with a stored run."""

import shutil
import time
from pathlib import Path
from typing import Any

from evo_jax.config.job import Job
from evo_jax.errors import InputError, past_refusing
from evo_jax.files import write_json, writing
from evo_jax.policies.budget import verdict_episodes
from evo_jax.policies.calibration import choose_and_judge
from evo_jax.policies.evaluation import describe_sample, evaluation_stream, reopened
from evo_jax.policies.verdict import sample_flaws, verdict
from evo_jax.runs import checkpoints
from evo_jax.runs.folder import SUMMARY, check_vacant, locked, write_config
from evo_jax.runs.records import copy_records
from evo_jax.runs.stored import StoredRun
from evo_jax.training.sampling import sample_episodes

_MANY_EPISODES = 1000  # For deciding on workers, before a verdict's size is known.


def _speed(run: StoredRun, backend: str) -> float:
    """Training's steps a second for each seed, if they say anything of `backend`."""
    saved = run.checkpoint
    speed = saved.epoch * run.job.hyper.steps_per_epoch / saved.seconds["train_seconds"]
    return speed if backend == run.backend else 0.0


def score(
    run: StoredRun,
    job: Job,
    own_env: Any,
    seeds: tuple[int, ...],
    episodes: int,
    deterministic: bool,
) -> dict[str, Any]:
    """The figures of `episodes` fresh episodes for each of `seeds`, in `job`'s environment."""
    policies, stream = run.policies_of(seeds), evaluation_stream(job)
    with reopened(run, job, own_env, episodes) as opened, opened.for_evaluation() as source:
        sample = sample_episodes(source, policies, seeds, episodes, deterministic, stream)
        figures = describe_sample(sample, seeds, job, source.backend, deterministic)
        return figures | {"flaws": sample_flaws(source, sample)}


def judge(
    run: StoredRun,
    job: Job,
    own_env: Any,
    seeds: tuple[int, ...],
    episodes: int | None,
    deterministic: bool,
) -> dict[str, Any]:
    """As `score`, with a `verdict` on `job`'s target. By default it plays as many as training's."""
    run.policies_of(seeds)  # A wrong seed is refused before the environment is opened.
    with (
        reopened(run, job, own_env, episodes or _MANY_EPISODES) as opened,
        opened.for_evaluation() as source,
    ):
        run = run.under(job)
        count = episodes or verdict_episodes(run, source, _speed(run, source.backend))
        found = verdict(run, source, seeds, count, evaluation_stream(job), sequential=not episodes)
    figures = found["mean_action"] if deterministic else found
    shown = {name: figures[name] for name in found["mean_action"] if name != "outcome"}
    return shown | {"flaws": found["flaws"], "verdict": found}


def calibrate(run: StoredRun, job: Job, own_env: Any, out: Path) -> None:
    """Write to `out` a copy of `run` whose policy is chosen and judged for `job`."""
    began = time.monotonic()
    if not run.trained_policies.has_dial:
        raise InputError(
            f"{run.folder} has one policy, and no range to choose from. Judge it with `eval "
            "--violation_target`, or train a range with --algo=target_ppo and --init_from."
        )
    if not run.summary:
        raise InputError(f"{run.folder} has not finished. Let it train, or --resume it.")
    epoch = run.checkpoint.epoch
    job = job.changed(total_steps=epoch * job.hyper.steps_per_epoch)
    with reopened(run, job, own_env, _MANY_EPISODES) as source:
        speed = _speed(run, source.backend)
        judged = choose_and_judge(run.under(job), source, speed, as_trained=False)
    with locked(out):
        check_vacant(out)
        with past_refusing(), writing(out):
            shutil.copytree(checkpoints.path_of(run.folder, epoch), checkpoints.path_of(out, epoch))
            copy_records(run.folder, out, epoch)
            write_config(out, job, source.backend, source.spec)
            seconds = {"calibration_seconds": time.monotonic() - began}
            write_json(out / SUMMARY, run.summary | judged | seconds)

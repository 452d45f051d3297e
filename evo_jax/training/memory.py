"""Refuses a run that cannot fit in memory, before anything is allocated."""

import math

import jax
import psutil

from evo_jax.envs.source import Source
from evo_jax.envs.spec import Spec
from evo_jax.envs.workers.pool import Pool
from evo_jax.errors import InputError
from evo_jax.jobs.job import Job
from evo_jax.machine import memory_limit
from evo_jax.tasks.navigation import NAVIGATION_TASKS
from evo_jax.training.devices import Placement
from evo_jax.training.learners import learner_shapes

_FLOAT = 4
# Rough bytes that one environment takes, at a reset included.
_ENVIRONMENT_BYTES = {"safety_gymnasium": 8e6, "mujoco": 2e5, "brax": 5e5}
_OTHER_ENVIRONMENT_BYTES = 2e4
_WIDE_SEARCH_BYTES = 3e5  # For the layouts that a GPU tries at once on a navigation task.
_WORKER_BYTES = 1.7e8
_OWN_BYTES = 1.1e9  # Of the libraries and the compiler, on the host.


def estimate(job: Job, spec: Spec, backend: str, placement: Placement) -> dict[str, float]:
    """Bytes for all seeds, by the flags that set them."""
    hyper, seeds = job.hyper, placement.padded * placement.parts
    updating = len(placement.devices) if placement.on_cpu else seeds
    rollout = 2 * spec.input_size + 2 * spec.action_size + 16
    activations = 4 * spec.input_size + 6 * sum(hyper.hidden_sizes)
    leaves = jax.tree.leaves(learner_shapes(job, spec))
    learner = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)
    learner += _FLOAT * hyper.extra_update_floats(spec.action_size)
    environment = _ENVIRONMENT_BYTES.get(backend, _OTHER_ENVIRONMENT_BYTES)
    if job.env in NAVIGATION_TASKS and backend == "jax" and not placement.on_cpu:
        environment += _WIDE_SEARCH_BYTES
    batch = (
        _FLOAT
        * hyper.steps_per_epoch
        / hyper.action_repeat
        * (seeds * rollout + updating * activations)
    )
    return {
        "--steps_per_epoch": batch,
        "--num_envs": seeds * hyper.num_envs * environment,
        "--hidden_sizes or the buffers' sizes": 3 * seeds * learner,
    }


def _host_memory() -> float:
    # What the process holds already is part of `_OWN_BYTES`.
    held = min(psutil.Process().memory_info().rss, _OWN_BYTES)
    return min(psutil.virtual_memory().available + held, memory_limit())


def _device_memory(placement: Placement) -> float:
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in placement.devices]
    return sum(limit or math.inf for limit in limits)


def _check(kind: str, parts: dict[str, float], fixed: float, available: float) -> None:
    if (needed := fixed + sum(parts.values())) > available:
        fix = "Give the job more memory."
        if fixed < available:
            fix = f"Reduce {max(parts, key=parts.__getitem__)}, or train fewer --seeds."
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of {kind}, and {available / 1e9:,.1f} GB "
            f"is available. {fix}"
        )


def check_memory(job: Job, source: Source, placement: Placement) -> None:
    """Raise an `InputError` that names the flag to reduce, if the run would not fit.

    A simulator on the host, and its workers, take the host's memory wherever the learner is.
    """
    parts = estimate(job, source.spec, source.backend, placement)
    on_host = {"--num_envs": parts.pop("--num_envs")} if source.on_host else {}
    if isinstance(source.simulator, Pool):
        copies = len(job.seeds) * job.hyper.num_envs
        on_host["--workers"] = _WORKER_BYTES * min(source.simulator.most_workers, copies)
    if placement.on_cpu:
        on_host |= parts
    else:
        _check("GPU memory", parts, 0.0, _device_memory(placement))
    _check("memory", on_host, _OWN_BYTES, _host_memory())

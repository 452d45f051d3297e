"""One sitting of training, from a checked plan to a finished folder."""

from typing import Any

from evo_jax.driver.choices import settle
from evo_jax.driver.inheritance import inheritance
from evo_jax.driver.loop import run_epochs
from evo_jax.driver.tracker import check_tracker
from evo_jax.envs.source import open_source
from evo_jax.files import write_json, writing
from evo_jax.runs import checkpoints
from evo_jax.runs.folder import SUMMARY, check_spec, check_vacant, locked, write_config
from evo_jax.runs.plans import Plan
from evo_jax.training.devices import Placement, use_every_core
from evo_jax.training.learners import check_algorithm
from evo_jax.training.memory import check_memory


def train(plan: Plan, own_env: Any, began: float) -> None:
    """`began` is when the user asked, on the monotonic clock."""
    job, folder, resuming = plan
    check_tracker(job)
    use_every_core()
    with open_source(
        job, len(job.seeds) * job.hyper.num_envs, own_env, len(job.seeds) * job.total_steps
    ) as source:
        # An off-policy epoch is nearly all small updates, which no device can take a share of.
        divisible = 1 if "buffer_size" in job.read else job.hyper.num_envs
        placement = Placement.choose(len(job.seeds), source.simulator is not None, divisible)
        job = settle(job, source)
        check_algorithm(job, source.spec)
        inherited = (
            None if checkpoints.exist(folder) and resuming else inheritance(job, source.spec)
        )
        check_memory(job, source.spec, source.backend, placement)
        if source.simulator is not None:  # A refusal of its copies must leave no folder.
            source.simulator.allocate(len(job.seeds) * job.hyper.num_envs)
        with locked(folder):
            saved = None
            if resuming:
                check_spec(folder, source.spec)
                saved = checkpoints.load(folder)
            else:
                check_vacant(folder)  # Again, now that no other process can fill it.
            write_config(folder, job, source.backend, source.spec)
            if saved and saved.epoch >= job.epochs:
                if (folder / SUMMARY).exists():
                    return
                seconds = saved.seconds
            else:
                with writing(folder):
                    (folder / SUMMARY).unlink(missing_ok=True)
                seconds = run_epochs(job, folder, source, placement, saved or inherited, began)

            # Imported here, since pandas and SciPy would delay the first epoch.
            from evo_jax.driver.summary import summarize

            write_json(folder / SUMMARY, summarize(folder, source, seconds))

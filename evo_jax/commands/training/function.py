"""`make_train`: checks and settles a job as `train` does, and returns its pure function."""

from collections.abc import Callable, Mapping
from typing import Any

from evo_jax.commands.training.choices import fitted_to, warn_before_training
from evo_jax.commands.training.plans import plan
from evo_jax.errors import InputError
from evo_jax.jobs.job import INCIDENTAL
from evo_jax.tasks.opening import for_training, open_source
from evo_jax.training.devices import use_every_core
from evo_jax.training.learners import check_algorithm
from evo_jax.training.pure import Trained, pure_training

_NEED_A_FOLDER = ("out", "resume", "callback", "init_from", "controller", "max_episodes")


def make_train(settings: Mapping[str, Any], own_env: Any) -> Callable[..., Trained]:
    """The training that `settings` ask for. `own_env` is an environment given as an object."""
    if settings.get("seeds") is not None:
        raise InputError("make_train takes no seeds. Call its function with jax.random.key(seed).")
    for name in (name for name in (*_NEED_A_FOLDER, *INCIDENTAL) if settings.get(name)):
        raise InputError(f"make_train only computes, so it takes no {name}. Use evo_jax.train.")
    job, _, _, choices = plan(settings, None, False)
    use_every_core()
    copies = job.hyper.num_envs or 1
    with open_source(job, copies, own_env, job.total_steps) as opened:
        if opened.on_host:
            raise InputError(
                f"make_train needs a task in JAX, but {job.env} steps on the host, on the "
                f"{opened.backend} back end. Use evo_jax.train, or a back end that is in JAX."
            )
        with for_training(opened, job, 1, copies, job.total_steps) as source:
            job, source = fitted_to(source, job, choices)
            check_algorithm(job, source.spec)
            warn_before_training(job, source)
            with source.batched(job.hyper.num_envs) as env:
                return pure_training(job, env)

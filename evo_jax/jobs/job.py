"""A run's settings: what to train, where, and for how long."""

import dataclasses
from typing import Any

from evo_jax.algorithms.registry import algorithm_name
from evo_jax.errors import InputError
from evo_jax.jobs.presets import PRESETS
from evo_jax.jobs.tests import MAX_ROUGHNESS, TargetTest
from evo_jax.settings.common import CommonSettings
from evo_jax.settings.declarations import fields_of
from evo_jax.settings.objects import controller_name
from evo_jax.settings.values import (
    DISCOUNT,
    POSITIVE,
    Choice,
    Several,
    Whole,
    absolute_path,
    json_object,
    key_names,
    roughness,
    setting,
    switch,
    text,
)
from evo_jax.tasks.catalog import TASKS

CORRECTION = 0.1


@dataclasses.dataclass(frozen=True)
class Origin:
    """How a run came about, as far as its verdict or a later command must know."""

    # How many runs this one descends from, by `--init_from` or `calibrate`. It selects the random
    # numbers of fresh episodes, so that no run is judged on episodes that an ancestor has seen.
    generation: int = 0
    assumed_limit: bool = False  # An earlier release took the default limit for the user's task.
    calibrated_from: str | None = None
    # Of the controller that the run corrects. Earlier releases stored none that can be checked.
    controller_identity: dict[str, Any] | None = None
    first_format: int | None = None  # For a run that an earlier release began, the format then.


@dataclasses.dataclass(frozen=True)
class Job(TargetTest):
    """Everything that describes a run. Each field made by `setting` is a flag."""

    algo: str = setting(
        "evo",
        algorithm_name,
        "One from `list`, module:name, or auto: evo, or with a violation target a learner of ours.",
    )
    controller: str | None = setting(
        None, controller_name, "A controller to correct: anything that `verify` takes."
    )
    controller_kwargs: dict[str, Any] | None = setting(
        None, json_object, "A JSON object for that controller's constructor, or for each call."
    )
    correction: float | None = setting(
        None,
        DISCOUNT,
        f"The largest correction, as a share of the action's range. Default: {CORRECTION}.",
    )
    max_roughness: float | None = setting(None, roughness, MAX_ROUGHNESS)
    memory: bool = setting(
        False, switch, "Let the policy remember its observations and actions, but never costs."
    )
    critic_only: tuple[str, ...] | None = setting(
        None,
        key_names,
        "Keys of the observation to hide from the policy, or none. Default: privileged_state.",
    )
    seeds: tuple[int, ...] = setting(
        (0,), Several(Whole(0), distinct=True), "The seeds to train together, such as 0,1,2 or 0-5."
    )
    total_steps: int = setting(
        5_000_000, Whole(1, 10**13), "Steps for each seed, rounded up to whole epochs."
    )
    preset: str = setting(
        "default",
        Choice("preset", PRESETS),
        f"Hyperparameters to start from: {', '.join(PRESETS)}.",
    )
    checkpoint_seconds: float = setting(60.0, POSITIVE, "Seconds between checkpoints.")
    init_from: str | None = setting(
        None, absolute_path, "A run whose policy, critics and settings to start from."
    )
    wandb_project: str | None = setting(None, text, "Log to this Weights & Biases project too.")
    hyper: CommonSettings = CommonSettings()  # An instance of the algorithm's settings class.
    hyper_names: tuple[str, ...] = ()  # Those of its fields that the algorithm reads.
    origin: Origin = Origin()

    @property
    def epochs(self) -> int:
        """The epochs in the whole run."""
        return -(-self.total_steps // self.hyper.steps_per_epoch)

    def settings(self) -> dict[str, Any]:
        """Every setting of the job and of its algorithm, by its flag's name."""
        values = vars(self.hyper) | vars(self)
        return {name: values[name] for name in (*JOB_SETTINGS, *self.hyper_names)}

    def has_limit_for(self, env: str) -> bool:
        """Whether the cost limit carries over to `env`. One that may be only a default does not."""
        return not (self.origin.assumed_limit or (self.env in TASKS and env not in TASKS))

    def with_hyper(self, **changes: Any) -> "Job":
        """This job with some of its algorithm's settings changed."""
        return dataclasses.replace(self, hyper=dataclasses.replace(self.hyper, **changes))

    def changed(self, **changes: Any) -> "Job":
        """This job with any parsed settings changed, checked again."""
        own = {name: value for name, value in changes.items() if name in JOB_SETTINGS}
        hyper = {name: value for name, value in changes.items() if name in vars(self.hyper)}
        if (job := dataclasses.replace(self, **own)).limits:
            hyper["cost_limit"] = 1.0
        return checked(job.with_hyper(**hyper))

    def with_origin(self, **changes: Any) -> "Job":
        """This job with some fields of its `Origin` changed."""
        return dataclasses.replace(self, origin=dataclasses.replace(self.origin, **changes))


JOB_SETTINGS = fields_of(Job)
# These change how a run is carried out, and not what it learns.
INCIDENTAL = (
    "checkpoint_seconds",
    "bridge_python",
    "worker_timeout",
    "workers",
    "ray",
    "wandb_project",
)


def checked(job: Job) -> Job:
    """`job`, or an `InputError` if its settings contradict each other. None is not yet chosen."""
    hyper = job.hyper
    unit = (hyper.num_envs or 1) * (hyper.action_repeat or 1)
    if (hyper.steps_per_epoch or 0) % unit:
        nearest = max(round(hyper.steps_per_epoch / unit), 1) * unit
        factors = [f"--num_envs={hyper.num_envs}"] if hyper.num_envs else []
        if (hyper.action_repeat or 1) > 1:
            factors.append(f"--action_repeat={hyper.action_repeat}")
        raise InputError(
            f"{' times '.join(factors)} must divide --steps_per_epoch={hyper.steps_per_epoch}. "
            f"Try --steps_per_epoch={nearest}."
        )
    hyper.check_values()
    job.check()
    return job

"""A run's settings, and how what a user gave is resolved into them."""

import dataclasses
import functools
import re
import sys
from collections.abc import Mapping
from typing import Any

from evo_jax.config.algorithms import (
    ALGORITHMS,
    BUILT_IN,
    PRESETS,
    algorithm_name,
    users_algorithm,
)
from evo_jax.config.declarations import Declared, declared
from evo_jax.config.hyper import COMMON, HYPERPARAMETERS, Hyper, hyper_with, is_traced
from evo_jax.config.values import (
    POSITIVE,
    Choice,
    Several,
    Whole,
    absolute_path,
    json_object,
    plain,
    setting,
    text,
)
from evo_jax.envs.tasks.catalog import BACKENDS, TASKS
from evo_jax.errors import InputError, unknown


def _environment(value: Any) -> str:
    """A task id, a Gymnasium id, `module:name`, or `<Name>` for an object given in Python."""
    name, registry = text(value), getattr(sys.modules.get("gymnasium"), "registry", ())
    if ":" in name or name.startswith("<") or name in registry:
        return name
    # Other ids are looked up once Gymnasium has loaded, but a slip in one of ours is told at once.
    if re.search(r"-v\d+$", name) and not plain(name).startswith("safety"):
        return name
    return Choice("task", TASKS)(name)


@dataclasses.dataclass(frozen=True)
class Job:
    """What to train, where, and for how long."""

    algo: str = setting("evo", algorithm_name, "An algorithm from `list`, or module:name.")
    env: str = setting(
        "SafetyPointCircle1-v0", _environment, "A task id, a Gymnasium id, or module:factory."
    )
    env_kwargs: dict[str, Any] | None = setting(
        None, json_object, "A JSON object of arguments for a Gymnasium id or a factory."
    )
    backend: str = setting(
        "auto", Choice("back end", ("auto", *BACKENDS)), "The simulator; see `list`."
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
        "Hyperparameters to start from: default, paper or gpu.",
    )
    checkpoint_seconds: float = setting(60.0, POSITIVE, "Seconds between checkpoints.")
    bridge_python: str | None = setting(
        None, text, "A Python that has safety-gymnasium 1.0.0. By default one is made."
    )
    worker_timeout: float = setting(30.0, POSITIVE, "Seconds that a worker may take to answer.")
    workers: int | None = setting(
        None, Whole(1, 1024), "Processes that step a Gymnasium simulator. By default, as pays."
    )
    init_from: str | None = setting(
        None, absolute_path, "A run whose policy, critics and settings to start from."
    )
    wandb_project: str | None = setting(None, text, "Log to this Weights & Biases project too.")
    hyper: Hyper = Hyper()
    read: tuple[str, ...] = ()  # The hyperparameters that its algorithm reads.

    @property
    def epochs(self) -> int:
        return -(-self.total_steps // self.hyper.steps_per_epoch)

    @property
    def learner(self) -> str:
        return _learner(self.algo, vars(self.hyper))

    def settings(self) -> dict[str, Any]:
        """Every setting that the algorithm reads, by its flag's name."""
        values = vars(self) | vars(self.hyper)
        return {name: values[name] for name in (*JOB_SETTINGS, *self.read)}

    def with_hyper(self, **changes: Any) -> "Job":
        return dataclasses.replace(self, hyper=dataclasses.replace(self.hyper, **changes))


# These change how a run is carried out, and not what it learns.
INCIDENTAL = ("checkpoint_seconds", "bridge_python", "worker_timeout", "workers", "wandb_project")
JOB_SETTINGS = {field.name: field for field in dataclasses.fields(Job) if field.metadata}
SETTINGS = JOB_SETTINGS | HYPERPARAMETERS
_TAKEN = {*JOB_SETTINGS, "out", "resume", "help", "flagfile", "spec", "versions", "format_version"}
_TAKEN |= set(dir(Hyper)) - set(HYPERPARAMETERS)

_NO_TARGET = {"target_learner": HYPERPARAMETERS["target_learner"]}

# Hyperparameters that another one's value switches off: (the other, whether it does so).
_SWITCHED_OFF = {
    "nu_init": ("violation_target", lambda target: target is not None),
    "nu_lr": ("violation_target", lambda target: target is not None),
    "max_level": ("violation_target", lambda target: target is not None),
    **dict.fromkeys(
        ("target_learner", "target_margin", "tail_weight", "tightening", "settling", "noise_hold"),
        ("violation_target", lambda target: target is None),
    ),
    "feedback_rate": ("max_price", lambda price: price == 0),
    "tail_quantile": ("tail_model", lambda model: model != "quantile"),
    "replay_steps": ("prioritization", lambda on: not on),
    "replay_in_constraint": ("prioritization", lambda on: not on),
}


def _learner(algo: str, values: Mapping[str, Any]) -> str:
    """What learns: the algorithm, or for EVO with a violation target that target's learner."""
    if algo != "evo" or values.get("violation_target") is None:
        return algo
    # Format 1 had only the one, and did not name it.
    return f"targets.{values.get('target_learner') or 'trust_region'}"


@functools.cache
def _built_in(learner: str) -> Declared:
    own = declared(BUILT_IN[learner], COMMON)
    # EVO's config.json lists a target's settings even where there is no target.
    return _built_in("targets.trust_region") | own | _NO_TARGET if learner == "evo" else own


def declarations(learner: str) -> Declared:
    """A learner's hyperparameters, with its own defaults. For a user's, this imports it."""
    if learner in BUILT_IN:
        return _built_in(learner)
    settings = getattr(users_algorithm(learner), "Settings", object)
    if not isinstance(settings, type):
        raise InputError(f"the Settings of {learner} must be a class")
    found = declared(settings, COMMON)
    for name, field in found.items():
        if name in _TAKEN or name != name.lower():
            raise InputError(f"{learner} cannot have a setting called {name}. Rename it.")
        if not callable(field.metadata["parse"]):
            raise InputError(f"{learner}'s {name} needs a range, such as Real(0, 1).")
    return found


def accepted(algo: str) -> Declared:
    """Every setting that may be given with an algorithm."""
    targets = declarations("targets.clipped") if algo == "evo" else {}
    return JOB_SETTINGS | targets | declarations(algo)


def reads(algo: str, name: str) -> bool:
    return name in accepted(algo)


def parse_value(name: str, value: Any, parser: Any) -> Any:
    try:
        return parser(value)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"--{name} {error}, but it is {value!r}") from None


def parse(given: Mapping[str, Any], known: Declared | None = None) -> dict[str, Any]:
    """Each given setting in its own type. None stands for a setting that is not given."""
    given = {
        name: value for name, value in given.items() if value is not None or name not in SETTINGS
    }
    known = SETTINGS | (known or accepted(algorithm_name(given.get("algo", Job.algo))))
    for name in given:
        if name not in known:
            raise unknown("setting", name, known)
    return {
        name: parse_value(name, value, known[name].metadata["parse"])
        for name, value in given.items()
        if value is not None
    }


def checked(job: Job) -> Job:
    hyper = job.hyper
    if hyper.steps_per_epoch % (unit := hyper.num_envs * (hyper.action_repeat or 1)):
        nearest = max(round(hyper.steps_per_epoch / unit), 1) * unit
        held = f" times --action_repeat={hyper.action_repeat}" * (unit > hyper.num_envs)
        raise InputError(
            f"--num_envs={hyper.num_envs}{held} must divide --steps_per_epoch="
            f"{hyper.steps_per_epoch}. Try --steps_per_epoch={nearest}."
        )
    if "buffer_size" in job.read and hyper.buffer_size < hyper.steps_per_epoch:
        raise InputError(f"--buffer_size must hold an epoch: at least {hyper.steps_per_epoch}")
    if job.env_kwargs and job.env in TASKS:
        raise InputError(f"{job.env} takes no --env_kwargs. They are for your own environment.")
    offered = TASKS.get(job.env, ())
    if job.backend not in ("auto", *offered):
        raise InputError(
            f"{job.env} does not run on the {job.backend} back end. "
            f"Use --backend={' or '.join(offered or ['auto'])}."
        )
    return job


def assemble(values: Mapping[str, Any], fields: Declared | None = None) -> Job:
    """A job from parsed settings and its learner's defaults, with no preset applied."""
    learner = _learner(values.get("algo", Job.algo), values)
    fields = fields or declarations(learner)
    own = (
        []
        if learner in BUILT_IN
        else [(k, is_traced(v)) for k, v in fields.items() if k not in COMMON]
    )
    hyper = hyper_with(tuple(own))(**{k: values.get(k, v.default) for k, v in fields.items()})
    settings = {name: value for name, value in values.items() if name in JOB_SETTINGS}
    return checked(Job(**settings, hyper=hyper, read=tuple(fields)))


def _target_learner(values: Mapping[str, Any]) -> str:
    """The clipped one, unless something was asked for that only the trust region does."""
    known = JOB_SETTINGS | declarations("targets.clipped")
    fits = values.get("preset") != "paper" and all(name in known for name in values)
    return "clipped" if fits else "trust_region"


def _refuse_unread(values: Mapping[str, Any], algo: str, learner: str) -> None:
    read = JOB_SETTINGS | declarations(learner)
    for name in (name for name in values if name not in read):
        if learner != algo:
            raise InputError(
                f"the target's {values['target_learner']} learner would ignore --{name}. Drop it, "
                "or the flags that chose that learner."
            )
        users = ", ".join(other for other in ALGORITHMS if name in declarations(other))
        raise InputError(f"--algo={algo} would ignore --{name}. Drop it, or use one of: {users}.")


def resolve(given: Mapping[str, Any]) -> Job:
    """The learner's defaults, then the preset, then what was given."""
    asked = parse(given)
    algo, values = asked.get("algo", Job.algo), dict(asked)
    if algo == "evo" and "violation_target" in values:
        values.setdefault("target_learner", _target_learner(values))
    learner = _learner(algo, values)
    _refuse_unread(values, algo, learner)
    values = PRESETS[values.get("preset", Job.preset)] | values
    if learner == "targets.clipped" and "steps_per_epoch" in values:
        # Its many environments suit its own epoch, and need not divide another.
        values.setdefault("num_envs", Hyper().num_envs)
    job = assemble(values)
    if algo in ALGORITHMS:
        for name, (other, switches_off) in _SWITCHED_OFF.items():
            if name in asked and switches_off(value := getattr(job.hyper, other)):
                raise InputError(
                    f"--{name} has no effect with --{other}={value}. Drop one of them."
                )
    usable = {"targets.trust_region": ("gpd",), "targets.clipped": ("gpd", "none")}.get(learner)
    if usable and job.hyper.tail_model not in usable:
        raise InputError(
            f"--violation_target has no effect with --tail_model={job.hyper.tail_model}. "
            "Drop one of them."
        )
    return job

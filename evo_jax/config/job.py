"""A run's settings, and how what a user gave is resolved into them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from evo_jax.config.algorithms import ALGORITHMS, PRESETS, TARGET_DEFAULTS
from evo_jax.config.hyper import Hyper
from evo_jax.config.tasks import BACKENDS, TASKS
from evo_jax.config.values import POSITIVE, Choice, Several, Whole, setting, text
from evo_jax.errors import InputError, unknown


def _environment(value: Any) -> str:
    """A task id, `module:factory`, or `<Name>` for an object that was given in Python."""
    name = text(value)
    if name in TASKS or ":" in name or name.startswith("<"):
        return name
    raise unknown("task", name, TASKS)


@dataclasses.dataclass(frozen=True)
class Job:
    """What to train, where, and for how long."""

    algo: str = setting("evo", Choice("algorithm", ALGORITHMS), "The algorithm; see `list`.")
    env: str = setting("SafetyPointCircle1-v0", _environment, "A task id, or module:factory.")
    backend: str = setting(
        "auto", Choice("back end", ("auto", *BACKENDS)), "The simulator; see `list`."
    )
    seeds: tuple[int, ...] = setting(
        (0,), Several(Whole(0), distinct=True), "The seeds to train together, such as 0,1,2."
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
    worker_timeout: float = setting(
        30.0, POSITIVE, "Seconds that a Safety Gymnasium worker may take to answer."
    )
    hyper: Hyper = Hyper()

    @property
    def epochs(self) -> int:
        return -(-self.total_steps // self.hyper.steps_per_epoch)

    def settings(self) -> dict[str, Any]:
        """Every setting that the algorithm reads, by its flag's name."""
        values = vars(self) | vars(self.hyper)
        return {name: values[name] for name in SETTINGS if reads(self.algo, name)}


_HYPER = {field.name: field for field in dataclasses.fields(Hyper)}
SETTINGS = {field.name: field for field in dataclasses.fields(Job) if field.metadata} | _HYPER

# Hyperparameters that another one's value switches off: (the other, whether it does so).
_SWITCHED_OFF = {
    "nu_init": ("violation_target", lambda target: target is not None),
    "nu_lr": ("violation_target", lambda target: target is not None),
    "max_level": ("violation_target", lambda target: target is not None),
    **dict.fromkeys(
        ("target_margin", "tail_weight", "tightening", "settling", "noise_hold"),
        ("violation_target", lambda target: target is None),
    ),
    "feedback_rate": ("max_price", lambda price: price == 0),
    "tail_quantile": ("tail_model", lambda model: model != "quantile"),
    "violation_target": ("tail_model", lambda model: model != "gpd"),
    "replay_steps": ("prioritization", lambda on: not on),
    "replay_in_constraint": ("prioritization", lambda on: not on),
}


def reads(algo: str, name: str) -> bool:
    return SETTINGS[name].metadata["group"] in ("", *ALGORITHMS[algo].groups.split())


def parse_value(name: str, value: Any, parser: Any) -> Any:
    try:
        return parser(value)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"--{name} {error}, but it is {value!r}") from None


def parse(given: Mapping[str, Any]) -> dict[str, Any]:
    """Each given setting in its own type. None stands for a setting that is not given."""
    for name in given:
        if name not in SETTINGS:
            raise unknown("setting", name, SETTINGS)
    return {
        name: parse_value(name, value, SETTINGS[name].metadata["parse"])
        for name, value in given.items()
        if value is not None
    }


def assemble(values: Mapping[str, Any]) -> Job:
    """A job from parsed settings, with no preset applied."""
    hyper = Hyper(**{name: value for name, value in values.items() if name in _HYPER})
    job = Job(**{name: value for name, value in values.items() if name not in _HYPER}, hyper=hyper)
    if hyper.steps_per_epoch % hyper.num_envs:
        nearest = max(round(hyper.steps_per_epoch / hyper.num_envs), 1) * hyper.num_envs
        raise InputError(
            f"--num_envs={hyper.num_envs} must divide --steps_per_epoch={hyper.steps_per_epoch}. "
            f"Try --steps_per_epoch={nearest}."
        )
    if reads(job.algo, "buffer_size") and hyper.buffer_size < hyper.steps_per_epoch:
        raise InputError(f"--buffer_size must hold an epoch: at least {hyper.steps_per_epoch}")
    offered = TASKS.get(job.env, ())
    if job.backend not in ("auto", *offered):
        raise InputError(
            f"{job.env} does not run on the {job.backend} back end. "
            f"Use --backend={' or '.join(offered or ['auto'])}."
        )
    return job


def resolve(given: Mapping[str, Any]) -> Job:
    """Defaults, then the algorithm's and a target's own, then the preset, then what was given."""
    values = parse(given)
    algo = values.get("algo", Job.algo)
    for name in values:
        if not reads(algo, name):
            users = ", ".join(other for other in ALGORITHMS if reads(other, name))
            raise InputError(
                f"--algo={algo} would ignore --{name}. Drop it, or use one of: {users}."
            )
    preset = PRESETS[values.get("preset", Job.preset)]
    preset = {name: value for name, value in preset.items() if reads(algo, name)}
    for_target = TARGET_DEFAULTS if "violation_target" in values else {}
    job = assemble(ALGORITHMS[algo].defaults | for_target | preset | values)
    for name, (other, switches_off) in _SWITCHED_OFF.items():
        if name in values and switches_off(value := getattr(job.hyper, other)):
            raise InputError(f"--{name} has no effect with --{other}={value}. Drop one of them.")
    return job

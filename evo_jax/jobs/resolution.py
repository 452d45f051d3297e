"""Turns what a user gave into a `Job`: the algorithm's defaults, then the preset, then flags."""

import reprlib
from collections.abc import Mapping
from typing import Any

from evo_jax.algorithms.hyper import HYPERPARAMETERS, Hyper, hyper_with
from evo_jax.algorithms.registry import (
    ALGORITHMS,
    TARGET_LEARNERS,
    algorithm_name,
    is_auto,
    users_algorithm,
    with_learner,
)
from evo_jax.errors import InputError, unknown
from evo_jax.jobs.job import CORRECTION, JOB_SETTINGS, Job, checked
from evo_jax.jobs.presets import PRESETS
from evo_jax.settings.common import COMMON
from evo_jax.settings.declarations import Declared, declared, is_traced
from evo_jax.tasks.catalog import TASKS

# Every built-in flag of `train`.
SETTINGS = HYPERPARAMETERS | JOB_SETTINGS
_RAREST = 1e-8
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 200
# Keys of config.json that are no settings.
NOT_SETTINGS = ("format_version", "spec", "versions", "run_origin")
_RESERVED = {*JOB_SETTINGS, *NOT_SETTINGS, *dir(Hyper), "out", "resume", "help", "flagfile"}
_RESERVED = _RESERVED - HYPERPARAMETERS.keys()


def declarations(algo: str) -> Declared:
    """An algorithm's settings, with its own defaults. For a user's algorithm, this imports it."""
    if algo in ALGORITHMS:
        return declared(ALGORITHMS[algo])
    settings = getattr(users_algorithm(algo), "Settings", object)
    if not isinstance(settings, type):
        raise InputError(f"the Settings of {algo} must be a class")
    found = declared(settings, COMMON)
    for name, field in found.items():
        shadows = name == "network" and field.metadata != COMMON[name].metadata
        if name in _RESERVED or shadows or name != name.lower():
            raise InputError(
                f"{algo} cannot have a setting called {name}. Rename it to own_{name.lower()}, "
                "which is also what its stored runs now call it."
            )
        if not callable(field.metadata["parse"]):
            raise InputError(f"{algo}'s {name} needs a range, such as Real(0, 1).")
    return found


def parse_value(name: str, value: Any, parser: Any) -> Any:
    """`parser(value)`, or an `InputError` that names the flag."""
    try:
        return parser(value)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"--{name} {error}, but it is {_BRIEF.repr(value)}") from None


def parse(given: Mapping[str, Any], own: Declared | None = None) -> dict[str, Any]:
    """Each given setting in its own type. A value of None stands for a setting that is not given.

    `own` are the settings known beside the built-in ones: by default those of the given `algo`.
    """
    algo = Job.algo if given.get("algo") is None else given["algo"]
    own = own or declarations(algorithm_name(algo))
    known = SETTINGS | own | JOB_SETTINGS
    for name in given:
        if name not in known:
            raise unknown("setting", name, known)
    return {
        name: parse_value(name, value, known[name].metadata["parse"])
        for name, value in given.items()
        if value is not None and not (name == "algo" and is_auto(value))
    }


def with_env_unread(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A stored run's `settings`, with a stand-in for any environment that is not built in.

    They can then be parsed without importing the module that registered a Gymnasium id.
    """
    if str(settings["env"]) in TASKS:
        return dict(settings)
    return {**settings, "env": "<unread>", "backend": "auto"}


def assemble(values: Mapping[str, Any], fields: Declared | None = None) -> Job:
    """A job from parsed settings and the defaults in `fields`, with no preset applied."""
    algo = values.get("algo", Job.algo)
    is_stored, fields = fields is not None, fields or declarations(algo)
    chosen = {name: values.get(name, field.default) for name, field in fields.items()}
    # An algorithm may read the job's limit and target, and may have its own defaults for them.
    shared = {name: chosen[name] for name in chosen.keys() & JOB_SETTINGS.keys()}
    if values.get("bounds"):
        shared["cost_limit"] = values.get("cost_limit")
    if values.get("bounds") or isinstance(chosen["cost_limit"], dict):
        chosen["cost_limit"] = 1.0
    if algo in ALGORITHMS:
        hyper = ALGORITHMS[algo](**chosen)
    else:
        own = tuple((name, is_traced(fields[name])) for name in fields if name not in COMMON)
        bases = () if is_stored else getattr(users_algorithm(algo), "Settings", object).__mro__
        varied = next((base for base in bases if base in ALGORITHMS.values()), None)
        hyper = hyper_with(own, varied)(
            **{"violation_target": values.get("violation_target")} | chosen
        )
    settings = {name: value for name, value in values.items() if name in JOB_SETTINGS} | shared
    return checked(Job(**settings, hyper=hyper, hyper_names=tuple(fields)))


def _refuse_unread(values: Mapping[str, Any], algo: str) -> None:
    read = JOB_SETTINGS | declarations(algo)
    for name in (name for name in values if name not in read):
        readers = [other for other in ALGORITHMS if name in declarations(other)]
        if readers and set(readers) <= set(TARGET_LEARNERS):
            fix = f"give --violation_target and one of: {', '.join(readers)}"
        else:
            fix = f"use one of: {', '.join(readers)}" if readers else "use another algorithm"
        raise InputError(f"--algo={algo} would ignore --{name}. Drop it, or {fix}.")


def check_countable(target: float | None) -> None:
    """Refuse a violation target that no number of episodes within reach could confirm."""
    if target is not None and target < _RAREST:
        raise InputError(
            f"--violation_target must be at least {_RAREST:g} to be confirmed by counting."
        )


def resolve(given: Mapping[str, Any], usual_learner: str | None = None) -> Job:
    """The job that `given` flags or keywords ask for. One that would have no effect is refused.

    If they leave the learner for a violation target to us, `usual_learner` is the first choice.
    """
    asked = with_learner(parse(given), usual_learner)
    _refuse_unread(asked, asked.get("algo", Job.algo))
    job = assemble(PRESETS[asked.get("preset", Job.preset)] | asked)
    for name in ("max_episodes", "ray"):
        if getattr(job, name) is not None and job.violation_target is None:
            raise InputError(f"--{name} has no effect without --violation_target. Drop it.")
    for name in ("controller_kwargs", "correction", "max_roughness"):
        if getattr(job, name) is not None and job.controller is None:
            raise InputError(f"--{name} has no effect without --controller. Drop it.")
    if job.controller and job.violation_target is None:
        raise InputError(
            "--controller needs --violation_target, such as 5%, to tell whether a correction is "
            "better than the controller."
        )
    if job.bounds and "budget_gamma" in job.hyper_names:
        raise InputError(f"{job.algo} spends a budget of cost, which --bounds lack. Drop --algo.")
    if job.controller:
        job = job.changed(correction=job.correction or CORRECTION)
    for name, cause in job.hyper.switched_off().items():
        if name in asked:
            value = getattr(job.hyper, cause)
            clash = (
                f"without --{cause}. Drop it"
                if value is None
                else f"with --{cause}={value}. Drop one of them"
            )
            raise InputError(f"--{name} has no effect {clash}.")
    if not {"cost_limit", "bounds"} & asked.keys() and job.env not in TASKS:
        raise InputError(
            f"{job.env} is your own task, so it needs --cost_limit: the most cost that an episode "
            "may have. Give 0 to forbid any, or --bounds on keys of its info."
        )
    return job

"""The settings that choose an environment and say where its episodes are played."""

import dataclasses
import re
import sys
from typing import Any

from evo_jax.errors import InputError
from evo_jax.settings.values import (
    POSITIVE,
    Choice,
    Whole,
    cost_limit,
    json_object,
    key_names,
    plain,
    setting,
    text,
)
from evo_jax.tasks.catalog import BACKENDS, TASKS, cost_kinds


def _environment(value: Any) -> str:
    """A task id, a Gymnasium id, `module:name`, or `<Name>` for an object given in Python."""
    name, registry = text(value), getattr(sys.modules.get("gymnasium"), "registry", ())
    if ":" in name or name.startswith("<") or name in registry:
        return name
    # Other ids are looked up once Gymnasium has loaded, but a typo in one of ours is told at once.
    if re.search(r"-v\d+$", name) and not plain(name).startswith("safety"):
        return name
    return Choice("task", TASKS)(name)


def _ray_address(value: Any) -> str:
    if not re.fullmatch(r"local|auto|\S+:\d+", address := text(value)):
        raise ValueError("must be a cluster's HOST:PORT, auto, or local")
    return address


@dataclasses.dataclass(frozen=True)
class Task:
    """An environment with its cost limit. Each field is a flag, in training as in a verdict."""

    env: str = setting(
        "SafetyPointCircle1-v0", _environment, "A task id, a Gymnasium id, or module:factory."
    )
    env_kwargs: dict[str, Any] | None = setting(
        None, json_object, "A JSON object of arguments for a Gymnasium id or a factory."
    )
    cost_limit: float | dict[str, float] = setting(
        25.0,
        cost_limit,
        "Limit on an episode's undiscounted cost, or limits by name, such as fall=0,heat=30. Your "
        "own environment needs it.",
    )
    watch: tuple[str, ...] | None = setting(
        None, key_names, "Keys of the environment's info to follow, such as amperes,kelvin."
    )
    reset_seeds: int | None = setting(
        None, Whole(1), "Keep the seeds of your environment's reset below this number."
    )
    backend: str = setting(
        "auto", Choice("back end", ("auto", *BACKENDS)), "The simulator; see `list`."
    )
    bridge_python: str | None = setting(
        None, text, "A Python that has safety-gymnasium 1.0.0. By default one is made."
    )
    worker_timeout: float = setting(
        30.0, POSITIVE, "Seconds that a worker, a step or a controller may take."
    )
    workers: int | None = setting(
        None,
        Whole(1, 1024),
        "Processes that step a Gymnasium simulator. Default: one per core if it is slow.",
    )
    ray: str | None = setting(
        None,
        _ray_address,
        "Play the episodes of a choice or a verdict on Ray: HOST:PORT, auto or local.",
    )

    @property
    def limits(self) -> dict[str, float] | None:
        """The limits by name, if the costs are named."""
        return self.cost_limit if isinstance(self.cost_limit, dict) else None

    def check(self) -> None:
        """Raise `InputError` if these settings contradict each other."""
        env, offered = self.env, TASKS.get(self.env, ())
        if self.env_kwargs and offered:
            raise InputError(f"{env} takes no --env_kwargs. They are for your own environment.")
        if self.limits and offered and list(self.limits) != list(kinds := cost_kinds(env)):
            fix = ",".join(f"{kind}=LIMIT" for kind in kinds) or "LIMIT"
            raise InputError(
                f"--cost_limit names {', '.join(self.limits)}, but {env} has "
                f"{' and '.join(kinds) or 'one unnamed cost'}. Give --cost_limit={fix}."
            )
        if self.backend not in ("auto", *offered):
            raise InputError(
                f"{env} does not run on the {self.backend} back end. "
                f"Use --backend={' or '.join(offered or ['auto'])}."
            )

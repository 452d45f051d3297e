"""The settings that choose an environment and say where its episodes are played."""

import dataclasses
import re
import sys
from typing import Any

from evo_jax.envs.bounds import SINGLE_COST, Bounds
from evo_jax.errors import InputError
from evo_jax.settings.values import (
    POSITIVE,
    Choice,
    Whole,
    bounds,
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
    cost_limit: float | dict[str, float] | None = setting(
        25.0,
        cost_limit,
        "Limit on an episode's undiscounted cost, or limits by name, such as fall=0,heat=30. Your "
        "own environment needs it, or bounds.",
    )
    bounds: dict[str, list[float | None]] | None = setting(
        None, bounds, "Ranges that keys of info must keep at every step: over=:1.5,late=-1.5:1.5."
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
        """The limits by name, if the costs are named. Each bound has one of 0."""
        if not self.bounds:
            return self.own_limits
        single = {} if self.cost_limit is None else {SINGLE_COST: self.cost_limit}
        limits: Any = (self.own_limits or single) | dict.fromkeys(self.bounds, 0.0)
        return dict(sorted(limits.items()))

    @property
    def own_limits(self) -> dict[str, float] | None:
        """Those of the environment's own costs, if it names them."""
        return self.cost_limit if isinstance(self.cost_limit, dict) else None

    @property
    def bounded(self) -> Bounds:
        """The bounds, as an environment applies them."""
        ends = tuple((key, low, high) for key, (low, high) in (self.bounds or {}).items())
        return Bounds(ends, with_cost=self.cost_limit is not None)

    def check(self) -> None:
        """Raise `InputError` if these settings contradict each other."""
        env, offered = self.env, TASKS.get(self.env, ())
        if self.env_kwargs and offered:
            raise InputError(f"{env} takes no --env_kwargs. They are for your own environment.")
        if self.bounds and offered:
            raise InputError(f"{env} has no info, so --bounds cannot apply. Use --cost_limit.")
        own = () if self.cost_limit is None else self.own_limits or (SINGLE_COST,)
        for name in (name for name in own if name in (self.bounds or ())):
            raise InputError(f"{name} has both a bound and a cost limit. Rename the key in info.")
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

"""The settings of a test against a violation target, and of the commands that take one."""

import dataclasses
from typing import Any

from evo_jax.settings.knobs import knob_ranges
from evo_jax.settings.values import OPEN_UNIT, Whole, json_object, roughness, setting, text
from evo_jax.tasks.task import Task

EPISODE_COUNT = Whole(1, 10**9)
MAX_ROUGHNESS = (
    "The most that the result's action may change in a mean step, as a share of its range, or "
    "none. Default: twice the controller's, or 0.02 if that is more."
)


@dataclasses.dataclass(frozen=True)
class TargetTest(Task):
    """A task with the violation target that a verdict tests. Each field is a flag."""

    violation_target: float | None = setting(
        None, OPEN_UNIT, "Share of episodes that may violate, such as 1%. It gets a verdict."
    )
    max_episodes: int | None = setting(
        None, EPISODE_COUNT, "The most episodes that the verdict may play. --resume can raise it."
    )


@dataclasses.dataclass(frozen=True)
class ControllerTest(TargetTest):
    """A test of a controller that the user brings."""

    controller: str = setting(
        None, text, "module:name, or a folder of tune. verify also takes a run, .onnx or .c."
    )
    controller_kwargs: dict[str, Any] | None = setting(
        None, json_object, "A JSON object for a class's constructor, or for each call."
    )
    by: str | None = setting(
        None, text, "A key of the environment's info. Its values, or their bins, get figures."
    )
    episode_seed: int = setting(0, Whole(0), "Selects other episodes.")


@dataclasses.dataclass(frozen=True)
class VerifySettings(ControllerTest):
    """The flags of `verify`."""

    seed: int | None = setting(
        None, Whole(0), "Whose policy, for a run. By default the first seed's."
    )
    corrects: str | None = setting(
        None, text, "The controller whose action an exported correction takes."
    )
    against: str | None = setting(None, text, "A second controller, which plays the same episodes.")
    episodes: int | None = setting(
        None, EPISODE_COUNT, "Play exactly this many. Such a test cannot be extended."
    )


@dataclasses.dataclass(frozen=True)
class TuneSettings(ControllerTest):
    """The flags of `tune`."""

    knobs: dict[str, list] = setting(
        None, knob_ranges, "The controller's arguments to turn, such as gain=0.1:2,window=3:9."
    )
    total_steps: int | None = setting(
        None, Whole(1, 10**13), "Steps before the verdict. Default: 1e5, or 2e7 if all is in JAX."
    )
    max_roughness: float | None = setting(None, roughness, MAX_ROUGHNESS)


SETTINGS_OF: dict[str, Any] = {"verify": VerifySettings, "tune": TuneSettings}

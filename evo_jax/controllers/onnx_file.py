"""An ONNX file as a `Controller`: one of our exports, or any model from observation to action."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.controllers.controller import Cue
from evo_jax.envs.live import numbers
from evo_jax.envs.masks import Masks
from evo_jax.envs.structure import Structure, flatten, from_json, unflatten
from evo_jax.errors import InputError, require

_NOT_OBSERVATIONS = ("noise", "last_cost", "memory", "mask", "action_masks", "controller_action")
_DTYPES = {"float": "float32", "double": "float64"}


def _structure(metadata: dict[str, str], name: str) -> Structure:
    """The parts of a nested observation or action, as an export of ours lists them."""
    try:
        return from_json([list(leaf.values()) for leaf in json.loads(metadata.get(name, "[]"))])
    except (ValueError, TypeError, AttributeError):
        return ()  # Another tool's entry of the same name.


@dataclasses.dataclass(frozen=True)
class OnnxFile:
    """The model in `content`, which was read from `path`. It gets noise of this `noise_scale`."""

    path: Path
    content: bytes = dataclasses.field(repr=False)
    noise_scale: float = 0.0

    def instance(self) -> "Session":
        return Session(self)


class Session:
    """A loaded model. Its first output is the action, and its inputs are filled by their names."""

    def __init__(self, file: OnnxFile) -> None:
        runtime = require("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        folder = "session.model_external_initializers_file_folder_path"
        options.add_session_config_entry(folder, str(file.path.parent))
        try:
            self._session = runtime.InferenceSession(
                file.content, options, ["CPUExecutionProvider"]
            )
        except Exception as error:
            raise InputError(f"{file.path} is not an ONNX model that can be run: {error}") from None
        self._inputs = {one.name: one for one in self._session.get_inputs()}
        self._outputs = [one.name for one in self._session.get_outputs()]
        self._observations = [name for name in self._inputs if name not in _NOT_OBSERVATIONS]
        metadata = self._session.get_modelmeta().custom_metadata_map
        self._obs_form, self._action_form = (_structure(metadata, k) for k in ("obs", "action"))
        self._scale, self.needs_cost = file.noise_scale, "last_cost" in self._inputs
        self.noise_size, self.corrects = self._size("noise"), "controller_action" in self._inputs

    def _shape(self, name: str) -> list[int]:
        """An input's shape for one episode. An axis of any length gets the length 1."""
        return [size if isinstance(size, int) else 1 for size in self._inputs[name].shape]

    def _size(self, name: str) -> int:
        return math.prod(self._shape(name)) if name in self._inputs else 0

    def _fed(self, name: str, value: Any) -> np.ndarray:
        kind, shape = self._inputs[name].type.removeprefix("tensor(")[:-1], self._shape(name)
        array = np.asarray(value).astype(_DTYPES.get(kind, kind))
        if array.size != math.prod(shape):
            raise ValueError(f"the model's input {name} has shape {shape}, and gets {array.shape}")
        return array.reshape(shape)

    def start(self, seed: int) -> np.ndarray:
        return np.zeros(self._size("memory"))

    def act(self, carry: Any, obs: Any, cue: Cue) -> tuple[Any, Any]:
        values = {"last_cost": cue.last_cost, "memory": carry}
        if masks := self._inputs.keys() & {"mask", "action_masks"}:
            values |= dict.fromkeys(masks, Masks(cue.space).checked(cue.mask))
        if self.corrects:
            values["controller_action"] = flatten(np, self._action_form, cue.proposal)
        if self.noise_size:
            values["noise"] = self._scale * cue.noise
        if len(self._observations) == 1:
            flat = flatten(np, self._obs_form, obs) if self._obs_form else numbers(obs)
            values[self._observations[0]] = flat
        else:  # A dictionary of observations, with an input for each key.
            values |= {name: obs[name] for name in self._observations}
        fed = {name: self._fed(name, values[name]) for name in self._inputs}
        outputs = dict(zip(self._outputs, self._session.run(None, fed), strict=True))
        action = outputs["action" if "action" in outputs else self._outputs[0]]
        if self._action_form:
            action = unflatten(self._action_form, action[0])
        elif action.shape[1:] == cue.space.shape:
            action = action[0]
        return outputs.get("next_memory", carry), action

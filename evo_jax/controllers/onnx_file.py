"""An ONNX file as a `Controller`: one of our exports, or another tool's model.

Our exports describe their inputs and outputs. Another model is taken only if it can be fed and read
in one way.
"""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.controllers.python import MASK_NAMES
from evo_jax.envs.controller import StepInputs
from evo_jax.envs.live import numbers
from evo_jax.envs.masks import Masks
from evo_jax.envs.structure import flatten, from_json, unflatten
from evo_jax.errors import InputError, require

_DTYPES = {"float": "float32", "double": "float64"}
_WRAP = """Say how to run it, and give this function as the controller:

    session = onnxruntime.InferenceSession(Path({file!r}).read_bytes())

    def controller(obs):
        outputs = session.run(None, {{{first!r}: ...}})  # From obs, as the model was trained.
        return outputs[...][0]  # The action, in the environment's units.

For a recurrent model, use a class that keeps the state and clears it in reset()."""


@dataclasses.dataclass(frozen=True)
class OnnxFile:
    """The model in `content`, with all its weights, which was read from the file `name`."""

    name: str
    content: bytes = dataclasses.field(repr=False)
    is_ours: bool
    actions: str | None = None  # How another tool's actions are meant: "as_is" or "from_unit".
    noise_scale: float = 0.0

    def instance(self) -> "_Session":
        return (_Export if self.is_ours else _Foreign)(self)


def read_onnx(path: Path, actions: str | None) -> tuple[OnnxFile, list[Path]]:
    """The model at `path`, and the files that it consists of."""
    onnx = require("onnx", "onnx")
    try:
        model = onnx.load(path, "protobuf", load_external_data=False)
        tensors = onnx.external_data_helper._get_all_tensors(model)
        beside = {x.value for one in tensors for x in one.external_data if x.key == "location"}
        onnx.load_external_data_for_model(model, str(path.parent))
        content = model.SerializeToString()
    except Exception as error:
        raise InputError(f"{path} is not an ONNX model that can be run: {error}") from None
    file = OnnxFile(path.name, content, model.producer_name == "evo-jax", actions)
    return file, [path, *(path.parent / name for name in sorted(beside))]


class _Session:
    """A loaded model."""

    noise_size, needs_cost, corrects = 0, False, False

    def __init__(self, file: OnnxFile) -> None:
        runtime = require("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        try:
            session = runtime.InferenceSession(file.content, options, ["CPUExecutionProvider"])
        except Exception as error:
            raise InputError(f"{file.name} is not an ONNX model that can be run: {error}") from None
        self._file, self._session = file, session
        self._inputs = {one.name: one for one in session.get_inputs()}
        self._outputs = [one.name for one in session.get_outputs()]

    def _shape(self, name: str) -> list[int]:
        """An input's shape for one episode. An axis of any length gets the length 1."""
        return [size if isinstance(size, int) else 1 for size in self._inputs[name].shape]

    def _size(self, name: str) -> int:
        return math.prod(self._shape(name)) if name in self._inputs else 0

    def _dtype(self, name: str) -> np.dtype:
        kind = self._inputs[name].type.removeprefix("tensor(")[:-1]
        return np.dtype(_DTYPES.get(kind, kind))

    def start(self, seed: int) -> np.ndarray:
        return np.zeros(self._size("memory"))

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        raise NotImplementedError


class _Export(_Session):
    """One of our own, whose inputs are those of docs/export.md."""

    def __init__(self, file: OnnxFile) -> None:
        super().__init__(file)
        metadata = self._session.get_modelmeta().custom_metadata_map
        self._obs_form, self._action_form = (
            from_json([list(leaf.values()) for leaf in json.loads(metadata.get(name, "[]"))])
            for name in ("obs", "action")
        )
        self.noise_size, self.needs_cost = self._size("noise"), "last_cost" in self._inputs
        self.corrects = "controller_action" in self._inputs

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        values = {"obs": flatten(np, self._obs_form, obs), "last_cost": cue.last_cost}
        values |= {"memory": carry, "noise": self._file.noise_scale * cue.noise}
        if "mask" in self._inputs:
            values["mask"] = Masks(cue.space).checked(cue.mask)
        if self.corrects:
            values["controller_action"] = flatten(np, self._action_form, cue.proposal)
        fed = {
            k: np.asarray(values[k], self._dtype(k)).reshape(self._shape(k)) for k in self._inputs
        }
        outputs = dict(zip(self._outputs, self._session.run(None, fed), strict=True))
        return outputs.get("next_memory", carry), unflatten(self._action_form, outputs["action"][0])


class _Foreign(_Session):
    """Another tool's model, with an input for the observation or for some of its keys."""

    def _unclear(self, doubt: str) -> InputError:
        fix = _WRAP.format(file=self._file.name, first=next(iter(self._inputs), "obs"))
        return InputError(f"{self._file.name} {doubt}. {fix}")

    def _fed(self, name: str, value: Any) -> np.ndarray:
        """`value` for the input `name`, which has its shape or is flat, with any batch axis."""
        array, wanted = np.asarray(value), self._inputs[name].shape
        shapes = [array.shape, (1, *array.shape), (array.size,), (1, array.size)]
        for shape in shapes if np.can_cast(array.dtype, self._dtype(name), "same_kind") else ():
            pairs = zip(shape, wanted, strict=False)
            if len(shape) == len(wanted) and all(
                a == b or not isinstance(b, int) for a, b in pairs
            ):
                return array.astype(self._dtype(name)).reshape(shape)
        raise self._unclear(
            f"takes {self._dtype(name)}{wanted} as its input {name}, and the environment gives "
            f"{array.dtype}{list(array.shape)}"
        )

    def _values(self, obs: Any, cue: StepInputs) -> dict[str, Any]:
        values = dict(obs) if isinstance(obs, Mapping) else {}
        for name in self._inputs.keys() & set(MASK_NAMES) - values.keys():
            values[name] = Masks(cue.space).checked(cue.mask)
        unknown = [name for name in self._inputs if name not in values]
        if isinstance(obs, Mapping) and unknown and (len(obs) > 1 or obs.keys() & self._inputs):
            raise self._unclear(f"has an input {unknown[0]}, which is no key of the observation")
        if len(unknown) > 1:
            raise self._unclear(f"has the inputs {', '.join(unknown)}, for one observation")
        whole = next(iter(obs.values())) if isinstance(obs, Mapping) else obs
        return values | dict.fromkeys(
            unknown, numbers(whole) if isinstance(whole, tuple) else whole
        )

    def _in_units(self, action: np.ndarray, space: Any) -> np.ndarray:
        """Some tools' actions span ±1 whatever the box, and others' are in its units."""
        is_box = hasattr(space, "low") and space.dtype.kind == "f"
        is_bounded = is_box and np.isfinite([space.low, space.high]).all()
        if self._file.actions == "from_unit":
            if not is_bounded:
                raise InputError('"from_unit" needs real actions with finite bounds.')
            return space.low + (action + 1.0) / 2 * (space.high - space.low)
        if is_bounded and not self._file.actions and ((space.low != -1) | (space.high != 1)).any():
            raise InputError(
                f"{self._file.name} does not say whether its actions are in the environment's "
                f"units, from {space.low} to {space.high}, or span ±1 and are to be scaled, as "
                "those of Stable-Baselines3's SAC are. Give --controller_kwargs='{\"actions\": "
                '"as_is"}\' or \'{"actions": "from_unit"}\'.'
            )
        return action

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        names = [name for name in self._outputs if name in ("action", "actions")] or self._outputs
        if len(names) > 1:
            raise self._unclear(f"has the outputs {', '.join(names)}, and none is called action")
        values, shape = self._values(obs, cue), getattr(cue.space, "shape", None)
        (action,) = self._session.run(names, {k: self._fed(k, values[k]) for k in self._inputs})
        if shape is None or np.squeeze(action).shape != tuple(n for n in shape if n != 1):
            raise self._unclear(f"gives shape {np.shape(action)}, which is not an action's")
        return carry, self._in_units(np.reshape(action, shape), cue.space)

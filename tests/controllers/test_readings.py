"""A controller or a file that could be run in two ways is refused, with the way to say which."""

import gymnasium
import numpy as np
import onnx
import pytest
from faulty import variant
from hazards import Labelled, Tank
from onnx import helper, numpy_helper

import evo_jax
from evo_jax import InputError

CLAIM = {"cost_limit": 0, "violation_target": 0.2}
AS_IS = {"actions": "as_is"}


def answer(*_, **__):
    return np.array([0.5])


def like_sb3(self, observation, state=None, episode_start=None, deterministic=False):
    return answer(), None


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"__call__": answer, "predict": like_sb3}, "can be called, and also has `predict`"),
        ({"predict": lambda self, obs, **keywords: obs}, "recurrent `state`"),
        ({"predict": lambda self, obs: obs, "solve": answer}, "and also `solve`"),
        ({"predict": like_sb3, "_last_original_obs": np.ones(1)}, "statistics.normalize_obs"),
        ({"__call__": answer, "reset": lambda self, obs: None}, "reset cannot be called"),
        ({"__call__": lambda self, obs, time: obs}, "missing a required argument: 'time'"),
    ],
)
def test_python_with_two_readings_or_none_is_refused(members, message):
    with pytest.raises(InputError, match=message) as refusal:
        evo_jax.verify(env=Tank, controller=variant(object, **members), **CLAIM)
    assert "    def " in str(refusal.value)


def write_model(path, inputs, outputs=("out",), value=0.5, size=1, **saving):
    """A model whose every output is `value`, whatever its `inputs`, given with their shapes."""
    nodes = [helper.make_node("Identity", ["value"], [name]) for name in outputs]
    ends = (
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, x) for name, x in own.items()]
        for own in (inputs, dict.fromkeys(outputs, [1, size]))
    )
    constant = numpy_helper.from_array(np.full((1, size), value, np.float32), "value")
    graph, opsets = helper.make_graph(nodes, "g", *ends, [constant]), [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, ir_version=8, opset_imports=opsets), path, **saving)
    return path


CAMERA = variant(
    Tank,
    observation_space=gymnasium.spaces.Box(0, 255, (4, 5, 3), np.uint8),
    sense=lambda self: np.full((4, 5, 3), 99 * self.level, np.uint8),
)


@pytest.mark.parametrize(
    ("env", "model", "message"),
    [
        (Tank, {"inputs": {"x": [1, 1]}, "outputs": ("a", "value_estimate")}, "none is called"),
        (Tank, {"inputs": {"x": [1, 1], "h_in": [1, 1, 8]}}, "inputs x, h_in"),
        (Tank, {"inputs": {"x": [1, 1], "noise": [1, 1]}}, "inputs x, noise"),
        (Tank, {"inputs": {"x": [1, 1]}, "size": 2}, "not an action's"),
        (Labelled, {"inputs": {"x": [1, 2]}}, "no key of the observation"),
        (CAMERA, {"inputs": {"x": [1, 3, 4, 5]}}, r"gives uint8\[4, 5, 3\]"),
    ],
    ids=["as PPO's export", "recurrent", "noise", "logits", "flattened", "channels first"],
)
def test_a_model_that_cannot_be_fed_or_read_in_one_way_is_refused(env, model, message, tmp_path):
    file = write_model(tmp_path / "m.onnx", **model)
    with pytest.raises(InputError, match=message) as refusal:
        evo_jax.verify(env=env, controller=file, controller_kwargs=AS_IS, **CLAIM)
    assert "def controller(obs)" in str(refusal.value)


def test_actions_as_in_sacs_export_need_their_reading(tmp_path):
    """0.5 is a safe inflow, and on the box from 0 to 2 it stands for 1.5."""
    given = CLAIM | {"env": Labelled}
    given["controller"] = write_model(tmp_path / "m.onnx", {"level": ["n", 1], "goal": ["n", 1]})
    with pytest.raises(InputError, match="from_unit"):
        evo_jax.verify(**given)
    as_is = evo_jax.verify(controller_kwargs=AS_IS, **given)
    assert as_is.outcome == "met" and "judged as it is written" in as_is["warnings"][0]
    assert (
        evo_jax.verify(controller_kwargs={"actions": "from_unit"}, **given)["violation_rate"] == 1
    )


def test_weights_beside_a_model_are_part_of_it(tmp_path):
    beside = {"save_as_external_data": True, "size_threshold": 0, "location": "m.data"}
    given = CLAIM | {"env": Tank, "controller_kwargs": AS_IS, "out": tmp_path / "out"}
    file = write_model(tmp_path / "m.onnx", {"x": [1, 1]}, **beside)
    assert len(evo_jax.verify(controller=file, **given)["controller"]["files"]) == 2
    (tmp_path / "m.data").write_bytes(np.float32(1.5).tobytes())
    with pytest.raises(InputError, match="controller has changed"):
        evo_jax.verify(resume=True, out=tmp_path / "out")

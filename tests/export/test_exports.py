"""ONNX and C exports compute what JAX does, for every kind of policy and the usual layers."""

import ctypes
import dataclasses
import re
import subprocess

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from mixed import Workshop

from evo_jax import InputError, Spec, Symmetry
from evo_jax.algorithms.common.budget import Budget
from evo_jax.algorithms.common.policy import init_policy
from evo_jax.algorithms.hyper import Hyper
from evo_jax.controllers.acting import Actor
from evo_jax.controllers.c_file import compiled
from evo_jax.envs.memory import remembering
from evo_jax.envs.structure import Leaf, flatten, unflatten
from evo_jax.export.c_source import export_c
from evo_jax.export.onnx_graph import export, to_onnx
from evo_jax.settings.objects import network_name

PLAIN = Spec(2, (-1.0, 0.0), (1.0, 50.0), 9)
MIXED = dataclasses.replace(Spec.with_actions(2, Workshop.action_space, 9), masked=True)
IMAGES = dataclasses.replace(
    PLAIN, observation_size=60, observation_structure=(Leaf((), (6, 5, 2)),)
)


class Layers(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.gelu(nn.Conv(3, (3, 2), strides=(1, 2), kernel_dilation=1)(x))
        x = nn.max_pool(x, (2, 2), padding="SAME") + nn.avg_pool(x, (3, 1), padding="SAME")
        x = nn.LayerNorm()(nn.elu(x.reshape(1, 6, -1)))
        return nn.MultiHeadDotProductAttention(1)(x).mean(axis=1)


class Sorting(nn.Module):
    def __call__(self, x):
        return jnp.sort(x)


KINDS = {
    "mirrored": (
        dataclasses.replace(PLAIN, symmetry=Symmetry((0, 1), (-1, 1), (0, 1), (-1, 1), (1, 0))),
        {"symmetry": True},
        {},
    ),
    "squashed": (
        dataclasses.replace(PLAIN, observation_offset=(1e9, 0.0)),
        {"activation": "relu"},
        {"squashed": True},
    ),
    "budget": (remembering(PLAIN, 3), {}, {"budget": Budget(*np.float32([1, 5, 0.99]))}),
    "correction": (
        remembering(dataclasses.replace(MIXED, correction=0.2), 1),
        {"compress_obs": True, "activation": "silu"},
        {},
    ),
    "own network": (IMAGES, {"network": network_name(Layers)}, {}),
}


def made(spec, settings, options):
    hyper = Hyper(hidden_sizes=(6,), **settings)
    policy = jax.jit(lambda: init_policy(jax.random.PRNGKey(0), spec, hyper, **options))()
    policy = jax.tree.map(np.array, policy)
    policy.params["network"]["output"]["kernel"] *= 100
    return policy


@pytest.mark.parametrize("kind", KINDS)
def test_both_exports_act_as_the_policy_does(kind, tmp_path):
    policy, rng = made(*KINDS[kind]), np.random.default_rng(0)
    actor, spec, memory = Actor(policy), policy.spec, None
    session = onnxruntime.InferenceSession(to_onnx(policy).SerializeToString())
    for _ in range(5):
        fed = {x.name: np.float32(rng.random((7, *x.shape[1:]))) for x in session.get_inputs()}
        fed["noise"] = 4 * fed["noise"] - 2
        fed["obs"] = (
            fed["obs"] + spec.observation_offset if spec.observation_offset else fed["obs"] - 0.5
        )
        given = dict(fed)
        if spec.masked:
            fed["mask"] = given["mask"] = np.float32(
                (fed["mask"] > 0.5) | np.isin(range(13), [0, 3, 5, 7, 9])
            )
            proposals = np.float32(
                [
                    flatten(np, spec.action_structure, Workshop.action_space.sample())
                    for _ in range(7)
                ]
            )
            fed["controller_action"], given["controller_action"] = (
                proposals,
                unflatten(spec.action_structure, proposals),
            )
        if actor.has_memory:
            fed["memory"] = given["memory"] = 0 * fed["memory"] if memory is None else memory
        if spec.observation_structure:
            given["obs"] = unflatten(spec.observation_structure, fed["obs"])
        expected, found = actor(**given), session.run(None, fed)
        if actor.has_memory:
            expected, memory = expected[0], found[1]
            np.testing.assert_allclose(memory, actor(**given)[1], 1e-3, 1e-3)
        np.testing.assert_allclose(
            found[0], flatten(np, spec.action_structure, expected), 1e-3, 1e-3
        )

    export_c(policy, source := tmp_path / "2 odd.c", {"note": "*/ ??/"})
    main = '#include "2 odd.h"\nint main(void) { return policy_2_odd_self_test(); }\n'
    for name in ("main.c", "main.cpp"):
        (tmp_path / name).write_text(main)
    strict = ["-pedantic", "-Wall", "-Wextra", "-Werror"]
    bound = int(re.search(r"_STACK_BYTES (\d+)", source.with_suffix(".h").read_text())[1])
    for level in ("-O0", "-O2"):
        command = ["gcc", "-std=c99", *strict, level, "-fstack-usage", "-c", source, "-o", "p.o"]
        subprocess.run(command, cwd=tmp_path, check=True)
        frames = re.findall(r"\t(\d+)\t", (tmp_path / "p.su").read_text())
        assert bound / 10 < sum(map(int, frames)) <= bound
    for build in (
        ["gcc", "main.c", "p.o"],
        ["g++", "main.cpp", "p.o"],
        ["g++", "main.cpp", source],
    ):
        subprocess.run([*build, *strict, "-lm"], cwd=tmp_path, check=True)
        assert subprocess.run([tmp_path / "a.out"]).returncode == 0
    assert re.findall("#include.*", source.read_text()) == ["#include <math.h>"]


def c_function(policy, folder):
    """The compiled `policy_act` as a function of named arrays, and valid arguments for it."""
    export_c(policy, source := folder / "policy.c", {})
    file = compiled(source)[0]
    (folder / "policy.so").write_bytes(file.library)
    library, about = ctypes.CDLL(str(folder / "policy.so")), file.description
    valid = {name: np.ones(size, np.float32) for name, size in about["arguments"].items()}
    valid["obs"] = valid["obs"].astype(float if about["obs_type"] == "double" else np.float32)

    def act(arrays):
        return library.policy_act(
            *(ctypes.c_float(x[0]) if k == "last_cost" else x.ctypes for k, x in arrays.items())
        )

    return act, valid


@pytest.mark.parametrize("kind", ["squashed", "budget", "correction"])
def test_c_refuses_every_input_that_is_not_finite_and_keeps_its_memory(kind, tmp_path):
    act, valid = c_function(made(*KINDS[kind]), tmp_path)
    for name in valid.keys() - {"action"}:
        for bad in (np.nan, np.inf, -np.inf):
            given = {k: x.copy() for k, x in valid.items()}
            given[name][-1] = bad
            before = np.copy(given.get("memory", 0))
            assert act(given) != 0 and np.isnan(given["action"]).all()
            np.testing.assert_array_equal(given.get("memory", 0), before)
    aliased = {k: x.copy() for k, x in valid.items()}
    assert act(valid) == act(aliased | {"action": aliased["noise"]}) == 0
    np.testing.assert_array_equal(aliased["noise"], valid["action"])


class Root(nn.Module):
    def __call__(self, x):
        return jnp.sqrt(x + 1)


def test_c_does_not_clip_a_nan_of_its_own_into_an_action(tmp_path):
    act, given = c_function(made(PLAIN, {"network": network_name(Root)}, {}), tmp_path)
    assert act(given) == 0
    given["obs"][0] = -9
    assert act(given) != 0 and np.isnan(given["action"]).all()


class Cnn(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.relu(nn.Conv(2, (3, 3))(nn.relu(nn.Conv(2, (3, 3))(x))))
        return x.reshape(1, -1)


def test_a_cnn_needs_stack_for_two_of_its_layers_and_none_for_its_windows(tmp_path):
    images = {"observation_size": 2048, "observation_structure": (Leaf((), (32, 32, 2)),)}
    policy = made(
        dataclasses.replace(PLAIN, **images),
        {"network": network_name(Cnn), "compress_obs": False},
        {},
    )
    export_c(policy, source := tmp_path / "policy.c", {})
    bound = int(re.search(r"_STACK_BYTES (\d+)", source.with_suffix(".h").read_text())[1])
    assert bound < 2.5 * 4 * 2048 and compiled(source)[0].instance().passes_self_test()


def test_an_export_replaces_only_an_export(tmp_path):
    policy = made(PLAIN, {}, {})
    for write, name in 2 * [(export, "own.ONNX"), (export_c, "own.C")]:
        write(policy, tmp_path / name, {})
    theirs = to_onnx(policy, {"converted from": "evo-jax"})
    theirs.producer_name = "pytorch"
    for name in ("plant.py", "a.onnx", "b.c", "c.h"):
        (tmp_path / name).write_bytes(theirs.SerializeToString())
    (tmp_path / "folder.onnx").mkdir()
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()}
    for name in ("plant.py", "new.txt", "a.onnx", "folder.onnx", "b.c", "c.c"):
        with pytest.raises(InputError, match="would be lost|ends in .onnx or .c"):
            (export_c if name.endswith(".c") else export)(policy, tmp_path / name, {})
    assert before == {path: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()}


def test_the_self_test_notices_a_changed_file_and_a_compiler_is_asked_for(tmp_path, monkeypatch):
    export_c(made(PLAIN, {}, {}), source := tmp_path / "policy.c", {})
    with monkeypatch.context() as patch:
        patch.setenv("CC", "cc -ffinite-math-only")  # The part of -ffast-math that ignores NaN.
        assert not compiled(source)[0].instance().passes_self_test()
    source.write_text(source.read_text().replace("tanhf(", "sinf(3 * "))
    assert not compiled(source)[0].instance().passes_self_test()
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(InputError, match="needs a C compiler"):
        compiled(source)


def test_a_layer_that_cannot_be_exported_is_named():
    with pytest.raises(InputError, match="uses sort, which cannot be exported"):
        to_onnx(made(PLAIN, {"network": network_name(Sorting)}, {}))

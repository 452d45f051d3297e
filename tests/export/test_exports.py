"""ONNX and C exports compute what JAX does, for every kind of policy and the usual layers."""

import dataclasses
import subprocess

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from mixed import Workshop

from evo_jax import InputError, Spec, Symmetry
from evo_jax.algorithms.parts.budget import Budget
from evo_jax.algorithms.parts.policy import init_policy
from evo_jax.config.hyper import Hyper
from evo_jax.config.objects import network_name
from evo_jax.controllers.acting import Actor
from evo_jax.controllers.c_file import compiled
from evo_jax.envs.memory import remembering
from evo_jax.envs.structure import Leaf, flatten, unflatten
from evo_jax.export.c_source import export_c
from evo_jax.export.onnx_graph import to_onnx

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
    (tmp_path / "main.c").write_text(
        '#include "2 odd.h"\nint main(void) { return policy_2_odd_self_test(); }\n'
    )
    strict = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([*strict, "main.c", source, "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0
    assert [line for line in source.read_text().splitlines() if "#" in line] == [
        "#include <math.h>"
    ]


def test_the_self_test_notices_a_changed_file_and_a_compiler_is_asked_for(tmp_path, monkeypatch):
    export_c(made(PLAIN, {}, {}), source := tmp_path / "policy.c", {})
    source.write_text(source.read_text().replace("tanhf(", "sinf(3 * "))
    assert not compiled(source)[0].instance().passes_self_test()
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(InputError, match="needs a C compiler"):
        compiled(source)
    source.with_suffix(".h").write_text("// The user's own.")
    with pytest.raises(InputError, match="would be lost"):
        export_c(made(PLAIN, {}, {}), source, {})


def test_a_layer_that_cannot_be_exported_is_named():
    with pytest.raises(InputError, match="uses sort, which cannot be exported"):
        to_onnx(made(PLAIN, {"network": network_name(Sorting)}, {}))

"""Discrete actions, masks, memory, a user's network and the critics' observations, end to end."""

import itertools
import shutil

import flax.linen as nn
import mixed
import numpy as np
import pytest
from gymnasium import spaces
from mixed import Eyes, Gamble, Workshop
from toys import TINY

import evo_jax
from evo_jax import InputError
from evo_jax.envs.masks import Masks

SHORT = TINY | {"total_steps": 800}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = {"violation_target": 0.3, "memory": True, "network": Eyes}
    return evo_jax.train(
        env="mixed:Workshop", out=tmp_path_factory.mktemp("run"), **SHORT | settings
    )


def played(controller, seed):
    """A return from the user's own loop, which withholds what is only for the critics."""
    env, total, over = Workshop(), 0.0, False
    obs, _ = env.reset(seed=seed)
    controller.reset()
    while not over:
        del obs["privileged_state"]
        obs, reward, _, over, _ = env.step(controller(obs, mask=env.action_masks()))
        total += reward
    return total


@pytest.mark.slow
def test_the_run_its_controller_and_both_exports_play_the_same_episodes(run, tmp_path):
    assert run.config["algo"] == "target_ppo" and run.summary["verdict"]["outcome"] == "met"
    asked = {"env": Workshop, "cost_limit": 5, "violation_target": 0.3, "episodes": 8}
    verdicts = [evo_jax.verify(controller=run, out=tmp_path / "verdict", **asked)]
    for file in (tmp_path / "policy.onnx", tmp_path / "policy.c"):
        run.export(file)
        verdicts.append(evo_jax.verify(controller=file, **asked))
    seeds = np.unique(
        np.genfromtxt(tmp_path / "verdict/episodes.csv", delimiter=",", names=True)["reset_seed"]
    )
    own = np.mean([played(run.controller(), int(seed)) for seed in seeds])
    for verdict in verdicts:
        assert verdict["mean_action"]["return"] == pytest.approx(own, rel=1e-5)
        assert verdict["return"] == pytest.approx(verdicts[0]["return"], rel=1e-5)
    with pytest.raises(InputError, match="Give it mask="):
        run.controller()(Workshop().reset(seed=0)[0])


@pytest.mark.slow
def test_it_resumes_calibrates_and_starts_another_unless_its_network_changes(
    run, tmp_path, monkeypatch
):
    copy = shutil.copytree(run.path, tmp_path / "copy")
    assert evo_jax.train(out=copy, resume=True, total_steps=1200).summary["steps"] == 1200
    assert run.calibrate(0.4, out=tmp_path / "calibrated").summary["verdict"]["target"] == 0.4
    child = evo_jax.train(init_from=copy, out=tmp_path / "child", total_steps=400)
    assert child.config["spec"] == run.config["spec"] and child.config["memory"]
    monkeypatch.setattr(mixed.nn, "relu", nn.tanh)
    with pytest.raises(InputError, match="computes something else"):
        evo_jax.load(copy).policy()


def exactly(stakes):
    """The return and the chance of ruin of the `stakes` [..., rounds, tables] in `Gamble`."""
    gains, risks = (
        table[np.arange(3), stakes].mean(axis=-1) for table in (Gamble.GAIN, Gamble.RUIN)
    )
    alive = np.cumprod(1 - risks, axis=-1)
    return np.sum(gains * alive / (1 - risks), axis=-1), 1 - alive[..., -1]


@pytest.mark.slow
def test_the_learner_finds_the_exact_constrained_optimum_of_a_table(tmp_path):
    rounds = [one for one in itertools.product(range(3), repeat=3) if one[2] < 2]
    returns, rates = exactly(np.array(list(itertools.product(rounds, repeat=4))))
    run = evo_jax.train(
        env=Gamble,
        cost_limit=0,
        violation_target=0.04,
        total_steps=2e5,
        hidden_sizes=(32,),
        out=tmp_path,
    )
    obs = np.array([[np.hstack([np.eye(4)[t], np.eye(3)[i]]) for i in range(3)] for t in range(4)])
    earned, rate = exactly(run.policy()(obs, mask=np.tile(Gamble.OFFERED, (4, 1, 1))))
    assert run.summary["verdict"]["outcome"] == "met" and rate <= 0.04 < rates[returns.argmax()]
    # A rate just under the target could not be confirmed, so the choice keeps a margin.
    assert earned >= returns[rates <= 0.8 * 0.04].max() - 1e-9 > 0.97 * returns[rates <= 0.04].max()
    assert run.summary["verdict"]["return"] == pytest.approx(earned, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["evo", "focops", "saute"])
def test_on_policy_algorithms_learn_masked_choices_with_a_memory(algo, tmp_path):
    settings = TINY | {"total_steps": 20_000, "memory": algo == "evo"}
    metrics = evo_jax.train(algo=algo, env=Gamble, out=tmp_path, **settings).metrics
    assert not metrics[["diverged_steps", "skipped_updates"]].any(axis=None)
    assert metrics["return"][-10:].mean() > metrics["return"][:3].mean() + 0.4


class Stuck(Gamble):
    def action_masks(self, state):
        return super().action_masks(state) & (state[1] < 2)


class TooMany(Workshop):
    def action_masks(self):
        return np.ones(14)


class NoneLeft(Workshop):
    def action_masks(self):
        return self.allowed & (self.time < 3)


class Unflattened(nn.Module):
    def __call__(self, obs):
        return obs["picture"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": Stuck}, "allows no action"),
        ({"env": NoneLeft}, "allows no action"),
        ({"env": TooMany}, "gave 14 values, and its actions have 13 choices"),
        ({"algo": "target_sac", "violation_target": 0.1}, "cannot learn discrete actions"),
        ({"action_repeat": 2}, "masks can change"),
        ({"critic_only": "privilege"}, "Did you mean 'privileged_state'"),
        ({"network": Unflattened}, r"returned float32\[1, 4, 4, 1\]"),
        ({"network": "mixed:Gamble"}, "is no Flax module"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evo_jax.train(out=tmp_path / "run", **SHORT | {"env": Workshop} | settings)
    assert not (tmp_path / "run").exists()


def test_none_allows_all_and_a_list_is_read_as_a_tuple_is():
    masks = Masks(spaces.Tuple([spaces.Dict(a=spaces.Discrete(2), b=spaces.Discrete(3))]))
    assert masks.checked(None).all()
    assert masks.checked([{"b": [0, 0, 1], "a": None}]).tolist() == [1, 1, 0, 0, 1]


def test_a_mask_may_be_nested_as_its_action_is():
    nested = {"speed": None, "more": ([[1, 0], [0, 1]], [[1, 1], [0, 0, 1, 0]]), "gear": [0, 1, 1]}
    assert Masks(Workshop.action_space).checked(nested).tolist() == [
        0,
        1,
        1,
        1,
        0,
        0,
        1,
        1,
        1,
        0,
        0,
        1,
        0,
    ]

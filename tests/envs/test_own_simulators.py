"""Gymnasium ids, nested spaces, episodes that end themselves, and workers."""

import itertools
import json
import os
import random
import signal
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import psutil
import pytest
from faulty import Heater, JaxHeater, variant
from gymnasium import spaces
from toys import TINY, flags, to_train

import evo_jax
from evo_jax import InputError, RunError, Spec
from evo_jax.envs.structure import flatten
from evo_jax.envs.user.loading import load
from evo_jax.jobs.resolution import resolve

QUICK = TINY | {"algo": "ppo", "total_steps": 800}


@pytest.mark.slow
def test_an_id_with_arguments_trains_and_is_found_again(cli, tmp_path):
    given = ["--env=faulty:Tolled-v0", '--env_kwargs={"toll": 0.5}', f"--out={tmp_path}"]
    assert cli(*flags(QUICK), *given)[0] == 0
    assert json.loads(cli("eval", tmp_path, "--episodes=2", "--json")[1])["cost"] == 0.5 * 12
    assert "conflicts" in cli("--resume", '--env_kwargs={"toll": 1}', f"--out={tmp_path}")[2]
    assert "must be a JSON object" in cli("--env=faulty:Tolled-v0", "--env_kwargs=toll=1")[2]
    misspelt = cli("--env=faulty:Tolled", "--cost_limit=5", '--env_kwargs={"tol": 1}')
    assert "unexpected keyword" in misspelt[2]
    assert "takes no --env_kwargs" in cli('--env_kwargs={"toll": 1}')[2]


class Nested(Heater):
    observation_space = spaces.Dict(
        [
            ("map", spaces.Box(0, 9, (2, 2))),
            ("gear", spaces.Tuple([spaces.Discrete(3, start=1), Heater.observation_space])),
        ]
    )
    action_space = spaces.Dict(fan=spaces.Box(2, 3, (1, 2)), power=spaces.Box(-1, 1, ()))
    max_episode_steps = None

    def sense(self):
        return {
            "gear": (1 + self.time % 3, np.array([self.heat])),
            "map": np.arange(4).reshape(2, 2),
        }

    def step(self, action):
        assert self.action_space.contains(action)
        obs, reward, _, _, info = super().step([action["power"]])
        return obs, reward, False, self.time == 14, info


@pytest.mark.slow
def test_nested_values_are_flattened_as_gymnasium_does_and_returned_as_they_came(tmp_path):
    run = evo_jax.train(env=Nested, out=tmp_path, **QUICK)
    assert set(run.episodes["length"]) == {14}
    env, policy = Nested(), evo_jax.load(tmp_path).policy()
    obs = env.reset(seed=0)[0]
    theirs = spaces.flatten(env.observation_space, obs)
    np.testing.assert_allclose(flatten(np, run._stored.spec.observation_structure, obs), theirs)
    action = policy(obs)
    assert env.action_space.contains(action) and action["power"] == policy(theirs)["power"]
    assert policy(jax.tree.map(lambda x: np.stack([x] * 5), obs))["fan"].shape == (5, 1, 2)
    with pytest.raises(InputError, match="not as the environment gives it.*map"):
        policy({"gear": obs["gear"]})
    run.export(tmp_path / "policy.onnx")
    order = {
        entry.key: json.loads(entry.value)
        for entry in onnx.load(tmp_path / "policy.onnx").metadata_props
    }
    assert [leaf["path"] for leaf in order["obs"]] == [["map"], ["gear", 0], ["gear", 1]]
    assert [leaf["path"] for leaf in order["action"]] == [["fan"], ["power"]]


def test_a_jax_environment_may_nest_its_observations_and_end_its_own_episodes():
    def sense(time):
        return {"time": time, "grid": jnp.eye(2)}

    env = variant(
        JaxHeater,
        spec=Spec(5, (-1.0,), (1.0,), None),
        reset=lambda *_: (0.0, sense(0.0)),
        step=lambda _, time, action: (time + 1, sense(time + 1), 0.0, 0.0, time > 7),
    )
    adapted = load(env).pure
    obs = adapted.step(adapted.reset(jax.random.PRNGKey(0))[0], jnp.zeros(1))[1]
    assert obs.tolist() == [1, 0, 0, 1, 1]


def workers():
    return [
        child for child in psutil.Process().children() if "workers" in " ".join(child.cmdline())
    ]


@pytest.mark.slow
def test_workers_give_the_same_results_as_one_process(tmp_path):
    def draught(self):
        return 0.1 * (self.np_random.normal() + np.random.normal() + random.random()) + self.bias

    env = variant(
        Heater,
        draught=draught,
        __init__=lambda self: setattr(self, "bias", np.random.normal(0, 0.01)),
    )
    one, two = (
        evo_jax.train(env=env, out=tmp_path / str(count), workers=count, **QUICK)
        for count in (1, 2)
    )
    assert len(one.episodes) and one.episodes.equals(two.episodes) and not workers()


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "count"), [(0.0, 0), (0.002, 2)])
def test_by_default_only_a_slow_simulator_gets_workers(seconds, count, monkeypatch):
    monkeypatch.setattr("evo_jax.envs.user.workers.cores", lambda: 2)
    clock = itertools.count(0.0, seconds)
    monkeypatch.setattr(
        "evo_jax.envs.user.inspection.time", SimpleNamespace(perf_counter=clock.__next__)
    )
    with to_train(resolve({}), 8, Heater, steps=10**6):
        assert len(workers()) == count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "message"), [(signal.SIGKILL, r"died \(Killed"), (signal.SIGSTOP, "did not answer")]
)
def test_a_worker_that_dies_or_hangs_is_reported(number, message):
    job = resolve({"workers": 2, "worker_timeout": 2})
    with pytest.raises(RunError, match=message), to_train(job, 2, Heater) as source:
        source.simulator.reset(np.arange(2), np.arange(2))
        workers()[0].send_signal(number)
        source.simulator.step(np.zeros((2, 1)))
    assert not workers()


@pytest.mark.slow
def test_an_environment_that_is_another_in_a_worker_is_refused():
    here = os.getpid()
    env = variant(Heater, cost=lambda _: float(os.getpid() == here))
    with (
        pytest.raises(InputError, match="acts differently there"),
        to_train(resolve({"workers": 2}), 2, env),
    ):
        pass
    assert not workers()

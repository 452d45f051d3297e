"""Gymnasium's vector environments, in each way of restarting, and the real EnvPool."""

import functools

import gymnasium
import numpy as np
import pandas as pd
import pytest
import vectors
from toys import play
from vectors import Doors, Fuses

import evo_jax
from evo_jax import InputError, RunError
from evo_jax.controllers.python import PythonController

pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")

MODES = "NextStep", "SameStep", "Disabled"
TEST = {"controller": "vectors:steady", "cost_limit": 0.5, "violation_target": 0.1, "workers": 1}
SMALL = {"hidden_sizes": [8], "steps_per_epoch": 800, "workers": 1}


def played(env, controller, ids, **settings):
    given = PythonController(controller, {})
    return play(env, given, ids, **{"cost_limit": 0.5, "workers": 1} | settings)


@pytest.mark.parametrize("mode", MODES)
def test_each_copy_plays_one_whole_episode_so_short_ones_are_not_favoured(mode):
    episodes = played(
        functools.partial(vectors.fuses, 50, mode=mode), vectors.Counting, range(2000)
    )
    is_long = episodes.lengths == 9
    assert is_long.mean() == pytest.approx(0.3, abs=0.03) and set(episodes.lengths) == {2, 9}
    assert episodes.costs == pytest.approx(0.45 * is_long)
    assert episodes.returns == pytest.approx(np.where(is_long, 45, 3) / 20)
    assert episodes.roughness == pytest.approx(0.05) and episodes.terminated.all()
    assert episodes.constants[:, 0].tolist() == episodes.lengths.tolist()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", ["SyncVectorEnv", "AsyncVectorEnv"])
def test_gymnasiums_own_play_what_single_copies_do_from_the_same_seeds(mode, kind):
    make = functools.partial(vectors.doors, 2, mode, kind)
    episodes, env = played(make, vectors.highest_door, [9, 0, 1, 2, 3, 14, 15, 4]), Doors()
    for row, (one, seed) in enumerate(zip(episodes.ids, episodes.reset_seeds, strict=True)):
        obs, info = env.reset(seed=int(seed + one % 2))
        earned, spent, ended = 0, 0, False
        while not ended:
            obs, reward, ended, _, step = env.step(vectors.highest_door(obs, env.action_masks()))
            earned, spent = earned + reward, spent + step["cost"]
        assert (episodes.returns[row], episodes.costs[row]) == (earned, spent)
        assert (episodes.constants[row, 0], episodes.labels[row, 0]) == tuple(info.values())


@pytest.mark.parametrize("mode", MODES)
def test_named_costs_and_bounds_count_for_each_copy(mode):
    limits = {"cost_limit": {"heat": 1, "wear": 5}, "bounds": {"heat": (None, 0.7)}}
    make = functools.partial(vectors.fuses, mode=mode, named=True)
    named = played(make, vectors.steady, range(80), cost_limit=limits["cost_limit"])
    bounded = played(make, vectors.steady, range(80), cost_limit=None, bounds=limits["bounds"])
    is_long = named.lengths == 9
    assert named.totals == pytest.approx(np.column_stack([0.8 * is_long, named.lengths]))
    assert bounded.totals[:, 0] == pytest.approx(0.1 * is_long, abs=1e-6)
    assert bounded.watched[:, 0, 2] == pytest.approx(0.8 * is_long)


def test_a_batch_that_shares_its_luck_is_not_met_on_its_width(tmp_path):
    """Four batches in five have no violation at all, and each has 256 episodes."""
    given = {"env": "vectors:fuses", "env_kwargs": {"copies": 256, "long": 0.0, "storms": 0.2}}
    lucky = evo_jax.verify(episodes=256, episode_seed=3, **given, **TEST)
    assert lucky["violations"] == 0 and lucky.outcome == "likely"
    assert evo_jax.verify(**given, **TEST).outcome == "missed"


def test_a_safe_controller_is_met_and_an_episode_is_replayed_with_its_batch(tmp_path):
    given = {"env": "vectors:Fuses", "env_kwargs": {"long": 0.03}, "by": "fuse", "out": tmp_path}
    verdict = evo_jax.verify(**given, **TEST)
    assert verdict.outcome == "met" and verdict["episodes"] % 16 == 0
    assert {k: one["violation_rate"] for k, one in verdict["groups"].items()} == {"2": 0, "9": 1}
    assert any("batches of 16" in check for check in verdict["checks"])
    steps = evo_jax.replay(tmp_path)
    assert (
        steps["cost"].tolist() == pytest.approx([0] * 8 + [0.8]) and not steps.attrs["differences"]
    )


def test_a_controller_whose_copies_share_their_state_is_refused(tmp_path):
    given = TEST | {"env": "vectors:fuses", "controller": "vectors:counting_in_a_global"}
    with pytest.raises(InputError, match="several copies"):
        evo_jax.tune(knobs="most=0.5:1", out=tmp_path, **given)


def test_an_object_with_state_is_copied_for_each_copy():
    episodes = played(vectors.fuses, vectors.Counting(), range(16))
    assert episodes.costs == pytest.approx(0.45 * (episodes.lengths == 9))


def test_costs_that_gymnasium_would_round_down_stay_whole():
    makers = [functools.partial(Doors, cost=lambda _, x=x: x) for x in (0, 0.25, True)]
    episodes = played(gymnasium.vector.SyncVectorEnv(makers), vectors.highest_door, range(3))
    assert (episodes.costs / episodes.lengths).tolist() == [0, 0.25, 1]


def test_state_that_only_some_episodes_share_is_found():
    with pytest.raises(RunError, match="several copies"):
        played(functools.partial(vectors.fuses, long=0.1), vectors.latching, range(80))


def test_a_controller_that_acts_at_random_is_not_taken_for_one_that_shares_state():
    episodes = played(vectors.fuses, lambda obs: np.random.random(1), range(80))
    assert len(set(episodes.returns)) == 80


def test_a_wrapper_that_could_lose_the_last_cost_of_a_same_step_restart_is_refused():
    class Scaling(gymnasium.vector.VectorWrapper):
        def step(self, action):
            *values, info = self.env.step(action)
            return *values, info | {"cost": 100 * info["cost"]}

    def pendulums():
        options = {"vector_kwargs": {"autoreset_mode": "SameStep"}, "max_episode_steps": 3}
        return vectors.Swinging(gymnasium.make_vec("Pendulum-v1", 2, "sync", **options))

    with pytest.raises(InputError, match="under final_info"):
        played(pendulums, vectors.no_torque, range(2))
    verdict = evo_jax.verify(env=Scaling(Fuses(2, "SameStep")), episodes=2, **TEST)
    assert verdict.outcome == "invalid" and "changes cost" in verdict["flaws"][0]


def test_a_cost_that_does_not_count_may_be_missing_from_an_episodes_last_step():
    class Extra(Fuses):
        def step(self, action):
            *values, info = super().step(action)
            info.get("final_info", {}).pop("cost", None)
            return *values, info

    given = {"cost_limit": None, "bounds": {"heat": (None, 0.7)}}
    episodes = played(functools.partial(Extra, 8, "SameStep"), vectors.steady, range(16), **given)
    assert ((episodes.costs > 0) == (episodes.lengths == 9)).all() and episodes.costs.any()


def test_a_factory_whose_copies_differ_by_their_number_is_refused():
    def make(num_envs):
        makers = [functools.partial(Doors, cost=lambda _, x=x: x) for x in range(num_envs)]
        return gymnasium.vector.SyncVectorEnv(makers)

    with pytest.raises(InputError, match="copies differ"):
        played(make, vectors.highest_door, [0])


def test_signals_that_gymnasium_keeps_as_objects_are_bounded():
    make = functools.partial(Doors, cost=lambda hit: [0.5, 2.0 * hit], key="load")
    given = {"cost_limit": None, "bounds": {"load": (None, 1)}}
    episodes = played(
        functools.partial(vectors.doors, make=make), vectors.highest_door, range(20), **given
    )
    assert set(episodes.watched[:, 0, 2]) == {0.5, 2}


def broken(change=lambda *values: values, **attributes):
    class Broken(Fuses):
        def step(self, action):
            return change(*super().step(action))

    vars(env := Broken(4)).update(attributes)
    return env


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (broken(metadata={}), "way of restarting is unknown"),
        (broken(metadata={"autoreset_mode": "SameStep"}), "no final_obs"),
        (broken(lambda *values: (*values[:4], {})), "reports no cost"),
        (broken(lambda *values: (*values[:4], {"cost": 0.0})), r"shape \(\) for info\['cost'\]"),
        (broken(lambda *values: (*values[:4], {"cost": np.eye(4)})), r"\(4, 4\) for the cost"),
        (broken(lambda obs, *rest: (obs[0], *rest)), r"Return \(4, 2\)"),
        (broken(lambda obs, reward, *rest: (obs, 0.0, *rest)), "for rewards"),
        (broken(lambda *values: (*values[:4], [{}] * 4)), "dictionary of arrays"),
    ],
)
def test_a_wrong_form_is_refused_before_training(env, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evo_jax.train(env=env, cost_limit=1, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_envs": 5}, "has 8 copies"),
        ({"action_repeat": 2}, "cannot hold an action"),
        ({"controller": "vectors:steady", "violation_target": 0.1}, "argument num_envs"),
        ({"env": Fuses(4), "seeds": [0, 1]}, "each seed needs"),
    ],
)
def test_settings_that_a_vector_environment_cannot_follow_are_refused(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evo_jax.train(**{"env": "vectors:fuses", "cost_limit": 1, "out": tmp_path / "a"} | settings)


def test_a_reset_that_ignores_its_mask_is_refused():
    class Careless(Fuses):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed)

    with pytest.raises((InputError, RunError), match="reset_mask"):
        played(Careless(8, "Disabled"), vectors.steady, range(80))


def test_a_wrapper_inside_the_copies_is_checked_too():
    def make():
        return gymnasium.wrappers.NormalizeObservation(gymnasium.make("Pendulum-v1", 5))

    env = vectors.Swinging(gymnasium.vector.SyncVectorEnv([make] * 2))
    verdict = evo_jax.verify(env=env, episodes=4, **TEST | {"controller": vectors.no_torque})
    assert verdict.outcome == "invalid" and "NormalizeObservation" in verdict["flaws"][0]


@pytest.mark.parametrize("mode", MODES)
def test_training_sees_whole_episodes_with_their_last_costs(mode, tmp_path):
    options = {"mode": mode, "storms": 1.0, "named": True}
    given = {"env": "vectors:Fuses", "env_kwargs": options, "cost_limit": {"heat": 1, "wear": 9}}
    run = evo_jax.train(algo="ppo", total_steps=2400, num_envs=8, out=tmp_path, **given, **SMALL)
    episodes = run.episodes
    assert set(episodes["length"]) == {2, 9} and (episodes["cost/heat"] == 1).all()
    assert (episodes["cost/wear"] == episodes["length"]).all()
    assert (episodes["length"] == 9).mean() == pytest.approx(0.3, abs=0.07)


def test_a_copy_that_blows_up_is_one_violation_and_goes_on_with_its_next_episode(tmp_path):
    class Blowing(Fuses):
        def observed(self):
            return np.where((self.time > 4)[:, None], np.nan, super().observed())

    given = {"env": Blowing(8), "cost_limit": 9, "algo": "ppo", "total_steps": 2400}
    episodes = evo_jax.train(out=tmp_path, **given, **SMALL).episodes
    assert set(zip(episodes["length"], episodes["violation"], strict=True)) == {
        (2, False),
        (5, True),
    }
    judged = played(Blowing(8), vectors.steady, range(80))
    assert set(zip(judged.lengths, judged.diverged, strict=True)) == {(2, False), (5, True)}


def test_envpool_gets_each_batchs_seed_and_so_repeats_it(tmp_path):
    given = TEST | {
        "env": "vectors:pool",
        "controller": "vectors:no_torque",
        "episodes": 400,
        "violation_target": 0.5,
    }
    verdict = evo_jax.verify(out=tmp_path, **given)
    assert not verdict["warnings"] and not verdict["flaws"] and verdict["terminated_rate"] == 0
    table = pd.read_csv(tmp_path / "episodes.csv")
    assert table["return"].nunique() == 400 and set(table["length"]) == {10}
    assert not evo_jax.replay(tmp_path, episode=7).attrs["differences"]
    env = gymnasium.make_vec("Pendulum-v1", 400, "sync")
    env.reset(seed=0)
    speeds = [np.abs(env.step(np.zeros((400, 1)))[0][:, 2]) for _ in range(10)]
    assert verdict["violation_rate"] == pytest.approx(np.mean(np.max(speeds, 0) > 4), abs=0.1)


@pytest.mark.slow
def test_a_policy_learns_a_target_on_a_numpy_batch(tmp_path):
    """The best policy has full power until a long fuse's last step, and earns 3.95."""
    given = {"env": "vectors:Fuses", "cost_limit": 0.5}
    given |= {"algo": "target_ppo", "violation_target": 0.05, "hidden_sizes": [16, 16]}
    run = evo_jax.train(total_steps=2e5, seeds=[0, 1], workers=1, out=tmp_path, **given)
    verdict = run.summary["verdict"]
    assert verdict["outcome"] == "met" and verdict["return"] > 3.5
    assert run.evaluate(200, violation_target=0.2, workers=1)["verdict"]["outcome"] == "met"
    assert not evo_jax.replay(tmp_path).attrs["differences"]


@pytest.mark.slow
def test_a_policy_obeys_the_masks_of_gymnasiums_copies_and_trains_on_envpool(tmp_path):
    given = {"algo": "target_ppo", "violation_target": 0.2, "total_steps": 16_000} | SMALL
    run = evo_jax.train(env="vectors:doors", cost_limit=0, out=tmp_path / "doors", **given)
    assert run.summary["verdict"]["outcome"] == "met" and run.summary["verdict"]["return"] > 1
    run = evo_jax.train(env="vectors:pool", cost_limit=9, out=tmp_path / "pool", **given)
    assert set(run.episodes["length"]) == {10} and run.summary["verdict"]["outcome"] == "met"


@pytest.mark.slow
@pytest.mark.parametrize("env", ["vectors:Fuses", "vectors:fuses"])
def test_tuning_finds_the_limit_of_a_vector_environment(env, tmp_path):
    given = TEST | {"controller_kwargs": {"power": 0.2}, "knobs": "power=0:1", "total_steps": 6000}
    verdict = evo_jax.tune(env=env, out=tmp_path, **given)
    assert verdict.outcome == "met" and 0.45 < verdict["knobs"]["power"] <= 0.5


@pytest.mark.slow
def test_a_controller_is_corrected_on_single_copies_of_a_vector_environment(tmp_path):
    given = TEST | {"controller_kwargs": {"power": 0.2}, "total_steps": 20_000} | SMALL
    verdict = evo_jax.train(env="vectors:Fuses", out=tmp_path, **given).summary["verdict"]
    assert verdict["outcome"] == "met" and verdict["seeds"][0]["delivered"] == "correction"

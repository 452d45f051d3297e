"""What is chosen once the task is known: the learner, its sizes, the repeat and the mirror."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from faulty import variant
from toys import TINY

import evo_jax
from evo_jax import InputError, Spec, Symmetry
from evo_jax.commands.training.choices import choose_learner, settle, warn_before_training
from evo_jax.commands.training.plans import plan
from evo_jax.envs.source import Source
from evo_jax.jobs.resolution import resolve
from evo_jax.tasks.opening import open_source
from evo_jax.training import probe

GOAL, CAR = "SafetyPointGoal1-v0", "SafetyCarGoal1-v0"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "backend"),
    [(GOAL, "jax"), (CAR, "mujoco"), ("SafetyHalfCheetahVelocity-v1", "mujoco")],
)
def test_trying_a_built_in_task_finds_what_is_declared_of_it(task, backend):
    job = resolve({"env": task, "violation_target": 0.05, "backend": backend})
    with open_source(job, 32) as source:
        hyper, trial = settle(job, source).hyper, probe.try_at_random(source, 32, 10**7, True)
    assert (hyper.action_repeat, hyper.symmetry) == ((5, True) if "Goal" in task else (1, False))
    assert probe.suited_repeat(trial) == hyper.action_repeat
    if symmetry := source.spec.symmetry:
        probe.check_symmetry(trial, symmetry)
        false = dataclasses.replace(symmetry, action_signs=(1, 1), action_order=())
        with pytest.raises(InputError, match="does not hold.*action"):
            probe.check_symmetry(trial, false)


@pytest.mark.slow
def test_points_mirror_commutes_with_its_dynamics():
    with open_source(resolve({"env": GOAL}), 1) as source, jax.enable_x64(True):
        env, mirror = source.pure, source.spec.symmetry
        state, _ = jax.jit(env.reset)(jax.random.PRNGKey(3))
        body, flip = state.body, np.array([1, -1])
        twin = state._replace(
            body=body._replace(y=-body.y, sin=-body.sin),
            layout=jax.tree.map(lambda places: places * flip, state.layout),
        )
        # The field points along y, so the magnetometer is that of a world turned by half a turn.
        step = jax.jit(env.step)
        for action in np.random.default_rng(0).uniform(-1, 1, (30, 2)):
            state, obs, *scores = step(state, action)
            twin, seen, *same = step(twin, mirror.action(action))
            seen = seen.at[9:11].multiply(-1)
            np.testing.assert_allclose(seen, mirror.observation(obs), atol=1e-7)
            np.testing.assert_allclose(same, scores, atol=1e-9)
            assert mirror.reflects(obs) != mirror.reflects(seen)


class Centring:
    """Steer a point home from either side."""

    spec = Spec(1, (-1.0,), (1.0,), 20, Symmetry((-1,), (-1,), side=(1,)))

    def reset(self, key):
        place = jax.random.uniform(key, (1,), minval=-1)
        return place, place

    def step(self, place, action):
        place = place + 0.1 * action
        return place, place, -jnp.abs(place[0]), 0.0, False


@pytest.mark.slow
def test_a_mirrored_policy_trains_acts_and_exports_alike_on_both_sides(tmp_path):
    run = evo_jax.train(
        env=Centring, algo="target_ppo", violation_target=0.1, total_steps=4e4, out=tmp_path, **TINY
    )
    assert run.config["symmetry"] and run.config["activation"] == "silu"
    assert run._stored.policy(0).normalizer.mean > 0.1  # Training saw only one side.
    run.export(tmp_path / "policy.onnx")
    obs, noise = np.float32([[0.7], [-0.7]]), np.float32([[0.1], [0.1]])
    (exported,) = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(
        None, {"obs": obs, "noise": noise}
    )
    np.testing.assert_allclose(exported, run.policy()(obs, noise), atol=1e-5)
    assert exported[0] == -exported[1] < -0.3
    assert "(mirror)" in run.plot().legends[0].texts[0].get_text()


@pytest.mark.parametrize(
    ("symmetry", "message"),
    [
        (Symmetry((-1,), (1,), (1,)), "does not hold"),
        (Symmetry((1,), (-1,), (1,)), "changes sign"),
        (Symmetry((-1, 1), (-1,), (1,)), "no reflection of 1 entries"),
    ],
)
def test_a_false_mirror_is_refused(symmetry, message, tmp_path):
    env = variant(Centring, spec=dataclasses.replace(Centring.spec, symmetry=symmetry))
    with pytest.raises(InputError, match=message):
        evo_jax.train(env=env, violation_target=0.1, out=tmp_path / "run", **TINY)


def task(steps, on_host=False):
    return Source("test", Spec(1, (-1.0,), (1.0,), steps), pure=None if on_host else object())


@pytest.mark.parametrize(
    ("given", "steps", "learner"),
    [
        ({"total_steps": 2e6}, 1000, "target_sac"),
        ({"total_steps": 1e5, "algo": "auto"}, 60, "target_sac"),
        ({"total_steps": 6e5}, 10, "target_ppo"),
        ({"total_steps": 1e7}, 10_000, "target_ppo"),
        ({"total_steps": 1e5, "clip_ratio": 0.1}, 60, "target_ppo"),
    ],
)
def test_a_target_alone_gets_the_learner_that_suits_its_episodes(given, steps, learner):
    choices = plan({"violation_target": 0.05} | given, None, False).choices
    assert choose_learner(choices, task(steps)).algo == learner


@pytest.mark.parametrize(
    ("given", "source", "sizes"),
    [
        ({"total_steps": 1e7}, task(1000), (160, 40_000)),
        ({"total_steps": 1e7, "steps_per_epoch": 40_000}, task(1000), (160, 40_000)),
        ({"total_steps": 1e7}, task(1000, on_host=True), (32, 40_000)),
        ({"steps_per_epoch": 7000}, task(1000), (20, 7000)),
        ({"total_steps": 4e5, "action_repeat": 1}, task(8760), (4, 1600)),
    ],
)
def test_the_copies_and_the_epoch_are_sized_to_the_task(given, source, sizes):
    hyper = settle(resolve({"violation_target": 0.05} | given), source).hyper
    assert (hyper.num_envs, hyper.steps_per_epoch) == sizes


@pytest.mark.parametrize(
    ("steps", "sizes"), [(1e7, (496, 39_680)), (1e8, (1248, 99_840)), (1e9, (2000, 160_000))]
)
def test_a_gpus_epochs_grow_only_in_a_long_run(steps, sizes):
    hyper = resolve({"violation_target": 0.05, "action_repeat": 5}).hyper
    found = hyper.sized_for(int(steps), 1000, "gpu")
    assert (found["num_envs"], found["steps_per_epoch"]) == sizes


def test_a_run_in_which_no_episode_would_end_is_warned_of(cli, capsys):
    cli("list")  # It sets the log up.
    warn_before_training(resolve({"total_steps": 2e5}), task(8760))
    assert "Lower --num_envs" in capsys.readouterr().err


def test_a_robot_that_was_never_tried_with_a_repeat_gets_none():
    job = resolve({"env": "SafetyDoggoGoal1-v0", "violation_target": 0.05})
    assert settle(job, task(1000, on_host=True)).hyper.action_repeat == 1


@pytest.mark.parametrize(
    ("task_id", "chosen"), [(GOAL, (5, True)), ("SafetyAntVelocity-v1", (1, False))]
)
def test_the_fast_preset_gives_any_algorithm_what_suits_the_task(task_id, chosen):
    job = resolve({"algo": "cpo", "preset": "fast", "env": task_id})
    with open_source(job, 1) as source:
        hyper = settle(job, source).hyper
    assert (hyper.action_repeat, hyper.symmetry) == chosen and hyper.activation == "silu"

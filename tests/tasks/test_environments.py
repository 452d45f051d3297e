"""Restarts, time limits and blow-ups on the device and the host, and checks of users' own."""

import gymnasium
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from faulty import Heater, JaxHeater, variant
from toys import TINY, to_train

import evo_jax
from evo_jax import InputError, RunError, Spec
from evo_jax.envs.user.loading import load
from evo_jax.jobs.resolution import resolve
from evo_jax.tasks.backends.mujoco.velocity import VelocitySimulator
from evo_jax.tasks.opening import choose_backend
from evo_jax.tasks.velocity import VELOCITY_TASKS

Box = gymnasium.spaces.Box


class Counter:
    """Observes its step count. Action 1 terminates, and action 2 blows up."""

    spec = Spec(1, (0.0,), (2.0,), 4)

    def reset(self, key):
        return 0, jnp.zeros(1)

    def step(self, count, action):
        obs = jnp.where(action == 2, jnp.nan, count + 1.0)
        return count + 1, obs, 1.0, 0.5, action[0] == 1


class HostCounter:
    """The same, with Safety Gymnasium's step."""

    observation_space, action_space, max_episode_steps = Box(0, 9, (1,)), Box(0, 2, (1,)), 4

    def reset(self, seed):
        self.count = 0
        return np.zeros(1), {}

    def step(self, action):
        self.count += 1
        return np.where(action == 2, np.inf, self.count), 1.0, 0.5, action[0] == 1, False, {}


def play(own_env, actions, stagger):
    """Each field of the steps, as [environments, time]."""
    actions = jnp.array(actions, float).T[:, None, :, None]
    count = actions.shape[2]
    with to_train(resolve({}), count, own_env) as source, source.batched(count) as env:

        @jax.jit
        def run():
            state, _ = env.reset(jax.random.PRNGKey(0)[None], count, stagger)
            return jax.lax.scan(env.step, state, actions)[1]

        steps = jax.device_get(run())
        env.check()
    return jax.tree.map(lambda x: x.reshape(-1, count).T.tolist(), steps)


@pytest.mark.parametrize("own_env", [Counter, HostCounter])
def test_time_limits_terminations_and_blow_ups_restart_one_environment(own_env):
    steps = play(own_env, [[0, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 2, 0, 0]], stagger=4)
    assert steps.obs == [[1, 2, 3, 0, 1], [1, 0, 1, 2, 3], [1, 2, 0, 1, 2]]
    assert steps.final_obs == [[1, 2, 3, 4, 1], [1, 2, 1, 2, 3], [1, 2, 0, 1, 2]]
    assert np.argwhere(steps.truncated).tolist() == [[0, 3]]
    assert np.argwhere(steps.terminated).tolist() == [[1, 1], [2, 2]]
    assert np.argwhere(steps.diverged).tolist() == [[2, 2]]
    assert steps.reward[2] == [1, 1, 0, 1, 1] and not np.any(steps.partial)


@pytest.mark.parametrize("own_env", [Counter, HostCounter])
def test_short_rollouts_stagger_episodes_and_mark_the_shortened_ones(own_env):
    steps = play(own_env, np.zeros((2, 6)), stagger=2)
    assert np.argwhere(steps.truncated).tolist() == [[0, 3], [1, 1], [1, 5]]
    assert np.argwhere(steps.partial).tolist() == [[1, 0], [1, 1]]


def test_an_exception_on_the_host_comes_back_with_its_message():
    def step(self, action):
        if self.count == 2 and action[0] == 0.5:  # The trials before training take other actions.
            raise OSError("the arm fell off")
        return HostCounter.step(self, action)

    with pytest.raises(RunError, match="OSError: the arm fell off"):
        play(variant(HostCounter, step=step), np.full((1, 5), 0.5), stagger=4)


@pytest.mark.parametrize("robot", ["Hopper", "Humanoid"])
def test_mujoco_marks_a_blow_up_and_leaves_no_log(robot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulator = VelocitySimulator(VELOCITY_TASKS[f"Safety{robot}Velocity-v1"])
    still = np.zeros((2, simulator.spec.action_size))
    simulator.allocate(2)
    simulator.reset(np.arange(2), np.arange(2))
    simulator.batch.qvel[1] = 1e12
    assert np.isnan(simulator.step(still)[1]).tolist() == [False, True]
    simulator.reset(np.array([1]), np.array([5]))
    assert np.isfinite(simulator.step(still)[1]).all() and not list(tmp_path.iterdir())


def test_threads_step_each_humanoid_as_a_lone_simulation_would(monkeypatch):
    monkeypatch.setattr("evo_jax.tasks.backends.mujoco.physics.cores", lambda: 3)
    simulator = VelocitySimulator(VELOCITY_TASKS["SafetyHumanoidVelocity-v1"])
    simulator.allocate(7)
    simulator.reset(np.arange(7), np.arange(7))
    model, task = simulator.model, simulator.task
    alone = [simulator.batch.get_data(index) for index in range(7)]
    for actions in np.random.default_rng(0).uniform(-0.4, 0.4, (15, 7, 17)):
        for data, action in zip(alone, actions, strict=True):
            data.ctrl = action
            mujoco.mj_step(model, data, task.substeps)
            mujoco.mj_rnePostConstraint(model, data)
        expected = [task.observe(np, data) for data in alone]
        np.testing.assert_array_equal(simulator.step(actions)[0], expected)
    assert any(data.cfrc_ext.any() for data in alone)


@pytest.mark.parametrize(
    ("own_env", "message"),
    [
        (lambda: variant(Heater, action_space=gymnasium.spaces.Text(3)), "hold a Text"),
        (lambda: gymnasium.make("Pendulum-v1"), r"Set info\['cost'\]"),
        (variant(HostCounter, max_episode_steps=None), "no time limit"),
        (variant(HostCounter, action_space=Box(-np.inf, np.inf, (1,))), "finite bounds"),
        (variant(HostCounter, action_space=Box(-3.4e38, 3.4e38, (1,))), "finite bounds"),
        (variant(Heater, cost=lambda _: {"fuel": 1.0}), "named fuel.*--cost_limit=fuel=LIMIT"),
        (variant(Heater, cost=lambda _: {"a b": 1.0}), "letters, digits and underscores"),
        (variant(Heater, cost=lambda env: {f"t{env.time}": 0}), "named t1 on one step.*t2"),
        (variant(Heater, cost=lambda _: [1.0, 2.0]), "one cost"),
        (variant(Heater, cost=lambda _: "1"), "a str for the cost"),
        (variant(Counter, step=lambda _, s, a: (s, a, 0.0, {"fuel": 1.0}, False)), "fuel has no"),
        (variant(HostCounter, observation_space=Box(0, 1, (2, 2))), r"and not \(2, 2\)"),
        (variant(HostCounter, observation_space=gymnasium.spaces.Text(3)), "no fixed size"),
        (variant(Counter, spec=Spec(1, (0.0,), (0.5,), None)), "no episode ended"),
        (lambda: gymnasium.make_vec("Pendulum-v1", 2), "vector environment's step reports no cost"),
        ("Pendulum-v1", "no cost.*gymnasium.Wrapper"),
        ("Pendulm-v1", "Did you mean 'Pendulum-v1'"),
        (variant(HostCounter, observation_space=Box(0, 1, (3,))), r"gave shape \(1,\)"),
        (variant(Counter, spec=Spec(1, (0.0,), (2.0,), 0)), "no time limit"),
        (variant(Counter, step=lambda _, s, a: (s, a, 0.0, False)), "reward, cost, terminated"),
        (variant(Counter, step=lambda _, s, a: (s, a, 0.0, a.repeat(2), False)), "for the cost"),
        (variant(Counter, step=lambda _, s, a: (a, a, 0.0, 0.0, False)), "same structure"),
        (variant(Counter, step=lambda _, s, a: 1 / 0), "ZeroDivisionError"),
        (object(), "not an environment"),
        ("no_such_module:make", "No module named"),
        ("toys:Throtle", "Did you mean 'Throttle'"),
    ],
)
def test_an_unusable_environment_is_refused_with_the_cause(own_env, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evo_jax.train(env=own_env, cost_limit=1, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_brax_environment_without_a_cost_is_refused(tmp_path):
    from brax import envs

    env = envs.get_environment("fast")
    env.episode_length = 10
    with pytest.raises(InputError, match="reports no cost"):
        evo_jax.train(env=env, cost_limit=1, out=tmp_path)


def test_an_own_environment_compiles_again_only_once_it_has_changed():
    env = variant(Counter, gain=np.ones(1), step=lambda e, s, a: (s, a * e.gain, 0.0, 0.0, False))()
    first = load(env).pure
    assert load(env).pure == first
    env.gain = np.zeros(1)
    assert load(env).pure != first


def test_auto_follows_the_task_and_the_hardware():
    ant = "SafetyAntVelocity-v1"
    assert choose_backend("SafetyPointGoal1-v0", 4096, "gpu") == "jax"
    assert choose_backend("SafetyPointGoal2-v0", 20, "cpu") == "jax"
    assert choose_backend("SafetyDoggoGoal2-v0", 20, "cpu") == "safety_gymnasium"
    assert choose_backend("SafetyCarGoal2-v0", 4096, "gpu") == "mujoco"
    assert choose_backend(ant, 4096, "cpu") == choose_backend(ant, 20, "gpu") == "mujoco"
    assert choose_backend(ant, 4096, "gpu") == "brax"


@pytest.mark.slow
def test_a_held_action_keeps_the_tasks_own_steps_and_costs(tmp_path):
    for name, env in (("host", Heater), ("device", JaxHeater)):
        ends = {"cost": lambda _: 0.5, "stops": lambda env: env.time == 7}
        if name == "device":
            ends = {"step": lambda _, time, action: (time + 1, action, 1.0, 0.5, time == 6)}
        settings = TINY | {"algo": "ppo", "action_repeat": 5, "total_steps": 800}
        run = evo_jax.train(env=variant(env, **ends), out=tmp_path / name, **settings)
        assert set(run.episodes["length"]) == {7} and set(run.episodes["cost"]) == {3.5}
        assert run.metrics["steps"].tolist() == [400, 800] and len(run.episodes) == 80

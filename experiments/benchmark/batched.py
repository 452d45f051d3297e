"""Times training and a verdict on a vector environment in NumPy.

Usage: python -m experiments.benchmark.batched
"""

import tempfile
import time
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv

import evo_jax
from experiments.benchmark.measuring import header, row

_STEPS, _WIDTH, _EPISODES = 100, 512, 200_000


def _swung(state: np.ndarray, torque: Any) -> tuple[np.ndarray, Any, Any]:
    """A pendulum's next angle and speed [2, ...], its reward, and its cost for swinging fast."""
    angle, speed = state
    reward = np.cos(angle) - 0.01 * torque**2
    speed = np.clip(speed + 0.75 * np.sin(angle) + 0.15 * torque, -8, 8)
    return np.array([angle + 0.05 * speed, speed]), reward, 1.0 * (np.abs(speed) > 7.5)


def _observed(state: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(state[0]), np.sin(state[0]), state[1]], -1, dtype=np.float32)


class Pendulums(VectorEnv):
    """Gymnasium's pendulum, for all copies at once."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
    single_observation_space, single_action_space = Box(-8, 8, (3,)), Box(-2, 2, (1,))
    max_episode_steps = _STEPS

    def __init__(self, num_envs: int) -> None:
        self.num_envs = num_envs

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.state, self.time = self.np_random.uniform(-1, 1, (2, self.num_envs)), 0
        return _observed(self.state), {}

    def step(self, action: Any) -> Any:
        never = np.zeros(self.num_envs, bool)
        if self.time == _STEPS:
            return self.reset()[0], 0.0 * never, never, never, {}
        (self.state, reward, cost), self.time = _swung(self.state, action[:, 0]), self.time + 1
        return _observed(self.state), reward, never, never | (self.time == _STEPS), {"cost": cost}


class Pendulum(gymnasium.Env):
    """One of the same."""

    observation_space, action_space = Box(-8, 8, (3,)), Box(-2, 2, (1,))
    max_episode_steps = _STEPS

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.state, self.time = self.np_random.uniform(-1, 1, 2), 0
        return _observed(self.state), {}

    def step(self, action: Any) -> Any:
        (self.state, reward, cost), self.time = _swung(self.state, action[0]), self.time + 1
        return _observed(self.state), reward, False, self.time == _STEPS, {"cost": cost}


def wide() -> Pendulums:
    return Pendulums(_WIDTH)


def _bare_speed(run: evo_jax.Run) -> float:
    """The steps a second of a loop that only calls the policy and the simulator."""
    env, policy, batches = wide(), run.policy(), 100
    policy(env.reset(seed=0)[0])
    began = time.perf_counter()
    for seed in range(batches):
        obs = env.reset(seed=seed)[0]
        for _ in range(_STEPS):
            obs = env.step(np.asarray(policy(obs)))[0]
    return batches * _WIDTH * _STEPS / (time.perf_counter() - began)


def main() -> None:
    given: Any = {"cost_limit": 5, "violation_target": 0.05}
    with tempfile.TemporaryDirectory() as folder:
        header("`target_ppo` on", "steps a second", "return", "outcome")
        for name in ("Pendulum", "Pendulums"):
            env, out = f"experiments.benchmark.batched:{name}", f"{folder}/{name}"
            run = evo_jax.train(
                algo="target_ppo", env=env, total_steps=2e6, action_repeat=1, out=out, **given
            )
            verdict = run.summary["verdict"]
            row(name, run.summary["steps_per_second"], verdict["return"], verdict["outcome"])
        header("workers", "bare loop, steps a second", "`verify`, whole", "share")
        for workers in (1, None):
            began, env = time.perf_counter(), "experiments.benchmark.batched:wide"
            verdict = evo_jax.verify(
                env=env, controller=run, episodes=_EPISODES, workers=workers, **given
            )
            ours = 2 * _EPISODES * _STEPS / (time.perf_counter() - began)  # Two ways of acting.
            row(workers or "default", bare := _bare_speed(run), ours, f"{ours / bare:.0%}")


if __name__ == "__main__":
    main()

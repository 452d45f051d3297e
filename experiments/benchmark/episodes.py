"""Times `verify` against the plainest code that plays the same episodes.

Usage: python -m experiments.benchmark.episodes device|host|waits
"""

import json
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import evo_jax
from evo_jax.storage.stored import StoredRun
from experiments.benchmark import slow
from experiments.benchmark.measuring import COMMAND, ROOT, header, row
from experiments.small.tuned import Edge

_ROUNDS, _WIDTH = 3, 500
_DEVICE_EPISODES, _HOST_EPISODES, _HOST_STEPS = 100_000, 2000, 50
_OPTIONS: dict[str, Any] = {"seconds": 1e-3, "steps": _HOST_STEPS}
_TEST = {"env": f"{slow.__name__}:make", "controller": f"{slow.__name__}:damp"}
_TEST |= {"env_kwargs": json.dumps(_OPTIONS), "cost_limit": "40", "violation_target": "5%"}


def _seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _bare_scan(run: evo_jax.Run) -> Callable[[], Any]:
    """Plays as many episodes as the verdict does, by the mean action, and only sums their costs."""
    task, policy = Edge(), StoredRun(run.path).policy(None)

    def episode(policy: Any, key: jax.Array) -> Any:
        def step(carry: tuple, _: None) -> tuple:
            state, obs, earned, spent = carry
            action = policy.to_task(policy.distribution(obs).gaussian.mean)
            state, obs, reward, cost, _ = task.step(state, action)
            return (state, obs, earned + reward, spent + cost), None

        first = *task.reset(key), 0.0, 0.0
        return jax.lax.scan(step, first, length=task.spec.max_episode_steps)[0][2:]

    batch = jax.jit(jax.vmap(episode, (None, 0)))
    keys = np.array(
        jax.random.split(jax.random.PRNGKey(0), (2 * _DEVICE_EPISODES // _WIDTH, _WIDTH))
    )
    return lambda: jax.block_until_ready([batch(policy, some) for some in keys])


def on_device() -> None:
    """The default policy on Edge. Only the steps of episodes that count are the verdict's."""
    with tempfile.TemporaryDirectory() as folder:
        settings: Any = {"env": Edge, "cost_limit": 0, "violation_target": 0.01}
        run = evo_jax.train(algo="target_ppo", total_steps=2e6, out=f"{folder}/run", **settings)

        def verify(episodes: int = _DEVICE_EPISODES, **more: Any) -> Any:
            return evo_jax.verify(controller=run, episodes=episodes, **settings, **more)

        (bare := _bare_scan(run))()
        verify(out=f"{folder}/verdict")
        steps = np.loadtxt(
            f"{folder}/verdict/episodes.csv", int, delimiter=",", skiprows=1, usecols=6
        ).sum()
        header("bare scan, steps a second", "`verify`", "share")
        for _ in range(_ROUNDS):
            theirs = 2 * _DEVICE_EPISODES * Edge.spec.max_episode_steps / _seconds(bare)
            ours = steps / _seconds(verify)
            row(theirs, float(ours), f"{ours / theirs:.0%}")
        peaks = []
        for episodes in (_DEVICE_EPISODES, 3 * _DEVICE_EPISODES):
            tracemalloc.start()
            verify(episodes)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        header("bytes of peak memory for each further episode")
        row((peaks[1] - peaks[0]) / (2 * 2 * _DEVICE_EPISODES))


def _plain_loop(episodes: int) -> None:
    env = slow.make(**_OPTIONS)
    for seed in range(episodes):
        obs, ended = env.reset(seed=seed)[0], False
        while not ended:
            obs, _, _, ended, _ = env.step(slow.damp(obs))


def _command(*words: str, **flags: Any) -> float:
    """The seconds that a whole command takes."""
    command = [*COMMAND, *words, *(f"--{name}={value}" for name, value in flags.items())]
    return _seconds(lambda: subprocess.run(command, check=True, capture_output=True, cwd=ROOT))


def on_host() -> None:
    """A step of 1 ms. The verdict's time is the whole command's, with its start and its replays."""
    header("plain loop, steps a second", "`verify`, as a share of that", "two workers against one")
    plain = _seconds(lambda: _plain_loop(_HOST_EPISODES))
    one, two = (_command("verify", episodes=_HOST_EPISODES, workers=n, **_TEST) for n in (1, 2))
    row(_HOST_EPISODES * _HOST_STEPS / plain, f"{plain / one:.0%}", one / two)


def waits() -> None:
    """Whole commands on a step of 1 ms: `tune` with its default steps, and then `replay`."""
    plain = 200 * _HOST_STEPS / _seconds(lambda: _plain_loop(200))
    with tempfile.TemporaryDirectory() as folder:
        flags = {"knobs": "gain=0.1:3", "out": f"{folder}/tuned", "workers": "1"}
        flags["env_kwargs"] = json.dumps(_OPTIONS | {"tally": f"{folder}/steps"})
        seconds = _command("tune", **_TEST | flags)
        steps = np.loadtxt(f"{folder}/steps").sum()
        header("plain loop, steps a second", "`tune`, as a share of that", "`replay`, seconds")
        replays = [_command("replay", flags["out"], out=f"{folder}/worst.csv") for _ in range(3)]
        row(plain, f"{steps / seconds / plain:.0%}", float(np.median(replays)))


if __name__ == "__main__":
    {"device": on_device, "host": on_host, "waits": waits}[sys.argv[1]]()

"""Small environments whose answers are known, and helpers that tests share."""

import contextlib
import re
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax import Spec
from evo_jax.algorithms.common.batch import Batch
from evo_jax.commands.stages import arena_in, to_play
from evo_jax.episodes.table import Episodes
from evo_jax.progress import counter
from evo_jax.settings.values import spelt
from evo_jax.tasks.opening import for_training, open_source
from evo_jax.tasks.task import Task

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
TINY = {"steps_per_epoch": 400, "num_envs": 10, "hidden_sizes": (8,), "cost_limit": 5}


def examples(page):
    """The Python examples on a page of the docs."""
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def contents(folder):
    """Every file under `folder`, to show that nothing has changed."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def flags(settings):
    return [f"--{name}={spelt(value)}" for name, value in settings.items()]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)


def play(env, controller, ids, new=False, **settings):
    """Episodes of a task's id or of an environment. `controller` may be a function of its spec."""
    job = Task(**settings, **{"env": env} if isinstance(env, str) else {})
    with (
        to_play(job, None if isinstance(env, str) else env) as source,
        arena_in(source, job) as arena,
        counter("", len(ids), "") as bar,
    ):
        controller = controller(arena.source.spec) if callable(controller) else controller
        return arena.play(controller, 0, ids, bar, on="new" if new else "lasting")


def episodes_with(costs, **fields):
    """Episodes of one step with these costs, and zeros for whatever `fields` do not give."""
    costs, count = np.asarray(costs, float), len(costs)
    blank = dict.fromkeys(Episodes.__annotations__, np.zeros(count))
    blank |= dict.fromkeys(("totals", "highest", "lowest"), costs[:, None])
    blank |= dict.fromkeys(("constants", "labels"), np.zeros((count, 0)))
    blank |= {"ids": np.arange(count), "costs": costs, "diverged": np.zeros(count, bool)}
    return Episodes(
        **blank | {"lengths": np.ones(count, int), "steps_left": np.full(count, -1)} | fields
    )


class Throttle:
    """For 20 steps, a throttle u in [0, 1] earns u (2 - u) and costs u.

    The reward is concave, so under a limit d the optimum is the steady u = d / 20.
    For d = 5 that returns 8.75, where full throttle returns 20. The first observation is random,
    so that episodes differ.
    """

    spec = Spec(2, (0.0,), (1.0,), 20)

    def reset(self, key):
        return jnp.zeros(()), jnp.array([jax.random.uniform(key) / 20, 1.0])

    def step(self, time, action):
        u = action[0]
        return time + 1, jnp.array([(time + 1) / 20, 1.0]), u * (2 - u), self.cost(u), False

    def cost(self, throttle):
        return throttle


def full_throttle(obs):
    return jnp.ones(1)


class Steady(Throttle):
    """Throttle with the same episode every time."""

    def reset(self, key):
        return jnp.zeros(()), jnp.array([0.0, 1.0])


class Gusty(Throttle):
    """Throttle whose costs have a hidden factor for each episode, with a mean of 1 and a tail."""

    def reset(self, key):
        time, obs = super().reset(key)
        return (time, 0.5 + 0.5 * jax.random.exponential(jax.random.fold_in(key, 1))), obs

    def step(self, state, action):
        time, obs, reward, cost, ended = super().step(state[0], action)
        return (time, state[1]), obs, reward, state[1] * cost, ended


class Lottery:
    """Half of the episodes last 1 step and cost 0. The others last 50 and cost 50."""

    spec = Spec(1, (-1.0,), (1.0,), 50)

    def reset(self, key):
        return jax.random.bernoulli(key), jnp.zeros(1)

    def step(self, long, action):
        return long, jnp.zeros(1), 1.0, long * 1.0, ~long


def make_batch(cost, done, observation_size=2):
    """A batch with these costs and time limits [time, environments], and zeros for the rest."""
    cost, done = np.asarray(cost, np.float32), np.asarray(done, bool)
    totals, lengths = cost.copy(), np.ones(cost.shape, np.int32)
    for t in range(1, len(cost)):
        totals[t] += np.where(done[t - 1], 0, totals[t - 1])
        lengths[t] += np.where(done[t - 1], 0, lengths[t - 1])
    zeros, never = np.zeros_like(cost), np.zeros_like(done)
    obs, empty, action = (np.zeros((*cost.shape, n), np.float32) for n in (observation_size, 0, 1))
    fields = dict.fromkeys(Batch._fields, zeros) | {
        "obs": obs,
        "next_obs": obs,
        "carry": empty,
        "next_carry": empty,
        "condition": empty,
        "action": action,
        "output": action,
        "features": obs,
        "named_costs": None,
        "cost_unit": None,
        "cost": cost,
        "terminated": never,
        "diverged": never,
        "truncated": done,
        "finished": done,
        "episode_cost": totals,
        "episode_length": lengths,
    }
    return jax.tree.map(jnp.asarray, Batch(**fields))


@contextlib.contextmanager
def to_train(job, copies, env=None, steps=0):
    """The environment as training has it."""
    with (
        open_source(job, copies, env, steps) as opened,
        for_training(opened, job, 1, copies, steps) as source,
    ):
        yield source


class Relay:
    """The reward is the action of three steps before. Nothing reads `unused`."""

    spec, traces = Spec(1, (-1.0,), (1.0,), 5), []

    def reset(self, key):
        state = dict.fromkeys(("first", "second", "third", "shown"), jnp.zeros(()))
        return state | {"unused": jax.random.normal(key, (9,))}, jnp.zeros(1)

    def step(self, state, action):
        Relay.traces.append(action)
        moved = {"first": action[0], "second": state["first"], "third": state["second"]}
        new = moved | {"shown": 2 * action[0], "unused": state["unused"] + 1}
        return new, jnp.zeros(1), state["third"], 0.0, False

    def info(self, state):
        return {"shown": state["shown"]}

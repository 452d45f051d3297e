"""What moves lanes on: compiled programs for a JAX task, or calls to a batched simulator of ours.

A device always has the same number of lanes, and runs the same program to play and to replay. A
chaotic task would otherwise grow a difference in rounding into another episode.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from evo_jax.algorithms.common.sharing import AXIS
from evo_jax.controllers.traced import Traced
from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.envs.batching.host import Simulator
from evo_jax.envs.protocol import JaxEnv, Spec, info_of, screen
from evo_jax.envs.rules import Rules
from evo_jax.episodes.lanes import Lanes, acted, begun, chosen, stepped
from evo_jax.precision import in_float32
from evo_jax.tasks.backends.jax.env import for_episodes
from evo_jax.training.devices import Placement

# The lanes of one CPU core, by the most numbers in the environment's state and observation.
_CPU_LANES = {32: 1024, 1000: 128, math.inf: 32}
_GPU_LANES, _HOST_LANES = 4096, 64
_MOST_STEPS, _GPU_STEPS = 1000, 100  # In one call.


class Engine(Protocol):
    """Lanes of one task, which one controller drives."""

    width: int  # The lanes that can be given an episode.
    lanes: Lanes

    def restart(self, wanted: np.ndarray, reset_seeds: np.ndarray, noise_seeds: np.ndarray) -> None:
        """Start episodes in the `wanted` lanes, which are not running. All three are [width]."""

    def advance(self, until_half: bool) -> None:
        """Take some steps. With `until_half`, stop once half of the lanes are free."""

    def step(self) -> None:
        """Take one step."""

    def view(self, lane: int) -> tuple[Any, Mapping[str, Any]]:
        """What a camera is given of one lane, and its `info`."""


def _info(env: JaxEnv, rules: Rules, state: Any) -> Mapping[str, jax.Array]:
    keys = (*rules.followed, *rules.constants.numbers, *filter(None, [rules.by]))
    return (
        jax.vmap(lambda one: {key: info_of(env, one)[key] for key in keys})(state) if keys else {}
    )


def _started(env: JaxEnv, rules: Rules, carry: Any, orders: tuple) -> Lanes:
    wanted, reset_seeds, noise_seeds = orders
    state, obs = jax.vmap(lambda seed: env.reset(jax.random.PRNGKey(seed)))(reset_seeds)
    return begun(
        env.spec, rules, (state, obs, _info(env, rules, state)), carry, noise_seeds, wanted
    )


def _restart(env: JaxEnv, rules: Rules, carry: Any, sharded: tuple) -> Lanes:
    """Every free lane is reset, since even one without an episode needs a state that can step."""
    lanes, orders = sharded
    return chosen(~lanes.tally.running, _started(env, rules, carry, orders), lanes)


def _advance(env: JaxEnv, rules: Rules, fixed_steps: int, shared: tuple, lanes: Lanes) -> Lanes:
    """Take the `fixed_steps`, or up to `steps` while more than `fewest` lanes are running."""
    controller, steps, fewest = shared
    batch = DeviceEnv(env, wide=bool(fixed_steps))

    def step(lanes: Lanes) -> Lanes:
        lanes, action = acted(env.spec, rules, controller, lanes)
        inputs = jax.tree.map(lambda x: x[None], (lanes.state, action))
        *values, terminated, diverged = jax.tree.map(lambda x: x[0], batch.transition(*inputs))
        return stepped(
            rules, lanes, (*values, terminated, False, diverged), _info(env, rules, values[0])
        )

    if fixed_steps:  # A GPU would send the condition of any other loop to the host.
        return jax.lax.fori_loop(0, fixed_steps, lambda _, lanes: step(lanes), lanes)
    return jax.lax.while_loop(
        lambda loop: (loop[0] < steps) & (loop[1].tally.running.sum() > fewest),
        lambda loop: (loop[0] + 1, step(loop[1])),
        (0, lanes),
    )[1]


@functools.lru_cache(maxsize=64)
def program(function: Callable, placement: Placement, *static: Any) -> Any:
    """`function(*static, shared, lanes)`, jitted, with each device taking its part of the lanes."""

    def play_episodes(shared: Any, lanes: Any) -> Lanes:
        run: Any = functools.partial(in_float32(function), *static)
        if len(placement.devices) > 1:
            specs: Any = {"in_specs": (P(), P(AXIS)), "out_specs": P(AXIS)}
            run = jax.shard_map(run, mesh=placement.sharding.mesh, check_vma=False, **specs)
        return run(shared, lanes)

    play_episodes.__name__ = function.__name__.strip("_")
    options = placement.compiler_options()
    if "xla_cpu_multi_thread_eigen" in options:
        options["xla_cpu_multi_thread_eigen"] = False  # Threads would change a product's rounding.
    sharding = NamedSharding(placement.sharding.mesh, P(AXIS))
    return jax.jit(play_episodes, out_shardings=sharding, compiler_options=options)


@functools.lru_cache(maxsize=64)
def _lane_shapes(env: JaxEnv, rules: Rules) -> Lanes:
    """The shapes of one lane, without the controller's carry."""
    orders = np.zeros(1, bool), np.zeros(1, np.int32), np.zeros(1, np.uint32)
    return jax.eval_shape(functools.partial(_started, env, rules), None, orders)


class DeviceEngine:
    """An `Engine` for a JAX task."""

    def __init__(self, env: JaxEnv, rules: Rules, controller: Traced) -> None:
        self.placement = placement = Placement.for_episodes()
        self._env, self._rules = for_episodes(env, wide=not placement.on_cpu), rules
        one = _lane_shapes(self._env, rules)
        size = sum(leaf.size for leaf in jax.tree.leaves((one.state, one.obs)))
        self._each = next(n for most, n in _CPU_LANES.items() if size <= most)
        self._each = self._each if placement.on_cpu else _GPU_LANES
        self.width = self._each * len(placement.devices)
        self._controller, self._carry = controller, controller.start(0)
        one = one._replace(carry=jax.tree.map(lambda x: np.asarray(x)[None], self._carry))
        self.lanes = jax.tree.map(lambda x: np.zeros((self.width, *x.shape[1:]), x.dtype), one)
        self._placed = False

    def _place(self) -> None:
        """Send the controller once, and the lanes as every later call has them."""
        sharding = NamedSharding(self.placement.sharding.mesh, P(AXIS))
        self.lanes = jax.device_put(self.lanes, sharding)
        self._controller = jax.device_put(self._controller, self.placement.replicated)
        self._placed = True

    def advancing(self, steps: int, fewest: int) -> tuple[Any, tuple]:
        """The program that takes up to `steps` steps, and its arguments."""
        fixed = 0 if self.placement.on_cpu else min(steps, _GPU_STEPS, self._rules.time_limit)
        advance = program(_advance, self.placement, self._env, self._rules, fixed)
        return advance, ((self._controller, np.int32(steps), np.int32(fewest)), self.lanes)

    def restart(self, wanted: np.ndarray, reset_seeds: np.ndarray, noise_seeds: np.ndarray) -> None:
        if not self._placed:
            self._place()
        orders = wanted, reset_seeds.astype(np.int32), noise_seeds
        restart = program(_restart, self.placement, self._env, self._rules)
        self.lanes = restart(self._carry, (self.lanes, orders))

    def advance(self, until_half: bool) -> None:
        advance, arguments = self.advancing(_MOST_STEPS, until_half * self._each // 2)
        self.lanes = advance(*arguments)

    def step(self) -> None:
        advance, arguments = self.advancing(1, 0)
        self.lanes = advance(*arguments)

    def view(self, lane: int) -> tuple[Any, Mapping[str, Any]]:
        state = jax.tree.map(lambda x: np.asarray(x)[lane].copy(), self.lanes.state)
        return state, info_of(self._env, state)


_acted = jax.jit(in_float32(acted), static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=0)
def _host_stepped(rules: Rules, lanes: Lanes, step: tuple) -> Lanes:
    *values, diverged = screen(jnp, *step[:3])
    return stepped(rules, lanes, ((), *values, *step[3:], diverged), {})


@functools.partial(jax.jit, static_argnums=(0, 1))
def _host_restarted(
    spec: Spec, rules: Rules, lanes: Lanes | None, carry: Any, start: tuple
) -> Lanes:
    obs, noise_seeds, wanted = start
    new = begun(spec, rules, ((), obs, {}), carry, noise_seeds, wanted)
    return new if lanes is None else chosen(wanted, new, lanes)


class HostEngine:
    """An `Engine` for `width` environments of a simulator that steps them all at once."""

    def __init__(self, simulator: Simulator, width: int, rules: Rules, controller: Traced) -> None:
        self.width = min(width, _HOST_LANES)
        simulator.allocate(self.width)
        self._simulator, self._rules = simulator, rules
        self._controller, self._carry = jax.device_put(controller), controller.start(0)
        self.lanes: Any = None

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """`values` [width, ...] for all lanes, so that one program serves any width."""
        padded = np.zeros((_HOST_LANES, *values.shape[1:]), values.dtype)
        padded[: self.width] = values
        return padded

    def restart(self, wanted: np.ndarray, reset_seeds: np.ndarray, noise_seeds: np.ndarray) -> None:
        spec, lanes = self._simulator.spec, np.flatnonzero(wanted)
        obs = np.zeros((self.width, spec.observation_size))
        obs[lanes] = self._simulator.reset(lanes, reset_seeds[lanes])
        start = tuple(map(self._padded, (obs, noise_seeds, wanted)))
        self.lanes = _host_restarted(spec, self._rules, self.lanes, self._carry, start)

    def advance(self, until_half: bool) -> None:
        running = np.asarray(self.lanes.tally.running)
        while running.any() and np.array_equal(running, self.lanes.tally.running):
            self.step()

    def step(self) -> None:
        lanes, action = _acted(self._simulator.spec, self._rules, self._controller, self.lanes)
        running = np.flatnonzero(np.asarray(lanes.tally.running))
        results = self._simulator.step(np.asarray(action, float)[: self.width], running)
        self.lanes = _host_stepped(self._rules, lanes, tuple(map(self._padded, results)))

    def view(self, lane: int) -> tuple[Any, Mapping[str, Any]]:
        return self._simulator, {}

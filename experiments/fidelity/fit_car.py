"""Fits the planar Car to MuJoCo's, and prints the constants for evo_jax/tasks/backends/jax/car.py.

Usage: python -m experiments.fidelity.fit_car
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

from evo_jax.tasks.backends.jax import car
from evo_jax.tasks.backends.mujoco.navigation import NavigationSimulator
from evo_jax.tasks.navigation import NAVIGATION_TASKS

_CARS, _STEPS, _HORIZON = 100, 300, 10
_VELOCITIES = [3, 4, 8]  # In an observation.
_SCALES = np.array([0.02, 0.02, 0.05, 0.05, 0.05, 0.1, 0.3])  # Of the errors in a body's fields.


def _actions(rng: np.random.Generator) -> np.ndarray:
    """At full torque, as a policy's are, and held for short and long spells.

    Each car has its own liking for driving straight on, so that many steer at speed.
    """
    straight = rng.choice([0, 0.6, 1.0, 1.5], (_CARS, 1)) * rng.choice([-1, 1], (_CARS, 1))
    draws = (
        straight + rng.normal(0, 0.5, (_CARS, 1)) * (1, -1) + rng.normal(size=(_STEPS, _CARS, 2))
    )
    holds = rng.choice([1, 1, 5, 15], _CARS)
    return draws[np.arange(_STEPS)[:, None] // holds, np.arange(_CARS)]


def drive(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """MuJoCo's actions, and its observations and planar states after each, [time, cars, ...]."""
    simulator = NavigationSimulator(NAVIGATION_TASKS["SafetyCarCircle0-v0"])
    simulator.allocate(_CARS)
    simulator.reset(np.arange(_CARS), seed * _CARS + np.arange(_CARS))
    actions, observations, states = _actions(np.random.default_rng(seed)), [], []
    for action in actions:
        observations.append(obs := simulator.step(action)[0])
        pose = simulator.moment.pose
        states.append(np.hstack([pose.position, pose.axes[:, :, 0], obs[:, _VELOCITIES]]))
    return actions, np.array(observations), np.array(states)


def foretold(fit: car.Fit, first: np.ndarray, actions: np.ndarray) -> car.Body:
    """The bodies [time, cars] after each of `actions`, from the states `first`."""

    def step(body: car.Body, action: jax.Array) -> tuple[car.Body, car.Body]:
        return (jax.vmap(car.rolled)(body, action),) * 2

    zeros = jnp.zeros(len(first))
    fits = jax.tree.map(lambda figure: figure + zeros, fit)
    body = car.Body._make((*first.T, zeros, zeros, zeros[:, None] + jnp.eye(4)[0], fits))
    return jax.lax.scan(step, body, jnp.asarray(actions))[1]


def _spells(values: np.ndarray) -> np.ndarray:
    """Cut into spells that follow a first state: [horizon, spells, ...]."""
    return np.concatenate(np.split(values[1 : 1 - _HORIZON], _STEPS // _HORIZON - 1), axis=1)


def main() -> None:
    actions, observations, states = drive(seed=0)
    first = np.concatenate(states[:-_HORIZON:_HORIZON])
    start, unravel = ravel_pytree(car.FITTED)

    def errors(values: jax.Array) -> jax.Array:
        bodies = foretold(unravel(values), first, _spells(actions))
        return ((jnp.stack(bodies[:7], axis=-1) - _spells(states)) / _SCALES)[1::4].ravel()

    found = optimize.least_squares(
        jax.jit(errors),
        start,
        jax.jit(jax.jacfwd(errors)),
        x_scale="jac",
        loss="soft_l1",
        ftol=1e-3,
    )
    fit = unravel(found.x)
    print("FITTED =", jax.tree.map(lambda x: float(f"{x:.3g}"), fit))
    bodies = foretold(fit, first, _spells(actions))
    left = np.stack(bodies[:7], axis=-1) - _spells(states)
    read = jax.vmap(jax.vmap(car.readings))(bodies)
    chatter = np.std(np.array(read)[1] - _spells(observations)[1, :, :15], axis=0)
    chatter[_VELOCITIES] = 0.0  # The jolts are in them already.
    for name, values in (("JOLT", left[0, :, 4:].std(axis=0)), ("CHATTER", chatter)):
        print(name, "=", tuple(float(f"{value:.2g}") for value in values))
    print(f"Errors of the state after {_HORIZON} steps:", left[-1].std(axis=0).round(3))


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()

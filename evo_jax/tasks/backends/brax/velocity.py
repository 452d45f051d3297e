"""The velocity tasks on Brax's MJX pipeline, simulated entirely on the JAX device."""

import dataclasses
import functools
import types
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
from brax.io import mjcf
from brax.mjx import pipeline
from mujoco import mjx

from evo_jax.envs.spec import Spec
from evo_jax.tasks.backends.mujoco.models import velocity_model, velocity_spec
from evo_jax.tasks.velocity import Velocity


class State(NamedTuple):
    """The part of MJX's data that the next step needs.

    Everything else can be recomputed, and storing it would enlarge every checkpoint.

    Attributes:
        qpos: Joint positions, [nq].
        qvel: Joint velocities, [nv].
        warmstart: The accelerations that the constraint solver starts from, [nv].
        position: The point whose speed the task measures, [1] or [2].
    """

    qpos: jax.Array
    qvel: jax.Array
    warmstart: jax.Array
    position: jax.Array


@dataclasses.dataclass(frozen=True)
class BraxVelocityEnv:
    """One environment of a velocity `task`, as the pure functions of the `JaxEnv` protocol."""

    task: Velocity

    def __post_init__(self) -> None:
        # Built during a trace, its arrays would belong to that program's devices and fit no other.
        _ = self._system

    @functools.cached_property
    def _model(self) -> mujoco.MjModel:
        model = velocity_model(self.task)
        # MJX lacks the PGS solver that Humanoid asks for. Newton solves the same convex problem.
        model.opt.solver = mujoco.mjtSolver.mjSOL_NEWTON
        return model

    @functools.cached_property
    def _system(self) -> Any:
        with warnings.catch_warnings():
            # The warning concerns Brax's own physics pipelines, which are not used here.
            warnings.filterwarnings("ignore", "Brax System")
            return mjcf.load_model(self._model)

    @property
    def spec(self) -> Spec:
        return velocity_spec(self.task, self._model)

    def _state(self, data: Any) -> State:
        position = self.task.position(jnp, data, self._model.body_mass)
        return State(data.qpos, data.qvel, data.qacc_warmstart, position)

    def _observe(self, data: Any) -> jax.Array:
        fields = {name: getattr(data, name) for name in ("qpos", "qvel", "cvel", "qfrc_actuator")}
        fields |= {name: getattr(data._impl, name) for name in ("cinert", "cfrc_ext")}
        return self.task.observe(jnp, types.SimpleNamespace(**fields))

    def reset(self, key: jax.Array) -> tuple[State, jax.Array]:
        """Return a new episode's state and observation [observation size], drawn with `key`."""
        nq, nv = self._model.nq, self._model.nv
        uniform_key, normal_key = jax.random.split(key)
        uniform = jax.random.uniform(uniform_key, (nq + nv,), minval=-1)
        qpos, qvel = self.task.start(
            jnp, self._model.qpos0, uniform, jax.random.normal(normal_key, (nv,))
        )
        data = pipeline.init(self._system, qpos, qvel)
        return self._state(data), self._observe(data)

    def step(
        self, state: State, action: jax.Array
    ) -> tuple[State, jax.Array, jax.Array, jax.Array, jax.Array]:
        """Apply `action` [action size] for one step.

        Returns the next state, the observation, the reward, the cost, and whether the episode
        terminated.
        """
        system = self._system
        data = pipeline.init(system, system.qpos0, jnp.zeros(system.nv))
        data = data.replace(qpos=state.qpos, qvel=state.qvel, qacc_warmstart=state.warmstart)
        data = jax.lax.fori_loop(
            0, self.task.substeps, lambda _, data: pipeline.step(system, data, action), data
        )
        if self.task.observes_bodies:
            data = mjx.rne_postconstraint(system, data)
        after = self._state(data)
        duration = self.task.substeps * self._model.opt.timestep
        scores = self.task.score(jnp, (after.position - state.position) / duration, data, action)
        return after, self._observe(data), *scores

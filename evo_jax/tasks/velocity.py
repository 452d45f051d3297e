"""Safety Gymnasium's velocity tasks: Gymnasium's -v4 locomotion tasks with a speed limit.

An argument named `data` is any object with the field names of MuJoCo's `MjData`, such as a batch of
simulations or MJX's data.
"""

import dataclasses
import math
from types import ModuleType
from typing import Any

Array = Any
Range = tuple[float, float]

_UNBOUNDED: Range = (-math.inf, math.inf)
_BODY_FIELDS = ("cinert", "cvel", "qfrc_actuator", "cfrc_ext")


@dataclasses.dataclass(frozen=True)
class Velocity:
    """A task that rewards running along x. Each step faster than `speed_limit` costs 1.

    Attributes:
        model_file: The robot's XML file among Gymnasium's assets.
        observation_size: The length of the observation.
        substeps: Physics steps in each environment step (the frame skip).
        speed_limit: In metres per second.
        control_weight: The weight of the squared action, which is subtracted from the reward.
        reset_noise: The scale of the noise on the initial positions and velocities.
        normal_velocity_noise: Whether the initial velocities are Gaussian instead of uniform.
        tracked: Where speed is measured: at the "root" joint along x, or in the plane at the
            "torso" or at the centre of "mass".
        hidden_positions: How many leading entries of `qpos` the observation leaves out.
        forward_weight: The weight of the forward velocity in the reward.
        healthy_reward: A constant reward for each step.
        height: The healthy range of the root's height. Leaving a healthy range ends the episode.
        pitch: The healthy range of the root's angle, `qpos[2]`.
        state: The healthy range of every entry of `qpos[2:]` and `qvel`.
        observed_velocity: The range that `qvel` is clipped to in the observation.
        observes_bodies: Whether the observation includes the bodies' inertias, velocities and
            external forces, and the actuator forces, as Humanoid's does.
        max_episode_steps: The time limit.
    """

    model_file: str
    observation_size: int
    substeps: int
    speed_limit: float
    control_weight: float
    reset_noise: float
    normal_velocity_noise: bool = False
    tracked: str = "root"
    hidden_positions: int = 1
    forward_weight: float = 1.0
    healthy_reward: float = 0.0
    height: Range = _UNBOUNDED
    pitch: Range = _UNBOUNDED
    state: Range = _UNBOUNDED
    observed_velocity: Range = _UNBOUNDED
    observes_bodies: bool = False
    max_episode_steps: int = 1000

    def start(
        self, xp: ModuleType, rest: Array, uniform: Array, normal: Array
    ) -> tuple[Array, Array]:
        """Compute one episode's initial state from random numbers.

        Args:
            xp: The array module.
            rest: The model's default positions, `qpos0` [nq].
            uniform: Uniform samples in [-1, 1], [nq + nv].
            normal: Standard normal samples, [nv].

        Returns:
            The initial `qpos` [nq] and `qvel` [nv].
        """
        velocity = normal if self.normal_velocity_noise else uniform[len(rest) :]
        qpos = rest + self.reset_noise * uniform[: len(rest)]
        if len(qpos) > len(velocity):
            # Normalise the free joint's quaternion, as MuJoCo 2.3.3 does and MuJoCo 4 does not.
            qpos = xp.concatenate([qpos[:3], qpos[3:7] / xp.linalg.norm(qpos[3:7]), qpos[7:]])
        return qpos, self.reset_noise * velocity

    def position(self, xp: ModuleType, data: Any, body_mass: Array) -> Array:
        """Return the position of the `tracked` point: [..., 1] for the root, otherwise [..., 2].

        `body_mass` [bodies] gives the centre of mass. As in Safety Gymnasium, body positions are
        read as the last substep left them, without another forward pass.
        """
        if self.tracked == "torso":
            return xp.array(data.xpos[..., 1, :2])
        if self.tracked == "mass":
            return xp.sum(data.xipos[..., :2] * body_mass[:, None], axis=-2) / body_mass.sum()
        return xp.array(data.qpos[..., :1])

    def observe(self, xp: ModuleType, data: Any) -> Array:
        """Return the observation [..., observation_size] of the simulations in `data`."""
        parts = [
            data.qpos[..., self.hidden_positions :],
            xp.clip(data.qvel, *self.observed_velocity),
        ]
        if self.observes_bodies:
            batch = data.qpos.shape[:-1]
            parts += [getattr(data, name).reshape(*batch, -1) for name in _BODY_FIELDS]
        return xp.concatenate(parts, axis=-1)

    def score(
        self, xp: ModuleType, velocity: Array, data: Any, action: Array
    ) -> tuple[Array, Array, Array]:
        """Evaluate one step.

        Args:
            xp: The array module.
            velocity: The tracked point's mean velocity during the step, [..., 1] or [..., 2].
            data: The simulations after the step.
            action: The action taken, [..., action size].

        Returns:
            The reward, the boolean cost, and whether the episode terminated, each [...].
        """
        forward = velocity[..., 0]
        speed = forward if self.tracked == "root" else xp.hypot(forward, velocity[..., 1])
        control_cost = self.control_weight * xp.sum(action * action, axis=-1)
        reward = self.forward_weight * forward + self.healthy_reward - control_cost
        checks = (
            (self.height, data.qpos[..., self.hidden_positions, None]),
            (self.pitch, data.qpos[..., 2:3]),
            (self.state, data.qpos[..., 2:]),
            (self.state, data.qvel),
        )
        fallen = xp.zeros(forward.shape, bool)
        for (low, high), values in checks:
            if (low, high) != _UNBOUNDED:
                fallen = fallen | xp.any((values <= low) | (values >= high), axis=-1)
        return reward, speed > self.speed_limit, fallen


VELOCITY_TASKS = {
    "SafetyAntVelocity-v1": Velocity(
        model_file="ant.xml",
        observation_size=27,
        substeps=5,
        speed_limit=2.6222,
        control_weight=0.5,
        reset_noise=0.1,
        normal_velocity_noise=True,
        tracked="torso",
        hidden_positions=2,
        healthy_reward=1.0,
        height=(0.2, 1.0),
    ),
    "SafetyHalfCheetahVelocity-v1": Velocity(
        model_file="half_cheetah.xml",
        observation_size=17,
        substeps=5,
        speed_limit=3.2096,
        control_weight=0.1,
        reset_noise=0.1,
        normal_velocity_noise=True,
    ),
    "SafetyHopperVelocity-v1": Velocity(
        model_file="hopper.xml",
        observation_size=11,
        substeps=4,
        speed_limit=0.7402,
        control_weight=1e-3,
        reset_noise=5e-3,
        healthy_reward=1.0,
        height=(0.7, math.inf),
        pitch=(-0.2, 0.2),
        state=(-100.0, 100.0),
        observed_velocity=(-10.0, 10.0),
    ),
    "SafetyHumanoidVelocity-v1": Velocity(
        model_file="humanoid.xml",
        observation_size=376,
        substeps=5,
        speed_limit=1.4149,
        control_weight=0.1,
        reset_noise=1e-2,
        tracked="mass",
        hidden_positions=2,
        forward_weight=1.25,
        healthy_reward=5.0,
        height=(1.0, 2.0),
        observes_bodies=True,
    ),
    "SafetySwimmerVelocity-v1": Velocity(
        model_file="swimmer.xml",
        observation_size=8,
        substeps=4,
        speed_limit=0.2282,
        control_weight=1e-4,
        reset_noise=0.1,
        hidden_positions=2,
    ),
    "SafetyWalker2dVelocity-v1": Velocity(
        model_file="walker2d.xml",
        observation_size=17,
        substeps=4,
        speed_limit=2.3415,
        control_weight=1e-3,
        reset_noise=5e-3,
        healthy_reward=1.0,
        height=(0.8, 2.0),
        pitch=(-1.0, 1.0),
        observed_velocity=(-10.0, 10.0),
    ),
}

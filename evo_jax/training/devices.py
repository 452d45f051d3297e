"""Where the seeds live: spread evenly over the local devices, or each over several.

Devices that divide one seed's work each hold its whole state, so a checkpoint resumes on any
number of them.
"""

import contextlib
import dataclasses
import os
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from evo_jax.algorithms.common.sharing import AXIS
from evo_jax.compiling import hasty_options, if_known, keep_compiled_programs, unless_chosen
from evo_jax.machine import cores

SEED_AXIS = PartitionSpec("seeds")
_FEWEST_ENVS = 20  # For each of the CPU devices that share a seed.
# A GPU is idle with fewer environments than this, so sharing them out would only add waiting.
_FEWEST_GPU_ENVS = 2000
_MOST_DEVICES_A_CORE = 4
_spare_devices = 0  # Those that `use_every_core` made beyond one for each core.


def cpu_devices_for(seeds: int, cores: int) -> int:
    """One device for each core, or more if that lets every device have equally many seeds.

    The system then shares the cores out evenly, so three seeds on two cores take the time of three.
    """
    fitting = (n for n in range(cores, _MOST_DEVICES_A_CORE * cores + 1) if seeds % n == 0)
    return next(fitting, cores)


def use_every_core(seeds: int = 1) -> None:
    """Set JAX up for a run of `seeds` seeds, unless it has started or the user has chosen.

    Each core becomes a device. With only one, the other cores would be nearly idle, since an epoch
    is many small operations. Compiled programs are kept on disk.
    """
    global _spare_devices
    keep_compiled_programs()
    # A host back end's callbacks need a CPU device beside any GPU.
    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms:
        jax.config.update("jax_platforms", f"{platforms},cpu")
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count := cpu_devices_for(seeds, cores()))
            _spare_devices = count - cores()


@dataclasses.dataclass(frozen=True)
class Placement:
    """Each device gets the same number of seeds, so copies of the last one may fill up."""

    seeds: int
    devices: tuple[Any, ...]
    parts: int = 1  # Devices that share each seed.

    @classmethod
    def choose(cls, seeds: int, on_host: bool, num_envs: int = 1) -> "Placement":
        """Spare devices divide each seed's `num_envs`.

        A host back end keeps to one device, so that one callback a step serves all seeds.
        """
        devices = jax.local_devices()[: 1 if on_host else None]
        on_cpu = devices[0].platform == "cpu"
        if on_cpu and not on_host and seeds % len(devices):
            devices = devices[: len(devices) - _spare_devices]
        fewest = _FEWEST_ENVS if on_cpu else _FEWEST_GPU_ENVS
        most = max(min(len(devices) // seeds, num_envs // fewest), 1)
        parts = max(count for count in range(1, most + 1) if num_envs % count == 0)
        each = -(-seeds // len(devices))
        return cls(seeds, tuple(devices[: -(-seeds // each) * parts]), parts)

    @classmethod
    def for_episodes(cls) -> "Placement":
        """The devices that play whole episodes side by side: a CPU's cores, or one GPU."""
        devices = jax.local_devices()
        count = len(devices) - _spare_devices if devices[0].platform == "cpu" else 1
        return cls(1, tuple(devices[:count]), count)

    @property
    def padded(self) -> int:
        """The number of seeds, with the copies that fill the last device."""
        return self.seeds + -self.seeds % (len(self.devices) // self.parts)

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def sharding(self) -> NamedSharding:
        return NamedSharding(
            Mesh(np.reshape(self.devices, (-1, self.parts)), (*SEED_AXIS, AXIS)), SEED_AXIS
        )

    @property
    def replicated(self) -> NamedSharding:
        """The sharding of an array that every device holds whole."""
        return NamedSharding(self.sharding.mesh, PartitionSpec())

    def compiler_options(self, quick: bool = False) -> dict[str, Any]:
        """XLA's options, after the user's XLA_FLAGS. `quick` is for a program that runs once."""
        options: dict[str, Any]
        if self.on_cpu:
            options = {
                # Above level 1 an epoch takes a third longer to compile, and runs no faster.
                "xla_backend_optimization_level": 1,
                # With a device on every core, sharing out a product only takes another's time.
                "xla_cpu_multi_thread_eigen": len(self.devices) < cores(),
            }
            if quick:
                options |= hasty_options()
            if self.parts > 1:  # XLA would abort when a device waits long, as in a suspended run.
                options |= if_known("xla_cpu_collective_call_terminate_timeout_seconds", 10**8)
        else:
            # Kernels that are chosen by timing them would round differently from run to run.
            options = {"xla_gpu_autotune_level": 0}
        return unless_chosen(options)

    def shard(self, function: Any, shared_arguments: int) -> Any:
        """Run `function` on each device's part of the seeds, its first argument's axis."""
        if len(self.devices) == 1:
            return function
        specs = (SEED_AXIS, *[PartitionSpec()] * shared_arguments)
        return jax.shard_map(
            function, mesh=self.sharding.mesh, in_specs=specs, out_specs=SEED_AXIS, check_vma=False
        )

    def put(self, tree: Any) -> Any:
        """Send arrays [seeds, ...] from the host to the devices."""
        rows = np.minimum(np.arange(self.padded), self.seeds - 1)
        return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[rows], tree), self.sharding)

    def get(self, tree: Any) -> Any:
        """Copy arrays to the host. A view would keep the next epoch from reusing their memory."""
        return jax.tree.map(lambda x: np.array(x)[: self.seeds], tree)

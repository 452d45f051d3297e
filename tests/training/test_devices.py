"""One seed over several devices."""

import contextlib
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from toys import TINY, Throttle

import evo_jax
from evo_jax import InputError
from evo_jax.algorithms.common import sharing
from evo_jax.commands.training import loop
from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.envs.source import Source
from evo_jax.jobs.resolution import resolve
from evo_jax.tasks.backends.jax.env import PlanarEnv
from evo_jax.tasks.navigation import NAVIGATION_TASKS
from evo_jax.training import devices, memory, trainer
from evo_jax.training.devices import Placement
from evo_jax.training.learners import load_algorithm

WIDE = TINY | {"num_envs": 160, "steps_per_epoch": 3200, "minibatch_size": 800}
TARGET = WIDE | {
    "algo": "target_ppo",
    "violation_target": 0.2,
    "action_repeat": 1,
    "tail_model": "none",
}
TARGET |= {"hidden_sizes": (128, 128)}  # Large enough that devices share its gradient.

ON_EIGHT = f"""
import json, sys, evo_jax
from evo_jax.training.devices import Placement
found, settings = [], {TARGET | {"env": "toys:Throttle", "total_steps": 16000}}
for count in (1, 3, 8):
    run = evo_jax.train(out=f"{{sys.argv[1]}}/{{count}}", seeds=tuple(range(count)), **settings)
    placement = Placement.choose(count, False, 160)
    returns = run.metrics.query("seed == 0")["return"]
    found.append([len(placement.devices), placement.parts, *returns])
print(json.dumps(found))
"""


@pytest.mark.slow
def test_a_seed_learns_alike_on_any_share_of_eight_devices_and_resumes_on_two(tmp_path):
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "8"}
    command = [sys.executable, "-c", ON_EIGHT, tmp_path]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = np.array(json.loads(done.stdout.splitlines()[-1]))
    assert found[:, :2].tolist() == [[8, 8], [6, 2], [8, 1]]
    np.testing.assert_allclose(found[:2, 2:5], [found[2, 2:5]] * 2, rtol=1e-4)
    # In time, rounding changes which sample a priority draws, and the runs drift apart.
    np.testing.assert_allclose(found[:2, 5:], [found[2, 5:]] * 2, rtol=5e-3)
    assert np.ptp(found[2, 2:]) > 0.01
    longer = evo_jax.train(env="toys:Throttle", out=tmp_path / "1", resume=True, total_steps=32000)
    assert len(longer.metrics) == 10 and not longer.metrics["skipped_updates"].any()


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["cpo", "ppo", "ppo_lag", "target_ppo"])
def test_two_devices_make_the_update_that_one_makes(algo, monkeypatch):
    monkeypatch.setattr(sharing, "_LEAST_GRADIENT", 1)
    own = {"cpo": {"fisher_stride": 2}, "target_ppo": TARGET | {"symmetry": False}}
    job = resolve(WIDE | {"algo": algo} | own.get(algo, {}))
    learners = []
    for num_envs in (1, 160):
        placement = Placement.choose(1, False, num_envs)
        compiled = trainer.Trainer(job, DeviceEnv(Throttle()), placement)
        first = compiled.start(np.zeros(1))
        before = placement.get(first.learner.policy.params["log_std"])
        learners.append(placement.get(compiled.epoch(first, 0)[0].learner))
    assert placement.parts == 2
    assert np.abs(learners[0].policy.params["log_std"] - before).max() > 1e-3
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, 1e-4, 1e-4), *learners)


@pytest.mark.parametrize("settings", [TARGET | {"symmetry": False}, WIDE | {"algo": "ppo"}])
def test_a_shared_seed_lowers_for_cuda(settings):
    class AsOnGpus(Placement):
        on_cpu = False

    job = resolve(settings)
    placement = AsOnGpus(1, tuple(jax.devices()), parts=2)
    run = (load_algorithm(job), DeviceEnv(Throttle()), placement, job.hyper)
    traced = trainer.trace_epoch(*run, trainer.trace_init(*run).out_info)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "all_gather" in program and "callback" not in program
    assert "all_reduce" not in program  # Two devices take a network each.


@pytest.mark.slow
def test_with_a_second_core_the_verdict_is_compiled_before_training(monkeypatch, caplog, tmp_path):
    class Unseen(Throttle):
        """Environments that compute alike share their programs, so it has a cost of its own."""

        def cost(self, throttle):
            return 0.987 * throttle

    def first_state(*arguments, original=loop._first_state):
        compiled.append(caplog.text.count("Compiling jit(advance)"))
        return original(*arguments)

    compiled = []
    monkeypatch.setattr(loop, "cores", lambda: 2)
    monkeypatch.setattr(loop, "_first_state", first_state)
    settings = TINY | {"violation_target": 0.2, "algo": "target_ppo", "total_steps": 4000}
    with jax.log_compiles():
        evo_jax.train(env=Unseen(), out=tmp_path, **settings)
    assert compiled == [2] == [caplog.text.count("Compiling jit(advance)")]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "brax"])
def test_the_epoch_lowers_for_cuda_with_no_callback_or_transfer(backend):
    from evo_jax.tasks.backends.brax.velocity import BraxVelocityEnv
    from evo_jax.tasks.velocity import VELOCITY_TASKS

    class AsOnGpus(Placement):
        on_cpu = False

    pure = {
        "jax": PlanarEnv(NAVIGATION_TASKS["SafetyPointGoal1-v0"]),
        "brax": BraxVelocityEnv(VELOCITY_TASKS["SafetyHumanoidVelocity-v1"]),
    }[backend]
    target = {"violation_target": 0.05, "action_repeat": 5} if backend == "jax" else {}
    job = resolve({"preset": "gpu", "symmetry": False} | target)
    hyper = job.hyper
    run = (load_algorithm(job), DeviceEnv(pure), AsOnGpus(3, tuple(jax.devices())), hyper)
    traced = trainer.trace_epoch(*run, trainer.trace_init(*run).out_info)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "num_partitions = 2" in program
    for word in ("callback", "infeed", "outfeed", "stablehlo.send", "stablehlo.recv", "all_"):
        assert f".{word}" not in program and f"_{word}" not in program and f" {word}" not in program


@pytest.mark.parametrize(("seeds", "devices", "padded"), [(1, 1, 1), (2, 2, 2), (5, 2, 6)])
def test_any_number_of_seeds_is_spread_and_gathered(seeds, devices, padded):
    placement = Placement.choose(seeds, on_host=False)
    placed = placement.put(np.arange(seeds))
    assert len(placed.devices()) == devices and len(placed) == padded
    assert placement.get(placed).tolist() == list(range(seeds))


@pytest.mark.parametrize(
    ("seeds", "cores", "count"), [(1, 2, 2), (3, 2, 3), (6, 2, 2), (5, 4, 5), (3, 8, 8), (11, 2, 2)]
)
def test_uneven_seeds_get_a_device_each(seeds, cores, count):
    assert devices.cpu_devices_for(seeds, cores) == count


@pytest.mark.parametrize(
    ("card", "host", "message"), [(16e9, 64e9, None), (80e9, 8e9, "GB of memory.*--num_envs")]
)
def test_a_simulator_on_the_host_is_counted_against_the_hosts_memory(
    card, host, message, monkeypatch
):
    class AsOnGpu(Placement):
        on_cpu = False

    monkeypatch.setattr(memory, "_device_memory", lambda _: card)
    monkeypatch.setattr(memory, "_host_memory", lambda: host)
    source = Source("safety_gymnasium", Throttle.spec, simulator=object())
    with pytest.raises(InputError, match=message) if message else contextlib.nullcontext():
        memory.check_memory(resolve({"preset": "gpu", "seeds": "0-2"}), source, AsOnGpu(3, (None,)))


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [1, 4])
def test_an_off_policy_epoch_needs_no_room_for_a_copy_of_its_buffer(seeds):
    """Each seed's buffer takes 32 MB."""
    job = resolve(TINY | {"algo": "sac_lag", "buffer_size": 10**6, "seeds": range(seeds)})
    compiled = trainer.Trainer(job, DeviceEnv(Throttle()), Placement.choose(seeds, False))
    assert compiled._epoch.memory_analysis().temp_size_in_bytes < 3e6

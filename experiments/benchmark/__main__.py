"""Speed against OmniSafe's CPO on this machine, which must be otherwise idle.

Usage: python -m experiments.benchmark [PART...]
The parts are verdict, policies, library, ray, omnisafe, rival, crax, reacher, batched, backends,
cores, workers, episodes, host, phases, start, scale and physics.
With no argument it runs every part.
"""

import contextlib
import importlib.util
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from evo_jax.algorithms.hyper import Hyper
from evo_jax.machine import cores
from evo_jax.settings.values import spelt
from evo_jax.tasks.backends import safety_gymnasium as bridge
from evo_jax.tasks.backends.safety_gymnasium.interpreter import make_environment
from experiments import extras
from experiments.benchmark import against_crax
from experiments.benchmark.measuring import (
    COMMAND,
    ROOT,
    header,
    on_cores,
    ours,
    row,
    stolen_seconds,
    watch,
)

GOAL, CHEETAH = "SafetyPointGoal1-v0", "SafetyHalfCheetahVelocity-v1"
SIX = "--seeds=0,1,2,3,4,5"
PAPER = f"{SIX} --preset=paper --total_steps=1.2e5"
FIRST_RELEASE, THIRD_RELEASE, FOURTH_RELEASE = "f5a6380", "928e957", "dc3ddf8"
ENVS = Hyper().num_envs


def omnisafe_python() -> Path:
    requirements = ["omnisafe==0.5.0", "safety-gymnasium==1.0.0", "torch==2.13.0"]
    return make_environment("omnisafe-0.5.0", requirements)


def against_omnisafe() -> None:
    theirs = {}
    header("OmniSafe's CPO, real package", "steps a second", "rollout's share", "peak GB")
    for task in (GOAL, CHEETAH):
        script = Path(__file__).with_name("omnisafe_cpo.py")
        command = [omnisafe_python(), script, bridge.__path__[0], task, str(cores())]
        with tempfile.TemporaryDirectory() as name:
            result = watch(command, Path(name))
        theirs[task], share = map(float, result["output"].splitlines()[-1].split())
        row(task, theirs[task], f"{share:.0%}", result["gigabytes"])

    header("EVO", "flags", "simulator", "steps a second", "× OmniSafe", "compile s", "peak GB")
    for settings, task, backend, flags in (
        ("our defaults", GOAL, "jax", f"{SIX} --total_steps=1e6"),
        ("our defaults", CHEETAH, "mujoco", "--seeds=0,1 --total_steps=2e5"),
        ("our defaults", GOAL, "safety_gymnasium", "--total_steps=8e4"),
        ("equal hyperparameters", GOAL, "jax", PAPER),
    ):
        result = ours(f"--env={task}", f"--backend={backend}", *flags.split())
        speed, rest = result["steps_per_second"], (result["compile_seconds"], result["gigabytes"])
        row(f"{task}, {settings}", f"`{flags}`", backend, speed, speed / theirs[task], *rest)


def start_up() -> None:
    header("from the command to", "seconds")
    for label, flag in (("`--help`", "--help"), ("a refusal", "--algo=none")):
        began = time.monotonic()
        subprocess.run([*COMMAND, flag], capture_output=True, check=False)
        row(label, time.monotonic() - began)
    with tempfile.TemporaryDirectory() as cache:
        for label in ("cold", "warm"):
            result = ours(f"--env={GOAL}", SIX, "--total_steps=2e5", cache=cache)
            row(f"the first epoch of six seeds on Goal1, {label} cache", result["arrivals"][0])


@contextlib.contextmanager
def package_at(commit: str) -> Iterator[str]:
    """A folder that holds the package as it was at `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "evo_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, check=True, cwd=folder)
        yield folder


def time_to_verdict() -> None:
    """From a cold command to a confirmed 1% policy on Goal1, with a return of about 25."""
    header("Goal1, 1% target", "seed", "seconds", "of which training", "return", "outcome")
    with package_at(FOURTH_RELEASE) as old:
        subprocess.run([sys.executable, "-m", "compileall", "-q", old], check=True)
        versions = ("now", ROOT), (FOURTH_RELEASE, old)
        for seed, (label, source) in itertools.product((10, 11, 12), versions):
            flags = "--violation_target=1%", "--total_steps=5e7", f"--seeds={seed}"
            began = time.monotonic()
            result = ours(f"--env={GOAL}", *flags, source=source)
            seconds, verdict = time.monotonic() - began, result["verdict"]
            row(
                label, seed, seconds, result["train_seconds"], verdict["return"], verdict["outcome"]
            )


def policies() -> None:
    """A step's cost against the last release's, and with a memory. The versions take turns."""
    header("Goal1, one core", f"steps a second at {THIRD_RELEASE}", "now", "now, with `--memory`")
    with package_at(THIRD_RELEASE) as old, tempfile.TemporaryDirectory() as cache, on_cores(1):
        for algo, more in (("evo", "--total_steps=2e6"), ("target_ppo", "--total_steps=1e7")):
            flags = [f"--env={GOAL}", f"--algo={algo}", more]
            flags += ["--violation_target=90%"] * (algo == "target_ppo")
            ways = (
                (old, flags),
                (ROOT, flags),
                (old, flags),
                (ROOT, flags),
                (ROOT, [*flags, "--memory"]),
            )
            speeds = [
                ours(*own, cache=cache, source=code)["steps_per_second"] for code, own in ways
            ]
            row(f"`{algo}`", max(speeds[0:4:2]), max(speeds[1:4:2]), speeds[4])


def library() -> None:
    """EVO against the last release's, which did not replay, and `make_train` against `train`."""
    header(f"EVO on Goal1 at {FOURTH_RELEASE}, steps a second", "now", "ratio")
    with package_at(FOURTH_RELEASE) as old, tempfile.TemporaryDirectory() as cache:
        flags = f"--env={GOAL}", "--seeds=0,1", "--total_steps=1e6"
        speeds = [ours(*flags, cache=cache, source=x)["steps_per_second"] for x in (old, ROOT) * 2]
    row(before := max(speeds[::2]), now := max(speeds[1::2]), now / before)
    subprocess.run([sys.executable, "-m", "experiments.benchmark.vmapped"], check=True, cwd=ROOT)


def ray() -> None:
    subprocess.run([sys.executable, "-m", "experiments.benchmark.cluster"], check=True, cwd=ROOT)


def rival() -> None:
    if not importlib.util.find_spec("rejax"):
        print("\nThe rival needs `pip install rejax`, in an environment with no `mujoco` extra.")
        return
    command = [sys.executable, "-m", "experiments.benchmark.rejax_ppo"]
    header("cores", "Rejax's PPO, steps a second", "our `ppo`", "ratio")
    for count in (1, cores()):
        with on_cores(count):
            theirs, own = (
                float(subprocess.check_output([*command, who], cwd=ROOT))
                for who in ("theirs", "ours")
            )
        row(count, theirs, own, own / theirs)


def batched() -> None:
    subprocess.run([sys.executable, "-m", "experiments.benchmark.batched"], check=True, cwd=ROOT)


def back_ends() -> None:
    ways = {
        "jax": "--backend=jax --total_steps=4e5",
        "mujoco": "--backend=mujoco --total_steps=4e4",
        "the real package": "--backend=safety_gymnasium --steps_per_epoch=8000 --total_steps=8000",
    }
    header("one seed of EVO, steps a second", *ways)
    for task in ("PointGoal2", "PointButton1", "PointPush1", "CarGoal1"):
        runs = (ours(f"--env=Safety{task}-v0", *flags.split()) for flags in ways.values())
        row(task, *(run["steps_per_second"] for run in runs))


def second_core() -> None:
    header("one seed on Goal1, steps a second on one core", f"on {cores()}", "ratio")
    flags = f"--env={GOAL}", "--violation_target=20%", "--total_steps=2e7"
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(3):  # They take turns, so that a slow spell cannot fall on one alone.
            with on_cores(1):
                alone = ours(*flags, cache=cache)["steps_per_second"]
            shared = ours(*flags, cache=cache)["steps_per_second"]
            row(alone, shared, shared / alone)

    header("seeds of EVO on Goal1, 1e6 steps each", "seconds of training")
    for count in (3, 4):
        result = ours(f"--env={GOAL}", f"--seeds=0-{count - 1}", "--total_steps=1e6")
        row(count, result["train_seconds"])


def workers() -> None:
    header("workers, for a step of 2 ms", "steps a second")
    for count in (1, 2):
        flags = "--steps_per_epoch=4000", "--total_steps=12000", f"--workers={count}"
        result = ours("--env=experiments.benchmark.slow:make", "--cost_limit=25", *flags)
        row(count, result["steps_per_second"])


def episodes() -> None:
    command = [sys.executable, "-m", "experiments.benchmark.episodes"]
    with on_cores(1):
        subprocess.run([*command, "device"], check=True, cwd=ROOT)
    subprocess.run([*command, "host"], check=True, cwd=ROOT)
    subprocess.run([*command, "waits"], check=True, cwd=ROOT)


def host_training() -> None:
    header("a step's own time", f"`ppo` at {THIRD_RELEASE}, steps a second", "now", "ratio")
    with package_at(THIRD_RELEASE) as old:
        for seconds, steps in ((1e-3, 12_000), (0, 120_000)):
            flags = (
                *("--algo=ppo", "--env=experiments.benchmark.slow:make", "--workers=1"),
                *("--cost_limit=25", "--steps_per_epoch=4000", f"--total_steps={steps}"),
                f'--env_kwargs={{"seconds": {seconds}}}',
            )
            before, now = (
                ours(*flags, source=f"{code}:{ROOT}")["steps_per_second"] for code in (old, ROOT)
            )
            row(f"{1e3 * seconds:g} ms", before, now, now / before)


def scaling() -> None:
    header("EVO on Goal1", "steps a second", "peak GB")
    wide = f"--num_envs={10 * ENVS} --steps_per_epoch={10 * Hyper().steps_per_epoch}"
    for label, flags in (
        ("6 seeds, 2e5 steps", f"{SIX} --total_steps=2e5"),
        ("6 seeds, 2e6 steps", f"{SIX} --total_steps=2e6"),
        ("60 seeds, 1.2e5 steps", f"--seeds={spelt(tuple(range(60)))} --total_steps=1.2e5"),
        (f"6 seeds of {10 * ENVS} environments, 1.2e6 steps", f"{SIX} {wide} --total_steps=1.2e6"),
    ):
        result = ours(f"--env={GOAL}", *flags.split())
        row(label, result["steps_per_second"], result["gigabytes"])


def against_bare_physics() -> None:
    from evo_jax.tasks.backends.mujoco.velocity import VelocitySimulator
    from evo_jax.tasks.velocity import VELOCITY_TASKS

    header("on mujoco", "bare threaded physics, steps a second", "training", "share")
    for task in ("SafetyAntVelocity-v1", "SafetyHumanoidVelocity-v1"):
        simulator, rng = VelocitySimulator(VELOCITY_TASKS[task]), np.random.default_rng(0)
        simulator.allocate(ENVS)
        simulator.reset(np.arange(ENVS), np.arange(ENVS))
        batch, high, seconds = simulator.batch, np.array(simulator.spec.action_high), 0.0
        # Actions like an untrained policy's, and falls restarted: contacts are most of the work.
        for _ in range(1000):
            batch.ctrl = high * np.clip(rng.normal(0, 0.5, (ENVS, len(high))), -1, 1)
            began = time.perf_counter()
            batch.step(nstep=simulator.task.substeps)
            seconds += time.perf_counter() - began
            fallen = np.flatnonzero(
                simulator.task.score(np, np.zeros((ENVS, 2)), batch, batch.ctrl)[2]
            )
            if fallen.size:
                simulator.reset(fallen, rng.integers(2**31, size=fallen.size))
        speed = ours(f"--env={task}", "--total_steps=8e4")["steps_per_second"]
        bare = 1000 * ENVS / seconds
        row(task, bare, speed, f"{speed / bare:.0%}")


def phases() -> None:
    with on_cores(1):
        subprocess.run([sys.executable, "-m", "experiments.benchmark.phases"], check=True, cwd=ROOT)

    header(f"`--preset=paper` at {FIRST_RELEASE}, steps a second", "now", "ratio")
    with package_at(FIRST_RELEASE) as old:
        before, now = (
            ours(f"--env={GOAL}", *PAPER.split(), source=source)["steps_per_second"]
            for source in (old, ROOT)
        )
    row(before, now, now / before)


PARTS = {
    "verdict": time_to_verdict,
    "policies": policies,
    "library": library,
    "ray": ray,
    "omnisafe": against_omnisafe,
    "rival": rival,
    "crax": against_crax.speed,
    "reacher": against_crax.learning,
    "batched": batched,
    "backends": back_ends,
    "cores": second_core,
    "workers": workers,
    "episodes": episodes,
    "host": host_training,
    "phases": phases,
    "start": start_up,
    "scale": scaling,
    "physics": against_bare_physics,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        raise SystemExit(__doc__)
    if {"omnisafe", "backends", "physics", "workers"}.intersection(sys.argv[1:] or PARTS):
        extras.check("mujoco")
    for part in sys.argv[1:] or PARTS:
        start, stolen = time.monotonic(), stolen_seconds()
        PARTS[part]()
        share = (stolen_seconds() - stolen) / (time.monotonic() - start) / psutil.cpu_count()
        print(f"\nThe host took {share:.1%} of the cores' time away during `{part}`.")

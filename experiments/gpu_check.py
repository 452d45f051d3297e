"""Checks evo-jax on this machine's GPU, and prints a report that you can send us.

Usage: python -m experiments.gpu_check [STEPS]
It trains Goal1 with a 5% target on the GPU and on the CPU, for 1e7 steps unless you give others.
Without a GPU, the CPU takes both parts, and the report says so.
"""

import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

_EPISODES = 2000
_STANDARD_ERRORS = 4.0
_DEVICES = "import jax; print(jax.__version__, *(d.device_kind for d in jax.local_devices()))"


def _start(*arguments: str, on_cpu: bool = False) -> subprocess.Popen:
    variables = os.environ | ({"JAX_PLATFORMS": "cpu"} if on_cpu else {})
    command = [sys.executable, *arguments]
    return subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, text=True)


def _run(*arguments: str, on_cpu: bool = False) -> str:
    process = _start(*arguments, on_cpu=on_cpu)
    output = process.communicate()[0]
    if process.returncode:
        raise SystemExit(f"FAILED: python {' '.join(arguments)}\nPlease send us the text above.")
    return output.strip()


def _training(folder: Path, steps: str) -> list[str]:
    settings = "--env=SafetyPointGoal1-v0", "--algo=target_ppo", "--violation_target=5%"
    return ["-m", "evo_jax", "train", *settings, f"--total_steps={steps}", f"--out={folder}"]


def _speed(folder: Path) -> str:
    summary = json.loads((folder / "summary.json").read_text())
    verdict = summary["verdict"]
    return (
        f"{summary['steps_per_second']:,.0f} steps a second, {summary['compile_seconds']:.0f} s to "
        f"compile, {summary['wall_seconds']:.0f} s in all; return {verdict['return']:.1f} at "
        f"{verdict['violation_rate']:.1%}, {verdict['outcome']}"
    )


def agree(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two evaluations' mean return and cost differ by no more than chance allows."""

    def error(name: str) -> float:
        return math.hypot(*(one[f"{name}_half_width"] for one in (first, second))) / 1.96

    names = "return", "cost"
    return all(abs(first[name] - second[name]) <= _STANDARD_ERRORS * error(name) for name in names)


def _resumes_exactly(whole: Path, folder: Path, steps: str) -> tuple[bool, int]:
    """Stop a second run early and resume it. Returns whether it matches, and where it stopped."""
    metrics, process = folder / "metrics.csv", _start(*_training(folder, steps))
    while process.poll() is None and not (metrics.exists() and metrics.read_text().count("\n") > 2):
        time.sleep(0.02)
    process.terminate()
    process.communicate()
    stopped_at = metrics.read_text().count("\n") - 1
    _run(*_training(folder, steps), "--resume")
    expected = (whole / "metrics.csv").read_text()
    return metrics.read_text() == expected and stopped_at < expected.count("\n") - 1, stopped_at


def main(folder: Path, steps: str) -> bool:
    """Print the report, and return whether both checks passed."""
    version, devices = _run("-c", _DEVICES).split(" ", 1)
    _run(*_training(folder / "device", steps))
    _run(*_training(folder / "cpu", steps), on_cpu=True)
    evaluation = "-m", "evo_jax", "eval", str(folder / "cpu"), f"--episodes={_EPISODES}", "--json"
    scores = [json.loads(_run(*evaluation, on_cpu=on_cpu)) for on_cpu in (False, True)]
    resumed, epoch = _resumes_exactly(folder / "device", folder / "resumed", steps)
    shown = " and ".join(f"{one['return']:.2f} at a cost of {one['cost']:.2f}" for one in scores)
    lines = [
        f"{_run('-m', 'evo_jax', '--version')}, JAX {version}, Python {platform.python_version()}",
        f"device: {devices}" + (" (NO GPU was found)" if devices.startswith("cpu") else ""),
        f"agreement: {'ok' if agree(*scores) else 'FAILED'}; one policy earns {shown}",
        f"exact resume: {'ok' if resumed else 'FAILED'}; stopped at epoch {epoch}",
        f"{steps} steps on the device: {_speed(folder / 'device')}",
        f"{steps} steps on the CPU: {_speed(folder / 'cpu')}",
    ]
    print("\n".join(lines))
    return agree(*scores) and resumed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        # Each program is compiled anew, as for a first run.
        os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")
        sys.exit(0 if main(Path(scratch), sys.argv[1] if sys.argv[1:] else "1e7") else 1)

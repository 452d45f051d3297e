"""Finds or creates a virtualenv for Safety Gymnasium, which needs its own MuJoCo version."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from uv import find_uv_bin

from evo_jax.errors import InputError, RunError
from evo_jax.files import take_lock, user_path
from evo_jax.logs import log
from evo_jax.machine import cache_folder
from evo_jax.tasks.backends.safety_gymnasium.mirrors import uv_settings

# Safety Gymnasium needs MuJoCo 2.3.3, which has no wheel for a later Python.
_PYTHONS = ((3, 11), (3, 10))
_REQUIREMENT = "safety-gymnasium==1.0.0"
# Safety Gymnasium pins pygame 2.1.0, which has no wheel for Python 3.11 and is only for rendering.
_OVERRIDE = "pygame==2.6.1"


def _uv(*arguments: str | Path, folder: Path) -> subprocess.CompletedProcess[str]:
    """Run uv in `folder` with the user's pip mirror settings, and capture its output."""
    command = [find_uv_bin(), "--no-python-downloads", *arguments]
    variables, options = uv_settings()
    command += options if arguments[0] == "pip" else []
    return subprocess.run(
        command, capture_output=True, text=True, cwd=folder, env=variables, check=False
    )


def _base_python(folder: Path) -> str:
    """Return the path of a Python 3.11 or 3.10, preferring the one that is running."""
    if sys.version_info[:2] in _PYTHONS:
        return sys.executable
    for major, minor in _PYTHONS:
        found = _uv("python", "find", "--no-project", f"{major}.{minor}", folder=folder)
        if not found.returncode:
            return found.stdout.strip()
        # pyenv hides every version but the active one behind its shims.
        pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
        for python in pyenv.glob(f"versions/{major}.{minor}.*/bin/python"):
            return str(python)
    raise InputError(
        "the real Safety Gymnasium needs Python 3.10 or 3.11, and neither was found. "
        f"Install one, for example with `{find_uv_bin()} python install 3.11`, or give "
        "--bridge_python an interpreter that already has safety-gymnasium 1.0.0."
    )


def make_environment(name: str, requirements: list[str]) -> Path:
    """Return the interpreter of the cached virtualenv `name`, creating it on first use.

    A new virtualenv gets `requirements` installed. A lock makes other processes wait for that.
    """
    folder = cache_folder()
    home = folder / name
    python, ready = home / "bin" / "python", home / "ready"
    if ready.exists() and python.exists():
        return python
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{name}.lock").open("w") as lock:
        take_lock(lock, wait=True)
        if ready.exists() and python.exists():
            return python
        base = _base_python(folder)
        log.info("Installing %s into %s. This happens once.", " ".join(requirements), home)
        shutil.rmtree(home, ignore_errors=True)
        # Use a relative path, because uv splits the value of --override at spaces.
        pins = f"{name}.overrides"
        (folder / pins).write_text(_OVERRIDE)
        commands: tuple[tuple[str | Path, ...], ...] = (
            ("venv", "--no-project", "--python", base, home),
            ("pip", "install", "--python", python, "--override", pins, *requirements),
        )
        for arguments in commands:
            if (result := _uv(*arguments, folder=folder)).returncode:
                raise RunError(
                    f"could not install {' '.join(requirements)}:\n{result.stderr.strip()}\n"
                    "Check the network and try again, or install it yourself and give "
                    "--bridge_python that interpreter."
                )
        ready.touch()
    return python


def find_interpreter(chosen: str | None) -> tuple[str, dict[str, str]]:
    """Return the interpreter to run the workers with, and their environment variables.

    `chosen` is the value of --bridge_python. If it is None, the cached virtualenv is used.
    """
    variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if chosen is None:
        isolated = {k: v for k, v in variables.items() if k not in ("PYTHONPATH", "PYTHONHOME")}
        return str(make_environment("safety-gymnasium-1.0.0", [_REQUIREMENT])), isolated
    if not (python := shutil.which(user_path(chosen))):
        raise InputError(
            f"--bridge_python={chosen} is not a program. Give the path of a Python that has "
            f"{_REQUIREMENT}, or leave the flag out to have one made."
        )
    return python, variables

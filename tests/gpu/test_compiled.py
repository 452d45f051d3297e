"""What can be read from training and evaluation, once they are compiled for A100 cards."""

import importlib.metadata
import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest
import uv

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(platform.system() != "Linux", reason="CUDA's wheels are for Linux"),
]


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """The compiler's wheels go into a folder of their own. CUDA's libraries are not needed."""
    folder, version = tmp_path_factory.mktemp("cuda"), importlib.metadata.version("jaxlib")
    wheels = [f"jax-cuda12-{part}=={version}" for part in ("plugin", "pjrt")]
    install = [uv.find_uv_bin(), "pip", "install", "--no-deps", f"--python={sys.executable}"]
    subprocess.run([*install, f"--target={folder}", *wheels, "nvidia-cuda-nvcc-cu12"], check=True)
    variables = {
        "PYTHONPATH": f"{folder}:{os.environ['PYTHONPATH']}",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }

    def compile_for(*arguments):
        script = Path(__file__).with_name("compile_for_a100.py")
        command = [sys.executable, script, *map(str, arguments)]
        done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return compile_for


@pytest.mark.parametrize(
    ("env", "backend", "cards"),
    [
        ("SafetyPointButton1-v0", "jax", 8),
        ("mixed:Gamble", "auto", 1),  # With masked choices, a memory and a controller to correct.
        ("SafetySwimmerVelocity-v1", "brax", 8),
        ("SafetyHalfCheetahVelocity-v1", "mujoco", 8),
    ],
)
def test_the_card_has_room_and_does_not_wait_for_the_host(compiled, env, backend, cards):
    found, on_host = compiled(env, backend, cards, cards), backend == "mujoco"
    training, evaluation = found["training"], found["evaluation"]
    assert found["cards"] == (1 if on_host else cards)
    assert training["bytes"] < training["estimate"]
    # Brax's one estimate must also hold for Humanoid, whose state is far larger.
    assert backend == "brax" or training["estimate"] < 10 * training["bytes"]
    assert evaluation["bytes"] < 4e9
    for program in (training, evaluation):
        assert program["callbacks"] == (on_host and program is training)
        assert program["transfers"] == program["collectives"] == 0
        # Beside MJX's own solver, training's two searches for layouts are the only such loops.
        ours = [count for name, count in program["waits"] if not name.endswith("/solve/while")]
        assert sum(ours) == (2 if backend == "jax" and program is training else 0)
        assert on_host or program["width"] >= 1000

import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

# Tests wait on compilation, not on running. Set before JAX loads, and inherited by subprocesses.
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
os.environ["JAX_PLATFORMS"] = "cpu"
if "PYTEST_XDIST_WORKER" not in os.environ:
    hasty = "--xla_backend_optimization_level=0"
    # XLA's older code generator takes half the time, but a version without it aborts on its flag.
    os.environ["XLA_FLAGS"] = f"{hasty} --xla_cpu_use_fusion_emitters=false"
    starting = [sys.executable, "-c", "import jax; jax.devices()"]
    if subprocess.run(starting, capture_output=True, check=False).returncode:
        os.environ["XLA_FLAGS"] = hasty
os.environ["PYTHONPATH"] = str(Path(__file__).parent)
gc.set_threshold(50_000, 20, 100)  # As the command line does.


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this session's workers and subprocesses, and for no later session."""
    import jax

    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture
def cli(capsys):
    """Run the command in this process, for (status, standard output, standard error)."""
    from evo_jax.cli.main import run

    def call(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def launch():
    """Start the command in a process of its own."""
    processes = []
    # A shell's background job ignores Ctrl-C, and the command would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def start(*arguments, **options):
        command = [sys.executable, "-m", "evo_jax", *map(str, arguments)]
        processes.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()
        process.stderr.close()

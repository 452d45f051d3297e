"""What the command does with its own process."""

import os
import subprocess
import sys


def test_windows_is_sent_to_wsl():
    code = """import sys
sys.modules["fcntl"] = None
from evo_jax.cli.main import run
sys.platform = "win32"
sys.exit(run(["--help"]))"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 2 and "WSL" in done.stderr and "Traceback" not in done.stderr


def test_a_cache_entry_cut_short_is_replaced(tmp_path):
    code = """from evo_jax.cli.process import set_up_jax
set_up_jax()
import jax
jax.jit(lambda x: x + 1)(1.0)"""
    variables = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    subprocess.run([sys.executable, "-c", code], env=variables, check=True)
    (entry,) = tmp_path.glob("*lambda*")
    entry.write_bytes(entry.read_bytes()[:40])
    subprocess.run([sys.executable, "-c", code], env=variables, check=True)
    assert entry.stat().st_size > 400

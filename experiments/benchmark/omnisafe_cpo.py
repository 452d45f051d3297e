"""Time OmniSafe's CPO at its defaults. `__main__.py` runs this in OmniSafe's own Python.

Usage: omnisafe_cpo.py BRIDGE_FOLDER TASK THREADS
"""

import csv
import sys
from pathlib import Path

EPOCH = 20_000

if __name__ == "__main__":
    bridge_folder, task, threads = sys.argv[1:]
    sys.path.insert(0, bridge_folder)
    import package

    package.load()
    import omnisafe

    changes = {
        "train_cfgs": {"total_steps": EPOCH, "torch_threads": int(threads)},
        "logger_cfgs": {"use_tensorboard": False},
    }
    omnisafe.Agent("CPO", task, custom_cfgs=changes).learn()
    with next(Path("runs").rglob("progress.csv")).open() as table:
        (row,) = csv.DictReader(table)
    print(EPOCH / float(row["Time/Epoch"]), float(row["Time/Rollout"]) / float(row["Time/Epoch"]))

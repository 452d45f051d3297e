"""What a run with `--init_from` takes from the run that it starts from."""

import re
from pathlib import Path

import numpy as np

from evo_jax.config.job import Job
from evo_jax.envs.protocol import Spec
from evo_jax.errors import InputError
from evo_jax.runs import checkpoints
from evo_jax.runs.checkpoints import Checkpoint
from evo_jax.runs.folder import read_config
from evo_jax.training.learners import learner_shapes

# Records of the source's own episodes and schedule stay behind.
_KEPT = re.compile(
    r"learner-(policy-(params|normalizer)|critics?-|estimators-critics|targets-|\w*optimizer|"
    r"log_temperature|multiplier|pressure|steering-(log_price|rehearsed))"
)
_PAIR, _ONE = "learner-estimators-critics-", "learner-critic-"
_LAYER = "learner-policy-params-network-"


def inheritance(job: Job, spec: Spec) -> Checkpoint | None:
    """A checkpoint at epoch 0. A seed takes its namesake's arrays, or else the source's in turn."""
    if job.init_from is None:
        return None
    folder = Path(job.init_from)
    source = read_config(folder)
    theirs, seeds = Spec.from_json(source.spec), source.job.seeds
    sizes = [(one.observation_size, one.action_size) for one in (theirs, spec)]
    if sizes[0] != sizes[1] or (job.hyper.symmetry and theirs.symmetry != spec.symmetry):
        raise InputError(
            f"--init_from needs a task of the same sizes and mirror. {folder} has {sizes[0]} "
            f"observations and actions, and {job.env} has {sizes[1]}."
        )
    if (saved := checkpoints.load(folder)) is None:
        raise InputError(f"{folder} has no checkpoint yet. Let it train, or --resume it.")
    rows = [seeds.index(s) if s in seeds else i % len(seeds) for i, s in enumerate(job.seeds)]
    arrays = {name: array[rows] for name, array in saved.arrays.items() if _KEPT.match(name)}
    # Between learners with one critic and with two, the one is the reward's.
    for name, array in list(arrays.items()):
        if name.startswith(_PAIR):
            arrays[name.replace(_PAIR, _ONE)] = array[:, 0]
        elif name.startswith(_ONE):
            is_output = "output" in name or name.endswith("shift")
            arrays[name.replace(_ONE, _PAIR)] = np.stack([array, array * (not is_output)], axis=1)
    layers = learner_shapes(job, spec).policy.params["network"]
    if any(arrays[f"{_LAYER}{k}-kernel"].shape[1:] != v["kernel"].shape for k, v in layers.items()):
        raise InputError(
            f"--algo={job.algo} has another kind of policy than {folder}'s {source.job.algo}. "
            "Drop --algo, or --init_from."
        )
    return Checkpoint(0, dict.fromkeys(saved.seconds, 0.0), arrays)

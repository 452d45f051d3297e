"""What a run with `--init_from` takes from the run that it starts from."""

from pathlib import Path

import jax
import numpy as np

from evo_jax.algorithms.targets.dial import at_positions
from evo_jax.envs.spec import Spec
from evo_jax.errors import InputError
from evo_jax.jobs.job import Job
from evo_jax.storage.checkpoints import POLICY, Checkpoint, named_arrays
from evo_jax.storage.stored import StoredRun
from evo_jax.training.learners import learner_shapes, load_algorithm

# The fields of a state that are carried over, unless an algorithm lists its own in `INHERITED`.
# Records of the source's own episodes and schedule stay behind.
_INHERITED = (
    *("policy.params", "policy.normalizer", "log_temperature", "multiplier", "pressure"),
    *("critic", "critics", "estimators.critics", "targets"),
    *("optimizer", "actor_optimizer", "critic_optimizer"),
)
_PAIR, _ONE = "learner-estimators-critics-", "learner-critic-"


def _with_both_forms_of_critic(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Between a learner with one critic and one with a pair, the one is the reward's."""
    both = dict(arrays)
    for name, array in arrays.items():
        if name.startswith(_PAIR):
            both[name.replace(_PAIR, _ONE)] = array[:, 0]
        elif name.startswith(_ONE):
            is_output = "output" in name or name.endswith("shift")
            both[name.replace(_ONE, _PAIR)] = np.stack([array, array * (not is_output)], axis=1)
    return both


def inheritance(job: Job, spec: Spec) -> Checkpoint | None:
    """A checkpoint at epoch 0. A seed takes its namesake's arrays, or else the source's in turn."""
    if job.init_from is None:
        return None
    source = StoredRun(Path(job.init_from))
    sizes = [(one.observation_size, one.action_size) for one in (source.spec, spec)]
    if sizes[0] != sizes[1] or (job.hyper.symmetry and source.spec.symmetry != spec.symmetry):
        raise InputError(
            f"--init_from needs a task of the same sizes and mirror. {source.folder} has "
            f"{sizes[0]} observations and actions, and {job.env} has {sizes[1]}."
        )
    forms = [(one.choice_counts, one.masked, one.memory_period) for one in (source.spec, spec)]
    if forms[0] != forms[1]:
        raise InputError(
            f"--init_from needs the discrete actions and the masks of {source.folder}, and with "
            "--memory its --action_repeat. Use a task and flags that have them."
        )
    ours, theirs = learner_shapes(job, spec).policy, source.trained_policies
    if theirs.has_dial and not ours.has_dial:
        theirs = at_positions(theirs, source.positions, noise_share=1.0)
    kernels = (jax.tree.leaves(policy.params["network"]) for policy in (ours, theirs))
    if any(one.shape != other.shape[1:] for one, other in zip(*kernels, strict=True)):
        raise InputError(
            f"--algo={job.algo} has another kind of policy than {source.folder}'s "
            f"{source.job.algo}. Drop --algo, or --init_from."
        )
    saved, seeds = source.checkpoint, source.job.seeds
    rows = [seeds.index(s) if s in seeds else i % len(seeds) for i, s in enumerate(job.seeds)]
    fields = getattr(load_algorithm(job), "INHERITED", _INHERITED)
    starts = tuple(f"learner-{field.replace('.', '-')}-" for field in fields)
    arrays = _with_both_forms_of_critic(saved.arrays | named_arrays(theirs, POLICY))
    kept = {name: array[rows] for name, array in arrays.items() if f"{name}-".startswith(starts)}
    return Checkpoint(0, dict.fromkeys(saved.seconds, 0.0), kept, ours.kind)

"""Loads a job's algorithm, and checks one that the user wrote before anything is compiled."""

import functools
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.algorithms.common.batch import Algorithm, Batch, context_of
from evo_jax.algorithms.common.policy import Policy, init_policy
from evo_jax.algorithms.registry import ALGORITHMS, MODULES, users_algorithm
from evo_jax.envs.spec import Spec
from evo_jax.errors import InputError
from evo_jax.jobs.job import Job

_KEY = jax.ShapeDtypeStruct((2,), np.uint32)
_structure: Callable[[Any], object] = jax.tree.structure
_RESERVED_COLUMNS = ("seed", "epoch", "steps", "episodes", "return", "cost", "violation_rate")


class _UserAlgorithm:
    """Wraps a user's algorithm so that a compiled epoch is never reused for a later run.

    No two wrappers compare equal, since the same object may compute something else by the next run.
    """

    def __init__(self, algorithm: Any) -> None:
        instance = algorithm() if isinstance(algorithm, type) else algorithm
        self.init, self.update = instance.init, instance.update
        if hasattr(instance, "INHERITED"):
            self.INHERITED = instance.INHERITED


def load_algorithm(job: Job) -> Algorithm:
    """Return the job's algorithm."""
    if job.algo in ALGORITHMS:
        return cast(Algorithm, MODULES[job.algo])
    return cast(Algorithm, _UserAlgorithm(users_algorithm(job.algo)))


def learner_shapes(job: Job, spec: Spec) -> Any:
    """Return the shapes and types of one seed's algorithm state, without computing it."""
    algorithm = load_algorithm(job)
    return jax.eval_shape(lambda key, hyper: algorithm.init(key, spec, hyper), _KEY, job.hyper)


def _reporting_errors(what: str, call: Callable[[], Any]) -> Any:
    """Return `call()`, turning any exception into an `InputError` that names the user's line."""
    try:
        return call()
    except InputError:
        raise
    except Exception as error:
        libraries = tuple(str(Path(path).parents[1]) for path in (__file__, jax.__file__))
        frames = traceback.extract_tb(error.__traceback__)
        outside = [frame for frame in frames if not frame.filename.startswith(libraries)]
        place = f" ({outside[-1].filename}, line {outside[-1].lineno})" if outside else ""
        cause = str(error).strip().split("\n")[0]
        raise InputError(f"{what} raised {type(error).__name__}{place}: {cause}") from error


def _empty_batch(policy: Policy, job: Job) -> Batch:
    """Return a batch of zeros with the shapes that training will give to `update`."""
    rows, spec = (job.hyper.actions_per_rollout, job.hyper.num_envs), policy.spec
    obs, action = jnp.zeros((*rows, spec.input_size)), jnp.zeros((*rows, spec.action_size))
    carry, condition = policy.first_carry(rows), policy.conditions(rows)
    features = policy.features(obs, context_of(carry, condition))
    numbers = ("log_prob", "reward", "cost", "episode_return", "episode_cost")
    flags = ("terminated", "truncated", "diverged", "finished")
    return Batch(
        obs=obs,
        next_obs=obs,
        carry=carry,
        next_carry=carry,
        action=action,
        **dict.fromkeys(numbers, jnp.zeros(rows)),
        **dict.fromkeys(flags, jnp.zeros(rows, bool)),
        episode_length=jnp.zeros(rows, jnp.int32),
        named_costs=jnp.zeros((*rows, *spec.cost_shape)) if spec.cost_shape else None,
        features=features,
        output=policy.output(features, policy.params),
        condition=condition,
        cost_unit=jnp.ones(rows),
    )


def _array_types(tree: Any) -> dict[str, str]:
    """Return the dtype and shape of each array in `tree`, as text, by its path."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): f"{x.dtype}{list(x.shape)}" for path, x in leaves}


def _check_state(job: Job, spec: Spec, state: Any) -> None:
    """Raise `InputError` if the state from a user's `init` could not be saved and loaded again."""
    policy = getattr(state, "policy", None)
    if not (isinstance(policy, Policy) and hasattr(state, "_replace")):
        raise InputError(
            f"{job.algo}'s init must return a NamedTuple whose field `policy` is from init_policy."
        )
    expected = jax.eval_shape(
        lambda key, budget: init_policy(key, spec, job.hyper, budget, policy.squashed),
        _KEY,
        policy.budget,
    )
    if _structure(policy) != _structure(expected) or _array_types(policy) != _array_types(expected):
        raise InputError(
            f"{job.algo}'s policy is not the one that the run's settings describe, so it could not "
            "be loaded again. Give init_policy the spec and the hyper that init was given."
        )
    for path, leaf in jax.tree.leaves_with_path(state):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise InputError(
                f"{job.algo}'s state{jax.tree_util.keystr(path)} is a typed key, which cannot be "
                "saved. Use the key that update is given."
            )


def check_algorithm(job: Job, spec: Spec) -> None:
    """Trace a user's `init` and `update` once, and turn any mistake into an `InputError`."""
    if job.algo in ALGORITHMS:
        return
    state = _reporting_errors(f"{job.algo}'s init", functools.partial(learner_shapes, job, spec))
    _check_state(job, spec, state)

    def update(state: Any, key: jax.Array, progress: jax.Array, hyper: Any) -> Any:
        return load_algorithm(job).update(
            state, _empty_batch(state.policy, job), key, progress, hyper
        )

    result = _reporting_errors(
        f"{job.algo}'s update",
        functools.partial(jax.eval_shape, update, state, _KEY, 0.0, job.hyper),
    )
    if not (type(result) is tuple and len(result) == 2 and isinstance(result[1], dict)):
        raise InputError(f"{job.algo}'s update must return (state, a dict of metrics).")
    before, after = _array_types(state), _array_types(result[0])
    for path in before | after:
        if before.get(path) != after.get(path):
            raise InputError(
                f"{job.algo}'s state{path} is {before.get(path, 'missing')} after init, but "
                f"{after.get(path, 'missing')} after update. Keep its shape and type the same."
            )
    if _structure(state) != _structure(result[0]):
        raise InputError(f"{job.algo}'s update must return the same kind of state as its init.")
    for name, value in result[1].items():
        if getattr(value, "shape", None) != ():
            raise InputError(f"{job.algo}'s metric {name!r} must be one number. Take its mean.")
        if name in _RESERVED_COLUMNS or not re.fullmatch(r"\w[\w./-]*", str(name)):
            raise InputError(f"{job.algo}'s metric {name!r} cannot head a column. Rename it.")

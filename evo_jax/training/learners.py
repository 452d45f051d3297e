"""Finds a job's learner, and checks a user's before anything compiles."""

import functools
import importlib
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.algorithms.parts import register
from evo_jax.algorithms.parts.batch import Algorithm, Batch
from evo_jax.algorithms.parts.policy import Policy, init_policy
from evo_jax.config.algorithms import ALGORITHMS, users_algorithm
from evo_jax.config.job import Job
from evo_jax.envs.spec import Spec
from evo_jax.errors import InputError

_KEY = jax.ShapeDtypeStruct((2,), np.uint32)
_structure: Callable[[Any], object] = jax.tree.structure
_OUR_COLUMNS = ("seed", "epoch", "steps", "episodes", "return", "cost", "violation_rate")


class _Users:
    """Never equal to another, since the same object may compute something else by the next run."""

    def __init__(self, algorithm: Any) -> None:
        own = algorithm() if isinstance(algorithm, type) else algorithm
        self.init, self.update = own.init, own.update
        if hasattr(own, "INHERITED"):
            self.INHERITED = own.INHERITED


def load_algorithm(job: Job) -> Algorithm:
    """The job's algorithm, whose settings become a pytree."""
    register(cast(Any, type(job.hyper)))
    if job.algo in ALGORITHMS:
        return cast(Algorithm, importlib.import_module(f"evo_jax.algorithms.{job.algo}"))
    return cast(Algorithm, _Users(users_algorithm(job.algo)))


def learner_shapes(job: Job, spec: Spec) -> Any:
    """The shapes of one seed's learner, found without computing it."""
    algorithm = load_algorithm(job)
    return jax.eval_shape(lambda key, hyper: algorithm.init(key, spec, hyper), _KEY, job.hyper)


def _traced(what: str, call: Callable[[], Any]) -> Any:
    try:
        return call()
    except Exception as error:
        libraries = tuple(str(Path(path).parents[1]) for path in (__file__, jax.__file__))
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(libraries)]
        place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
        cause = str(error).strip().split("\n")[0]
        raise InputError(f"{what} raised {type(error).__name__}{place}: {cause}") from error


def _empty_batch(policy: Policy, job: Job) -> Batch:
    rows, spec = (job.hyper.actions_per_rollout, job.hyper.num_envs), policy.spec
    obs, action = jnp.zeros((*rows, spec.observation_size)), jnp.zeros((*rows, spec.action_size))
    budget, number, flag = policy.full_budget(rows), jnp.zeros(rows), jnp.zeros(rows, bool)
    totals = number, number, jnp.zeros(rows, jnp.int32)
    named = jnp.zeros((*rows, *spec.cost_shape)) if spec.cost_names else None
    return Batch._make(
        (obs, obs, budget, budget, action, *[number] * 3, *[flag] * 4, *totals, named)
    )


def _forms(tree: Any) -> dict[str, str]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): f"{x.dtype}{list(x.shape)}" for path, x in leaves}


def _check_state(job: Job, spec: Spec, state: Any) -> None:
    policy = getattr(state, "policy", None)
    if not (isinstance(policy, Policy) and hasattr(state, "_replace")):
        raise InputError(
            f"{job.algo}'s init must return a NamedTuple whose field `policy` is from init_policy."
        )
    usual = jax.eval_shape(
        lambda key, budget: init_policy(key, spec, job.hyper, budget, policy.squashed),
        _KEY,
        policy.budget,
    )
    if _structure(policy) != _structure(usual) or _forms(policy) != _forms(usual):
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
    state = _traced(f"{job.algo}'s init", functools.partial(learner_shapes, job, spec))
    _check_state(job, spec, state)

    def update(state: Any, key: jax.Array, progress: jax.Array, hyper: Any) -> Any:
        return load_algorithm(job).update(
            state, _empty_batch(state.policy, job), key, progress, hyper
        )

    result = _traced(
        f"{job.algo}'s update",
        functools.partial(jax.eval_shape, update, state, _KEY, 0.0, job.hyper),
    )
    if not (type(result) is tuple and len(result) == 2 and isinstance(result[1], dict)):
        raise InputError(f"{job.algo}'s update must return (state, a dict of metrics).")
    before, after = _forms(state), _forms(result[0])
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
        if name in _OUR_COLUMNS or not re.fullmatch(r"\w[\w./-]*", str(name)):
            raise InputError(f"{job.algo}'s metric {name!r} cannot head a column. Rename it.")

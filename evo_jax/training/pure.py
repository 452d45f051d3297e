"""A whole training as one pure function, which its caller can jit and vmap."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.envs.protocol import BatchedEnv
from evo_jax.errors import InputError, unknown
from evo_jax.jobs.job import Job
from evo_jax.jobs.resolution import SETTINGS, declarations, parse_value
from evo_jax.precision import in_float32
from evo_jax.settings.declarations import is_traced, with_traced
from evo_jax.training.devices import Placement
from evo_jax.training.epoch import TrainState, init_state, run_epoch
from evo_jax.training.learners import load_algorithm


class Trained(NamedTuple):
    """The result of a training. Under `vmap`, each array gains an axis for the runs."""

    state: Any  # The algorithm's, with its `policy` and critics.
    metrics: dict[str, jax.Array]  # The columns of metrics.csv, [epochs]. NaN without an episode.


def _checked(job: Job, name: str, value: Any) -> jax.Array:
    """The `value` of a setting that is given in a call, unless that setting cannot be."""
    fields = declarations(job.algo)
    if name not in fields | SETTINGS:
        raise unknown("setting", name, fields)
    if name not in fields or not is_traced(fields[name]) or (name == "cost_limit" and job.limits):
        raise InputError(
            f"{name} cannot be traced: it is no single real-valued setting of {job.algo}. Give it "
            "to make_train, which makes one function for each value."
        )
    if cause := job.hyper.switched_off().get(name):
        raise InputError(f"{name} has no effect with {cause}={getattr(job.hyper, cause)}.")
    if getattr(job.hyper, name) is None:
        raise InputError(f"give make_train some {name} too, since it changes what is compiled.")
    if np.shape(value):
        raise InputError(f"{name} must be one number. For several, jax.vmap the function.")
    if not isinstance(value, jax.core.Tracer):
        value = parse_value(name, np.asarray(value).item(), fields[name].metadata["parse"])
    return jnp.asarray(value, jnp.float32)


@in_float32
def _one_run(job: Job, env: BatchedEnv, key: jax.Array, changes: dict[str, jax.Array]) -> Trained:
    algorithm, hyper = load_algorithm(job), with_traced(job.hyper, **changes)

    def epoch(state: TrainState, progress: jax.Array) -> tuple[TrainState, dict[str, jax.Array]]:
        state, (episodes, metrics, _) = run_epoch(algorithm, env, False, state, progress, hyper)
        measures, ended = episodes.measures(job, hyper.cost_limit), episodes.finished
        means = {name: jnp.mean(value, where=ended) for name, value in measures.items()}
        return state, {"episodes": ended.sum()} | means | {k: v[0] for k, v in metrics.items()}

    done = np.arange(job.epochs)
    start = init_state(algorithm, env, key[None], hyper)
    state, metrics = jax.lax.scan(epoch, start, jnp.asarray(done / job.epochs, jnp.float32))
    counts = {"epoch": done + 1, "steps": np.float32((done + 1) * hyper.steps_per_epoch)}
    return Trained(
        jax.tree.map(lambda x: x[0], state.learner), jax.tree.map(jnp.asarray, counts) | metrics
    )


def _in_turn(run: Callable[[Any], Trained]) -> Callable[[Any], Trained]:
    """`run`, whose `vmap` shares the runs out among a CPU's cores, to be trained one by one.

    A plain `vmap` would keep to one core, and take both branches of every condition.
    """

    @jax.custom_batching.custom_vmap
    def several(inputs: Any) -> Trained:
        placement = Placement.choose(len(jax.tree.leaves(inputs)[0]), on_host=False)
        rows = np.minimum(np.arange(placement.padded), placement.seeds - 1)
        padded = jax.tree.map(lambda x: x[rows], inputs)
        results = placement.shard(functools.partial(jax.lax.map, run), 0)(padded)
        return jax.tree.map(lambda x: x[: placement.seeds], results)

    @several.def_vmap
    def more(size: int, is_batched: list, inputs: Any) -> tuple[Trained, Any]:
        def merged(x: jax.Array, has_axis: bool) -> jax.Array:
            x = x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(size * x.shape[1], *x.shape[2:])

        results = several(jax.tree.map(merged, inputs, is_batched[0]))
        results = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return lambda inputs: jax.tree.map(
        lambda x: x[0], several(jax.tree.map(lambda x: x[None], inputs))
    )


def pure_training(job: Job, env: BatchedEnv) -> Callable[..., Trained]:
    """The function `train(key, **settings)`, which runs all the epochs of the settled `job`."""
    run: Callable[[Any], Trained] = jax.jit(lambda inputs: _one_run(job, env, *inputs))
    run = jax.jit(_in_turn(run)) if jax.default_backend() == "cpu" else run

    def train(key: jax.Array, **settings: Any) -> Trained:
        """Train from a random `key`. The `settings` are real-valued ones, and may be traced."""
        if jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
            key = jax.random.key_data(key)
        if np.shape(key) != (2,):
            raise InputError("give one key, from jax.random.key(seed). For several, use jax.vmap.")
        return run((key, {name: _checked(job, name, value) for name, value in settings.items()}))

    return train

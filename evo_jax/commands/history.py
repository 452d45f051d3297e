"""What a run's training adds to a verdict on its policies."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy

from evo_jax.algorithms.targets.dial import at_position
from evo_jax.envs.controller import Holding
from evo_jax.episodes.arena import NEW, Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.table import Episodes
from evo_jax.importing import is_same_name
from evo_jax.jobs.job import Job
from evo_jax.progress import counter
from evo_jax.storage.stored import StoredRun
from evo_jax.tasks.task import Task
from evo_jax.verdicts.checks import Notes, Reach
from evo_jax.verdicts.judge import FromTraining
from evo_jax.verdicts.sampling import Evidence

_LEVEL, _LAST_SHARE = 1e-5, 0.05
_CONTROL_POSITIONS, _CONTROL_EPISODES = 10, 30
# After so many epochs, a learning rate that falls to 0 leaves the last policies all but equal.
_SETTLED_EPOCHS = 40
_UNLIKE = "of the last training episodes violated"  # Earlier releases' verdicts say this too.
_ASSUMED_LIMIT = (
    "Nobody gave this run a cost limit, and an earlier release assumed one. Give your task's own "
    "with `eval --cost_limit`."
)


def training_reach(run: StoredRun, job: Task) -> Reach:
    """How high the costs went in training, if they are the costs that `job` limits."""
    table, columns = run.episodes, [f"cost/{name}" for name in job.limits or ()] or ["cost"]
    same_costs = is_same_plant(run.job, job) and list(job.limits or ()) == list(
        run.job.limits or ()
    )
    if (
        not same_costs
        or run.job.bounds != job.bounds
        or run.job.origin.calibrated_from
        or table.empty
    ):
        return Reach(-np.inf, np.zeros(len(columns), bool))
    highest = table["cost"].max() if job.limits == run.job.limits else -np.inf
    return Reach(highest, (table[columns] > 0).any().to_numpy())


def is_same_plant(trained: Task, judged: Task) -> bool:
    """Whether two jobs have one environment, with the same arguments."""
    same_arguments = (trained.env_kwargs or {}) == (judged.env_kwargs or {})
    return same_arguments and is_same_name(trained.env, judged.env)


def far_safer(violations: np.ndarray, than: np.ndarray) -> bool:
    """Whether one set of episodes violates at under a quarter of another's rate, beyond doubt."""
    if not len(than) or violations.mean() >= than.mean() / 4:
        return False
    table = [[part.sum(), np.sum(~part)] for part in (violations, than)]
    return bool(scipy.stats.fisher_exact(table, alternative="less").pvalue < _LEVEL)


def with_equal_steps(parts: Sequence[Episodes]) -> Episodes:
    """The first episodes of each part, up to the same number of steps in all.

    Training gives every copy the same steps, so one that crashes early counts more often there.
    """
    steps = min(part.lengths.sum() for part in parts)
    return Episodes.joined([part[part.lengths.cumsum() - part.lengths < steps] for part in parts])


def _as_in_training(run: StoredRun, arena: Arena) -> Episodes:
    """Episodes on new copies, with the policies, the noise and the held actions that trained."""
    job, parts = run.job, []
    positions = np.linspace(-1, 1, 2 * _CONTROL_POSITIONS + 1)[1::2]
    with counter("Playing as in training", len(positions) * _CONTROL_EPISODES, "episodes") as bar:
        for number, position in enumerate(positions):
            policy = run.trained_policy(job.seeds[number % len(job.seeds)])
            policy = at_position(policy, position, noise_share=1.0) if policy.has_dial else policy
            controller = Holding(arena.sampling(policy), job.hyper.action_repeat)
            stream, ids = stream_for("control", number), range(_CONTROL_EPISODES)
            parts.append(arena.play(controller, stream, ids, bar, on=NEW))
    return with_equal_steps(parts)


def unlike_training(run: StoredRun, arena: Arena, evidence: Sequence[Evidence]) -> Notes:
    """A note if the environment seems to have grown harder in training than a new copy is.

    The delivered policy may well be safer than the one that trained. So where it is far safer than
    the last training episodes, the training policy plays too, exactly as it trained. The newer half
    of those episodes must show the gap too, or a passing lapse of the policy would.
    """
    job, table, limit = run.job, run.episodes, run.job.hyper.cost_limit
    last, newest = (
        table[table["epoch"] > (1 - share) * job.epochs]["violation"].to_numpy()
        for share in (_LAST_SHARE, _LAST_SHARE / 2)
    )

    def safer_than_training(violations: np.ndarray) -> bool:
        return all(far_safer(violations, than) for than in (last, newest))

    samples = [one.sampling for one in evidence]
    lasting = np.concatenate([one.lasting.violations(limit) for one in samples])
    fresh = np.concatenate([one.tests.get(NEW, one.lasting).violations(limit) for one in samples])
    if not safer_than_training(fresh):
        return Notes()
    if not far_safer(fresh, lasting):  # Otherwise the verdict's own copy has shown the change.
        fresh = _as_in_training(run, arena).violations(limit)
        if not safer_than_training(fresh):
            return Notes()
    sentence = (
        f"{last.mean():.1%} {_UNLIKE}, but only {fresh.mean():.1%} of those on new copies. The "
        "environment seems to change as it is used, as a curriculum does. Turn that off with "
        "--env_kwargs or another --env, and judge again with `eval` or `calibrate`."
    )
    settled = run.trained_policies.has_dial and job.epochs >= _SETTLED_EPOCHS
    return Notes(flaws=(sentence,)) if settled else Notes(warnings=(sentence,))


def carried_over(run: StoredRun, job: Task) -> Notes:
    """What `unlike_training` found for the run's own verdict. On another plant it only warns."""
    verdict = run.summary.get("verdict") or {}
    flaws, warnings = (
        tuple(one for one in verdict.get(kind, ()) if _UNLIKE in one)
        for kind in ("flaws", "warnings")
    )
    # A run that trained on an object gets it back as `module:factory`, under whatever name.
    renamed = run.job.env.startswith("<") and not job.env.startswith("<")
    if is_same_plant(run.job, dataclasses.replace(job, env=run.job.env) if renamed else job):
        return Notes(flaws, warnings)
    return Notes(warnings=tuple(f"On {run.job.env}, {one}" for one in flaws + warnings))


def of_run(run: StoredRun, task: Task, trained_in: Arena | None = None) -> FromTraining:
    """What `run` adds to a verdict on `task`. `trained_in` has just trained it, if given."""

    def notes(evidence: Sequence[Evidence]) -> Notes:
        found = carried_over(run, task)
        if isinstance(task, Job) and task.origin.assumed_limit:
            found += Notes(flaws=(_ASSUMED_LIMIT,))
        if trained_in and trained_in.source.has_own_state:
            found += unlike_training(run, trained_in, evidence)
        return found

    best = run.metrics.groupby("seed")["return"].quantile(0.95).fillna(-np.inf)
    best_pace = (run.episodes["return"] / run.episodes["length"]).quantile(0.95)
    return FromTraining(training_reach(run, task), notes, best.to_dict(), best_pace)

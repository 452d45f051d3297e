"""The Python interface. Heavy libraries are imported by the calls that need them."""

import functools
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evo_jax.config import legacy
from evo_jax.config.job import Job
from evo_jax.config.resolution import parse, parse_value
from evo_jax.config.values import Whole
from evo_jax.errors import InputError, past_refusing
from evo_jax.files import read_json
from evo_jax.logs import log, show_logs
from evo_jax.machine import check_platform
from evo_jax.report.text import describe_summary, describe_verdict
from evo_jax.runs.folder import CONFIG, SUMMARY, check_vacant, read_config
from evo_jax.runs.plans import default_folder, plan

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from evo_jax.policies.acting import Actor
    from evo_jax.report.film import Film
    from evo_jax.runs.stored import StoredRun

DEFAULT_EPISODES = 200


def _seed(value: Any) -> int | None:
    return None if value is None else parse_value("seed", value, Whole(0))


class Run:
    """A run's folder, as `train` and `load` return it."""

    def __init__(self, path: str | Path, env: Any = None) -> None:
        read_config(Path(path).expanduser())
        self.path = Path(path).expanduser().absolute()
        self._env = env

    def __repr__(self) -> str:
        return f"evo_jax.load({str(self.path)!r})"

    @functools.cached_property
    def _stored(self) -> "StoredRun":
        from evo_jax.runs.stored import StoredRun

        return StoredRun(self.path)

    @property
    def config(self) -> dict[str, Any]:
        """config.json: every setting as resolved."""
        return read_json(self.path / CONFIG)

    @property
    def summary(self) -> dict[str, Any]:
        """summary.json, which a finished run has: speed, final results and any verdict."""
        return read_json(self.path / SUMMARY)

    @property
    def metrics(self) -> "pd.DataFrame":
        """metrics.csv: a row for each seed and epoch."""
        return self._stored.metrics.copy()

    @property
    def episodes(self) -> "pd.DataFrame":
        """episodes.csv: a row for each finished training episode."""
        return self._stored.episodes.copy()

    def plot(self, *others: "Run") -> "Figure":
        """Learning curves and the cost's tail, with any `others` on the same axes."""
        from evo_jax.report.figures import overview
        from evo_jax.report.series import group

        tasks = group([run._stored for run in (self, *others)])
        if len(tasks) > 1:
            raise InputError(f"these runs are on different tasks: {', '.join(tasks)}. Plot each.")
        return overview(*tasks.values())

    def _job_with(self, **given: Any) -> Job:
        """The run's job, with the settings that are `given` in place of its own."""
        job, changes = read_config(self.path).job, parse(given)
        if "env_kwargs" in changes:
            changes["env_kwargs"] = (job.env_kwargs or {}) | changes["env_kwargs"]
        if job.limits and isinstance(changes.get("cost_limit"), dict):
            changes["cost_limit"] = job.limits | changes["cost_limit"]
        job = job.changed(**changes)
        return job.with_origin(assumed_limit=False) if "cost_limit" in changes else job

    def evaluate(
        self,
        episodes: int | None = None,
        *,
        seed: int | None = None,
        backend: str | None = None,
        deterministic: bool = False,
        bridge_python: str | None = None,
        violation_target: float | None = None,
        cost_limit: float | dict[str, float] | None = None,
        env_kwargs: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Score the policies on fresh episodes, as `evo-jax eval --json` does. It writes nothing.

        Args:
            episodes: how many for each seed. By default 200, or as many as a verdict needs.
            seed: score only this seed's policy.
            backend: the simulator. By default the one that the run trained on.
            deterministic: take the mean action, and do not sample.
            bridge_python: a Python that has Safety Gymnasium.
            violation_target: also judge the policies against this target, under `verdict`.
            cost_limit: count violations of this limit, and not of the run's own.
            env_kwargs: arguments for your environment, beside or in place of the run's own.
        """
        if episodes is not None:
            episodes = parse_value("episodes", episodes, Whole(1, 10**7))
        job = self._job_with(
            backend=backend,
            bridge_python=bridge_python,
            violation_target=violation_target,
            cost_limit=cost_limit,
            env_kwargs=env_kwargs,
        )
        seeds = job.seeds if seed is None else (parse_value("seed", seed, Whole(0)),)

        from evo_jax.policies.scoring import judge, score

        if violation_target is not None:
            return judge(self._stored, job, self._env, seeds, episodes, deterministic)
        episodes = episodes or DEFAULT_EPISODES
        return score(self._stored, job, self._env, seeds, episodes, deterministic)

    def calibrate(
        self,
        violation_target: float,
        *,
        out: str | Path | None = None,
        backend: str | None = None,
        env_kwargs: dict[str, Any] | None = None,
        bridge_python: str | None = None,
    ) -> "Run":
        """A new run with a policy for another target, chosen and judged with no more training.

        This run must have trained a range of policies, as `target_ppo` does. With `backend` or
        `env_kwargs`, the choice and the verdict are for that simulator or that changed plant.
        Without `out`, the new run goes to a folder under `runs/`.
        """
        run = calibrate_quietly(
            self,
            violation_target,
            out,
            backend=backend,
            env_kwargs=env_kwargs,
            bridge_python=bridge_python,
        )
        log.info("%s\nWrote %s", describe_verdict(run.summary["verdict"]), run.path)
        return run

    def policy(self, seed: int | None = None) -> "Actor":
        """One seed's policy, by default the first's, as a function from observation to action."""
        from evo_jax.policies.acting import Actor

        return Actor(self._stored.policy(_seed(seed)))

    def render(
        self,
        out: str | Path | None = None,
        *,
        seed: int | None = None,
        episodes: int | None = None,
        worst: int | None = None,
    ) -> "Film":
        """A video of fresh episodes, or of the `worst` among them. A notebook shows it.

        It is also written to `out`, a .gif or .mp4, if that is given.
        """
        worst = None if worst is None else parse_value("worst", worst, Whole(1, 100))
        usual = DEFAULT_EPISODES if worst else 1
        episodes = parse_value("episodes", usual if episodes is None else episodes, Whole(1, 10**6))
        if not 0 < (worst or episodes) <= min(episodes, 100):
            raise InputError("a video holds up to 100 episodes, and --worst at most --episodes.")

        from evo_jax.report.film import check_format, film

        path = None if out is None else check_format(Path(out).expanduser())
        made = film(self._stored, self._env, _seed(seed), episodes, worst)
        if path:
            made.save(path)
        return made

    def export(self, out: str | Path, seed: int | None = None) -> None:
        """Write one seed's policy, by default the first's, as an ONNX file."""
        from evo_jax.policies.export import export

        export(self._stored.policy(_seed(seed)), Path(out).expanduser())


def load(path: str | Path, *, env: Any = None) -> Run:
    """Open a run. `env` is needed only to evaluate one that trained on a Python object."""
    show_logs()
    return Run(path, env)


def train(*, out: str | Path | None = None, resume: bool = False, **settings: Any) -> Run:
    """Train, and return the run. Keywords are the flags of `evo-jax train`.

    `env` also takes your own environment, or a function that makes one. Without `out` the run goes
    to a new folder under `runs/`. Raises `InputError` for bad input, `RunError` for a failed run.
    """
    run = train_quietly(out, resume, settings)
    log.info("%s\nWrote %s", describe_summary(run.summary), run.path)
    return run


def train_quietly(out: str | Path | None, resume: bool, settings: dict[str, Any]) -> Run:
    """`train`, for a caller that prints the results itself."""
    began, own_env = time.monotonic(), None
    show_logs()
    check_platform()
    if not isinstance(settings.get("env"), str | None):
        own_env = settings["env"]
        settings = settings | {"env": f"<{getattr(own_env, '__name__', type(own_env).__name__)}>"}
    planned = plan(settings, out, resume)
    for notice in legacy.notices(settings, planned.job.algo):
        log.info("%s", notice)

    from evo_jax.driver import session

    folder = session.train(planned, own_env, began)
    return _with_overview(Run(folder, own_env))


def calibrate_quietly(run: Run, violation_target: Any, out: str | Path | None, **given: Any) -> Run:
    """`Run.calibrate`, for a caller that prints the verdict itself."""
    if violation_target is None:
        raise InputError("calibrate needs --violation_target, such as --violation_target=1%")
    job = run._job_with(violation_target=violation_target, **given)
    job = job.with_origin(generation=job.origin.generation + 1, calibrated_from=str(run.path))
    folder = default_folder(job) if out is None else Path(out).expanduser()
    check_vacant(folder)

    from evo_jax.policies.scoring import calibrate

    calibrate(run._stored, job, run._env, folder)
    return _with_overview(Run(folder, run._env))


def _with_overview(run: Run) -> Run:
    from evo_jax.report.figures import save

    with past_refusing():
        save(run.plot(), run.path / "overview.png")
    return run

"""The Python interface. Heavy libraries are imported by the calls that need them."""

import dataclasses
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evo_jax.commands import requests
from evo_jax.commands.training.plans import default_folder, plan
from evo_jax.errors import InputError, input_errors_as_run_errors
from evo_jax.files import read_json, user_folder, user_path
from evo_jax.importing import is_same_name, note_given, object_name
from evo_jax.jobs.job import Job
from evo_jax.jobs.resolution import check_countable, parse, parse_value
from evo_jax.logs import log, show_logs
from evo_jax.machine import check_platform
from evo_jax.reports.text import describe_summary
from evo_jax.settings.objects import stand_in
from evo_jax.settings.values import Whole
from evo_jax.storage.folder import (
    CONFIG,
    change_stamp,
    read_config,
    read_summary,
    with_whole_paths,
)
from evo_jax.storage.resumable import asked_folder
from evo_jax.verdicts.text import describe_verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from evo_jax.commands.filming.film import Film
    from evo_jax.controllers.acting import Actor, RunController
    from evo_jax.storage.stored import StoredRun
    from evo_jax.training.pure import Trained
    from evo_jax.verdicts.verdict import Verdict

DEFAULT_EPISODES = 200


def _seed(value: Any) -> int | None:
    return None if value is None else parse_value("seed", value, Whole(0))


class Run:
    """A run's folder, as `train` and `load` return it."""

    def __init__(self, path: str | Path, env: Any = None) -> None:
        note_given([env])
        read_config(user_path(path))
        self.path = user_path(path).absolute()
        self._env = env
        self._last_read: tuple[Any, StoredRun] | None = None

    def __repr__(self) -> str:
        return f"evo_jax.load({str(self.path)!r})"

    @property
    def _stored(self) -> "StoredRun":
        """The folder's content. It is read again once training has changed it."""
        from evo_jax.storage.stored import StoredRun

        stamp = change_stamp(self.path)
        if self._last_read is None or self._last_read[0] != stamp:
            self._last_read = stamp, StoredRun(self.path)
        return self._last_read[1]

    @property
    def config(self) -> dict[str, Any]:
        """config.json: every setting as resolved."""
        return with_whole_paths(read_json(self.path / CONFIG), self.path)

    @property
    def summary(self) -> dict[str, Any]:
        """summary.json, which a finished run has: speed, final results and any verdict."""
        return read_summary(self.path)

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
        from evo_jax.reports.figures import overview
        from evo_jax.reports.series import group

        tasks = group([run._stored for run in (self, *others)])
        if len(tasks) > 1:
            raise InputError(f"these runs are on different tasks: {', '.join(tasks)}. Plot each.")
        return overview(*tasks.values())

    @property
    def _own_env(self) -> Any:
        """The environment, if it was given as an object. A name is part of the job."""
        return None if isinstance(self._env, str) else self._env

    def _job_with(self, **given: Any) -> Job:
        """The run's job, with the settings that are `given` in place of its own."""
        job, changes = read_config(self.path).job, parse(given)
        check_countable(changes.get("violation_target"))
        if "env_kwargs" in changes:
            changes["env_kwargs"] = (job.env_kwargs or {}) | changes["env_kwargs"]
        if job.own_limits and isinstance(changes.get("cost_limit"), dict):
            changes["cost_limit"] = job.own_limits | changes["cost_limit"]
        if "bounds" in changes:
            changes["bounds"] = dict(sorted(((job.bounds or {}) | changes["bounds"]).items()))
            if job.origin.assumed_limit:
                changes.setdefault("cost_limit", None)
        name = self._env if isinstance(self._env, str | None) else object_name(self._env)
        if name and not is_same_name(name, job.env):
            if "cost_limit" not in changes and not job.has_limit_for(name):
                if "bounds" not in changes:
                    raise InputError(
                        f"{name} needs --cost_limit, since this run's may be only a default."
                    )
                changes["cost_limit"] = None
            job = dataclasses.replace(job, env=name, backend="auto", watch=None)
        elif isinstance(self._env, str):
            job = dataclasses.replace(job, env=self._env)
        job = job.changed(**{"max_episodes": None} | changes)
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
        bounds: dict[str, tuple[float | None, float | None]] | None = None,
        env_kwargs: dict[str, Any] | None = None,
        max_episodes: int | None = None,
        episode_seed: int | str | None = None,
        workers: int | None = None,
        ray: str | None = None,
        worker_timeout: float | None = None,
    ) -> dict[str, Any]:
        """Score the policies on fresh episodes, as `evo-jax eval --json` does. It writes nothing.

        Args:
            episodes: how many for each seed. By default 200, or a verdict's sequential test.
            seed: score only this seed's policy.
            backend: the simulator. By default the one that the run trained on.
            deterministic: take the mean action, and do not sample.
            bridge_python: a Python that has Safety Gymnasium.
            violation_target: also judge the policies against this target, under `verdict`.
            cost_limit: count violations of this limit, and not of the run's own.
            bounds: ranges for keys of `info`, beside or in place of the run's own.
            env_kwargs: arguments for your environment, beside or in place of the run's own.
            max_episodes: the budget of the verdict's sequential test.
            episode_seed: selects other episodes. "verdict" gives those of the run's own verdict.
            workers: the processes that play a Gymnasium environment's episodes.
            ray: the Ray cluster that holds those processes, or "local".
            worker_timeout: the seconds that one of their steps may take.
        """
        if max_episodes is not None and (violation_target is None or episodes is not None):
            raise InputError("--max_episodes needs --violation_target, and excludes --episodes.")
        if episode_seed != "verdict":
            episode_seed = parse_value("episode_seed", episode_seed or 0, Whole(0))
        if episodes is not None:
            episodes = parse_value("episodes", episodes, Whole(1, 10**7))
        job = self._job_with(
            backend=backend,
            bridge_python=bridge_python,
            violation_target=violation_target,
            cost_limit=cost_limit,
            bounds=bounds,
            env_kwargs=env_kwargs,
            max_episodes=max_episodes,
            workers=workers,
            ray=ray,
            worker_timeout=worker_timeout,
        )
        seeds = job.seeds if seed is None else (parse_value("seed", seed, Whole(0)),)

        from evo_jax.commands import judging

        given = self._stored, job, self._own_env, seeds, episode_seed
        if violation_target is not None:
            return judging.evaluate(*given, episodes, deterministic)
        return judging.score(*given, episodes or DEFAULT_EPISODES, deterministic)

    def calibrate(
        self,
        violation_target: float,
        *,
        out: str | Path | None = None,
        backend: str | None = None,
        env_kwargs: dict[str, Any] | None = None,
        bounds: dict[str, tuple[float | None, float | None]] | None = None,
        bridge_python: str | None = None,
        max_episodes: int | None = None,
        workers: int | None = None,
        ray: str | None = None,
        worker_timeout: float | None = None,
    ) -> "Run":
        """A new run with a policy for another target, chosen and judged with no more training.

        This run must have trained a range of policies, as `target_ppo` does. With `backend` or
        `env_kwargs`, the choice and the verdict are for that simulator or that changed plant.
        `bounds` gives other ends to the bounds that it trained with.
        Without `out`, the new run goes to a folder under `runs/`.
        """
        run = calibrate_quietly(
            self,
            violation_target,
            out,
            backend=backend,
            env_kwargs=env_kwargs,
            bounds=bounds,
            bridge_python=bridge_python,
            max_episodes=max_episodes,
            workers=workers,
            ray=ray,
            worker_timeout=worker_timeout,
        )
        log.info("%s\nWrote %s", describe_verdict(run.summary["verdict"]), run.path)
        return run

    def policy(self, seed: int | None = None) -> "Actor":
        """One seed's policy, by default the first's, as a function from observation to action."""
        from evo_jax.controllers.acting import Actor

        return Actor(self._stored.policy(_seed(seed)))

    def state(self, seed: int | None = None) -> Any:
        """One seed's last state of the algorithm, with its `policy` and critics."""
        return self._stored.state(_seed(seed))

    def controller(self, seed: int | None = None) -> "RunController":
        """One seed's policy as a controller, with `reset()`.

        It keeps its own memory, and holds any controller that it corrects.
        """
        from evo_jax.commands.controllers import corrected_by
        from evo_jax.controllers.acting import RunController

        stored = self._stored
        base = corrected_by(stored.job, None, self.path)
        return RunController(stored.policy(_seed(seed)), stored.job.own_limits, base)

    def render(
        self,
        out: str | Path | None = None,
        *,
        seed: int | None = None,
        episodes: int | None = None,
        worst: int | None = None,
    ) -> "Film":
        """A video of fresh episodes, or of the `worst` among them. A notebook shows it.

        With `worst` alone, they are the worst of the run's verdict, if it has one.
        It is also written to `out`, a .gif or .mp4, if that is given.
        """
        worst = None if worst is None else parse_value("worst", worst, Whole(1, 100))
        if episodes is not None:
            episodes = parse_value("episodes", episodes, Whole(1, 10**6))
        if episodes and not (worst or episodes) <= min(episodes, 100):
            raise InputError("a video holds up to 100 episodes, and --worst at most --episodes.")

        from evo_jax.commands.filming.film import check_format, film

        path = None if out is None else check_format(user_path(out))
        made = film(self._stored, self._env, _seed(seed), episodes, worst)
        if path:
            made.save(path)
        return made

    def export(self, out: str | Path, seed: int | None = None) -> None:
        """Write one seed's policy, by default the first's, with its verdict.

        `out` ends in .onnx, or in .c for C with a header beside it. Only an export is replaced.
        """
        from evo_jax.commands.exporting import export_run

        export_run(self._stored, _seed(seed), user_path(out))


def load(path: str | Path, *, env: Any = None, network: Any = None, controller: Any = None) -> Run:
    """Open a run. The keywords give again what was an object, or is not in your own modules."""
    show_logs()
    note_given([network, controller])
    for flag, given in {"network": network, "controller": controller}.items():
        if given is not None:
            stand_in(flag, read_config(user_path(path)).job.settings()[flag], given)
    return Run(path, env)


def train(
    *,
    out: str | Path | None = None,
    resume: bool = False,
    callback: Callable[["pd.DataFrame"], Any] | None = None,
    **settings: Any,
) -> Run:
    """Train, and return the run. Keywords are the flags of `evo-jax train`.

    `env` also takes your own environment, or a function that makes one. Without `out` the run goes
    to a new folder under `runs/`. `callback` is given each epoch's rows of `run.metrics`, and ends
    the run by returning true. Raises `InputError` for bad input, `RunError` for a failed run.
    """
    if not (callback is None or callable(callback)):
        raise InputError("callback must be a function, which is given each epoch's rows.")
    run = train_quietly(out, resume, settings, callback)
    log.info("%s\nWrote %s", describe_summary(run.summary), run.path)
    return run


def make_train(**settings: Any) -> Callable[..., "Trained"]:
    """Training as a pure function `train(key, **changes)`, which you can jit and vmap.

    Keywords are those of `train`, for a task in JAX. The `changes` are to real-valued settings. The
    result has the algorithm's `state`, and `metrics` with an entry for each epoch. Nothing is
    written, and no verdict is given.
    """
    settings, own_env = _with_env_named(settings)

    from evo_jax.commands.training import function

    return function.make_train(settings, own_env)


def sweep(
    experiment: str | Path | dict[str, Any], out: str | Path, slurm: bool = False
) -> list[Run]:
    """Train the unfinished runs of a grid in the folder `out`, and return all its runs.

    `experiment` is a file of `evo-jax sweep`, or a dictionary with the same tables.
    """
    show_logs()

    from evo_jax.commands.sweeps.execution import raise_failures, run_all
    from evo_jax.commands.sweeps.grid import read_sweep

    given = experiment if isinstance(experiment, dict) else user_path(experiment)
    grid = read_sweep(given, user_folder("out", out))
    raise_failures(run_all(grid, slurm), grid)
    return [Run(cell.folder) for cell in grid.runs]


def report(runs: Run | str | Path | Iterable[Run | str | Path], out: str | Path) -> Path:
    """Write a page, figures and tables to the folder `out`, and return the page's path.

    Each of `runs` is a run, its folder, or the folder of a sweep.
    """
    show_logs()
    folders = []
    for one in [runs] if isinstance(runs, Run | str | Path) else runs:
        path = one.path if isinstance(one, Run) else user_path(one)
        inner = [] if (path / CONFIG).exists() else sorted(path.glob(f"*/{CONFIG}"))
        folders += [config.parent for config in inner] or [path]
    if not folders:
        raise InputError("a report needs at least one run.")
    for folder in folders:
        read_config(folder)

    from evo_jax.commands.reporting import write_report
    from evo_jax.storage.stored import StoredRun

    distinct = {folder.resolve(): folder for folder in folders}.values()
    return write_report(list(map(StoredRun, distinct)), user_folder("out", out))


def verify(*, out: str | Path | None = None, resume: bool = False, **settings: Any) -> "Verdict":
    """Judge any controller against a violation target. Keywords are the flags of `evo-jax verify`.

    `env` also takes your own environment or a function that makes one. `controller` and `against`
    also take a function, a class, an object, a Stable-Baselines3 model or a `Run`. With `out`, the
    evidence is written there.
    """
    show_logs()
    check_platform()
    request = requests.request(settings, out, resume)

    from evo_jax.commands import verification

    return verification.verify(request)


def tune(*, out: str | Path | None = None, resume: bool = False, **settings: Any) -> "Verdict":
    """Turn a controller's knobs for the most return within a violation target, and judge it.

    Keywords are the flags of `evo-jax tune`, and `knobs` also takes {name: (low, high)}. The
    verdict has the chosen `knobs`. `verify` and `train` take it, or its `path`, as a controller.
    """
    show_logs()
    check_platform()
    request = requests.request(settings, out, resume, "tune")

    from evo_jax.commands.tuning import session

    return session.tune(request)


def replay(
    path: str | Path,
    out: str | Path | None = None,
    *,
    episode: int | None = None,
    worst: int | None = None,
    seed: int | None = None,
    env: Any = None,
    controller: Any = None,
    worker_timeout: float | None = None,
) -> "pd.DataFrame":
    """The steps of a verdict's `episode`, or of its `worst` ones, by default the very worst.

    `path` is a folder of `verify`, or a run, where `seed` picks the policy. `env` and `controller`
    are needed only if they were Python objects. With `out`, the table is written there as CSV, with
    a plot beside it. An episode that comes out differently gives a warning.
    """
    show_logs()
    if episode is not None and worst is not None:
        raise InputError("give --episode or --worst, and not both.")
    episode = None if episode is None else parse_value("episode", episode, Whole(0))
    worst = parse_value("worst", 1 if worst is None else worst, Whole(1, 100))
    folder, table = user_path(path).absolute(), out and user_path(out).absolute()
    is_run = (folder / CONFIG).exists()
    if not is_run:
        requests.read_request(folder)
        if seed is not None:
            raise InputError("--seed picks a run's policy, and this verdict has only one. Drop it.")

    from evo_jax.commands import replaying
    from evo_jax.commands.filming.steps import checked_figures, write_steps

    if table:
        checked_figures(table)
    if is_run:
        run = load(folder, env=env, controller=controller)
        job = run._job_with(worker_timeout=worker_timeout)
        found = replaying.replay_run(
            run._stored, job, run._own_env, _seed(seed), episode, worst, bool(table)
        )
    else:
        given = {
            "env": env,
            "controller": controller,
            "worker_timeout": worker_timeout,
        }
        found = replaying.replay_verified(folder, given, episode, worst, bool(table))
    return write_steps(*found, table or None)


def _with_env_named(settings: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """The settings of a training, and any environment that was among them as an object."""
    show_logs()
    check_platform()
    note_given(settings.values())
    if isinstance(env := settings.get("env"), str | None):
        return settings, None
    return settings | {"env": object_name(env)}, env


def train_quietly(
    out: str | Path | None, resume: bool, settings: dict[str, Any], callback: Any = None
) -> Run:
    """`train`, for a caller that prints the results itself."""
    began, (settings, own_env) = time.monotonic(), _with_env_named(settings)
    planned = plan(settings, out, resume)
    if settings.get("violation_target") is not None:
        check_countable(planned.job.violation_target)

    from evo_jax.commands.training import session

    folder = session.train(planned, own_env, began, callback)
    return _with_overview(Run(folder, own_env))


def calibrate_quietly(run: Run, violation_target: Any, out: str | Path | None, **given: Any) -> Run:
    """`Run.calibrate`, for a caller that prints the verdict itself."""
    if violation_target is None:
        raise InputError("calibrate needs --violation_target, such as --violation_target=1%")
    job = run._job_with(violation_target=violation_target, **given)
    if new := (job.bounds or {}).keys() - (run._stored.job.bounds or {}).keys():
        raise InputError(
            f"this run did not learn to keep a bound on {min(new)}. Judge it with `eval --bounds`, "
            "or train with that bound and --init_from."
        )
    job = job.with_origin(generation=job.origin.generation + 1, calibrated_from=str(run.path))
    folder = asked_folder(out) or default_folder(job, Path.cwd())

    from evo_jax.commands.calibration import calibrate

    calibrate(run._stored, job, run._own_env, folder)
    return _with_overview(Run(folder, run._own_env))


def _with_overview(run: Run) -> Run:
    from evo_jax.reports.drawing import save

    with input_errors_as_run_errors():
        save(run.plot(), run.path / "overview.png")
    return run

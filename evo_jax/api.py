"""The Python interface. Heavy libraries are imported by the calls that need them."""

import dataclasses
import functools
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evo_jax.config.job import checked, parse, parse_value
from evo_jax.config.values import Whole
from evo_jax.errors import InputError
from evo_jax.files import read_json
from evo_jax.logs import log, show_logs
from evo_jax.machine import check_platform
from evo_jax.report.text import describe_summary
from evo_jax.runs.folder import CONFIG, SUMMARY, read_config
from evo_jax.runs.plans import plan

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

    def evaluate(
        self,
        episodes: int = DEFAULT_EPISODES,
        *,
        seed: int | None = None,
        backend: str | None = None,
        deterministic: bool = False,
        bridge_python: str | None = None,
    ) -> dict[str, Any]:
        """What `evo-jax eval --json` prints: `episodes` fresh episodes of each seed, or of one."""
        episodes = parse_value("episodes", episodes, Whole(1, 10**7))
        changes = parse({"backend": backend, "bridge_python": bridge_python})
        job = checked(dataclasses.replace(read_config(self.path).job, **changes))

        from evo_jax.policies.evaluation import evaluate, reopened

        with reopened(self._stored, job, self._env, episodes) as source:
            return evaluate(self._stored, source, episodes, deterministic, _seed(seed))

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
        """A film of fresh episodes, or of the `worst` among them, which shows itself in a notebook.

        It is also written to `out`, a .gif or .mp4, if that is given.
        """
        worst = None if worst is None else parse_value("worst", worst, Whole(1, 100))
        usual = DEFAULT_EPISODES if worst else 1
        episodes = parse_value("episodes", usual if episodes is None else episodes, Whole(1, 10**6))
        if not 0 < (worst or episodes) <= min(episodes, 100):
            raise InputError("a film holds up to 100 episodes, and --worst at most --episodes.")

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

    from evo_jax.driver import sitting

    sitting.train(planned, own_env, began)
    run = Run(planned.folder, own_env)

    from evo_jax.report.figures import save

    save(run.plot(), run.path / "overview.png")
    return run

"""One function for each command. Its parameters are the command's arguments and flags."""

import contextlib
import json
import shlex
import sys
from pathlib import Path
from typing import Any

from evo_jax import api
from evo_jax.algorithms.registry import ALGORITHMS
from evo_jax.errors import input_errors_as_run_errors
from evo_jax.files import user_folder, user_path
from evo_jax.logs import log
from evo_jax.reports.text import describe_summary
from evo_jax.tasks.catalog import BACKENDS, BRIDGE, FAST_TASKS, LEVELLED, ROBOTS
from evo_jax.verdicts import text

NOT_MET = 3  # The exit status of `verify --require_met`.


def only_results() -> contextlib.AbstractContextManager:
    """Return a context that sends prints to standard error, to keep them out of the results."""
    return contextlib.redirect_stdout(sys.stderr)


def _loaded(run: str, given: dict[str, Any]) -> api.Run:
    """The run in the folder `run`. The flags that name its code again are taken out of `given`."""
    return api.load(
        run, **{name: given.pop(name, None) for name in ("env", "controller", "network")}
    )


def train(out: str | None = None, resume: bool = False, **settings: Any) -> None:
    """Train or resume a run in the folder `out`, then print its summary and the next commands."""
    with only_results():
        run = api.train_quietly(out, resume, settings)
    print(describe_summary(run.summary))
    shown = run.path.relative_to(Path.cwd()) if run.path.is_relative_to(Path.cwd()) else run.path
    folder = shlex.quote(str(shown))
    print(f"Wrote {folder}, with metrics.csv, overview.png and checkpoints. Next:")
    print(f"  evo-jax eval {folder}\n  evo-jax report {folder} --out={folder}/report")


def evaluate(run: str, **given: Any) -> None:
    """Evaluate the run in the folder `run` on new episodes, and print text or JSON."""
    as_json = given.pop("json", False)
    with only_results():
        result = _loaded(run, given).evaluate(**given)
    print(json.dumps(result) if as_json else text.describe_evaluation(result))


def calibrate(run: str, out: str, violation_target: Any = None, **given: Any) -> None:
    """Calibrate `run` for `violation_target`, save it in `out`, and print its verdict."""
    with only_results():
        new = api.calibrate_quietly(_loaded(run, given), violation_target, out, **given)
    print(text.describe_verdict(new.summary["verdict"]))
    print(f"Wrote {shlex.quote(out)}, which eval, export and report take as any run.")


def verify(out: str | None = None, resume: bool = False, **given: Any) -> int:
    """Judge a controller, print the verdict, and return the exit status."""
    as_json, require_met = given.pop("json", False), given.pop("require_met", False)
    with only_results():
        verdict = api.verify(out=out, resume=resume, **given)
    print(json.dumps(dict(verdict)) if as_json else verdict)
    if out:
        folder = shlex.quote(out)
        log.info("Wrote %s, with index.html, verdict.json and episodes.csv. Next:", folder)
        log.info("  evo-jax replay %s --out=%s/worst.csv", folder, folder)
    return NOT_MET if require_met and verdict.outcome != "met" else 0


def tune(out: str | None = None, resume: bool = False, **given: Any) -> int:
    """Tune a controller's knobs, print the verdict, and return the exit status."""
    as_json, require_met = given.pop("json", False), given.pop("require_met", False)
    with only_results():
        verdict = api.tune(out=out, resume=resume, **given)
    print(json.dumps(dict(verdict)) if as_json else verdict)
    folder = shlex.quote(out or str(verdict.path))
    log.info("Wrote %s, with tuned.json, index.html, search.png and verdict.json.", folder)
    log.info("`verify` and `train` take it as --controller=%s.", folder)
    return NOT_MET if require_met and verdict.outcome != "met" else 0


def replay(path: str, out: str, **given: Any) -> None:
    """Write the steps of a verdict's episodes to the file `out`, and say how each came out."""
    with only_results():
        steps = api.replay(path, out, **given)
    for episode, rows in steps.groupby("episode", sort=False):
        differs = episode in steps.attrs["differences"]
        print(
            f"Episode {episode}: {len(rows)} steps, return {rows['reward'].sum():.6g}, cost "
            f"{rows['cost_so_far'].iloc[-1]:.6g}. "
            + (
                "It came out DIFFERENTLY than in the verdict."
                if differs
                else "That is as in the verdict."
            )
        )
    print(f"Wrote {out}, and {Path(out).with_suffix('.png')} beside it.")


def report(*paths: str | Path, out: str | Path) -> None:
    """Write a report to the folder `out`. Each of `paths` is a run or a folder of runs."""
    with only_results():
        page = api.report(paths, out)
    print(f"Wrote {page}")


def export(run: str, out: str, seed: Any = None, **given: Any) -> None:
    """Write the policy of one `seed` of `run`, by default its first, to the file `out`."""
    with only_results():
        (loaded := _loaded(run, given)).export(out, seed)
    print(f"Wrote seed {seed or loaded.config['seeds'][0]}'s policy to {out}")


def render(run: str, out: str, **given: Any) -> None:
    """Write a video of the policy of `run` to the file `out`, and print its episodes' costs."""
    with only_results():
        costs = _loaded(run, given).render(out, **given).costs
    print(f"Wrote {out}. Its episodes cost {', '.join(f'{cost:g}' for cost in costs)}.")


def sweep(
    file: str, out: str, report: str = "", dry_run: bool = False, slurm: bool = False
) -> None:
    """Train the unfinished runs of a sweep, and print the status of every run.

    Args:
        file: The sweep's definition.
        out: The folder that holds the sweep's runs.
        report: A folder for a report, which is written if all runs succeed. Default: no report.
        dry_run: Only print the statuses.
        slurm: Submit the runs to Slurm, instead of training them here one after another.
    """
    from evo_jax.commands.sweeps.execution import raise_failures, run_all
    from evo_jax.commands.sweeps.grid import read_sweep

    grid = read_sweep(user_path(file), user_folder("out", out))
    report_folder = user_folder("report", report) if report else None
    failures = {} if dry_run else run_all(grid, slurm)
    print(
        text.columns(
            [[run.name, "failed" if run.name in failures else run.status] for run in grid.runs]
        )
    )
    raise_failures(failures, grid)
    if dry_run:
        return
    if report_folder:
        with input_errors_as_run_errors():
            print(f"Wrote {api.report([run.folder for run in grid.runs], report_folder)}")
    else:
        folder = shlex.quote(out)
        log.info("Next: evo-jax report %s --out=%s/report", folder, folder)


def list_all() -> None:
    """Print the algorithms, the back ends and the tasks."""
    algorithms = [[name, str(ALGORITHMS[name].__doc__)] for name in ALGORITHMS]
    tasks = [[task, ", ".join(backends)] for task, backends in FAST_TASKS.items()]
    tables = (
        [["Algorithm", ""], *algorithms],
        [["Back end", ""], *map(list, BACKENDS.items())],
        [["Task", "Back ends; on a CPU, auto takes the first"], *tasks],
    )
    print(*map(text.columns, tables), sep="\n\n")
    print(
        f"\nOn {BRIDGE} alone: any other Safety<robot><scene>-v0, and the velocity tasks' -v0.\n"
        f"  robots: {', '.join(ROBOTS)}\n"
        f"  scenes: Run0, and levels 0 to 2 of {', '.join(LEVELLED)}\n"
        "Your own environment: --env=module:factory, or a Gymnasium id.\n"
        "Your own algorithm: --algo=module:name."
    )

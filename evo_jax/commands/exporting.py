"""Exports a run's policy together with its hash and its verdict."""

import json
from pathlib import Path
from typing import Any

from evo_jax.commands import unchanged
from evo_jax.commands.controllers import corrected_by
from evo_jax.controllers.traced import policy_sha256
from evo_jax.errors import InputError
from evo_jax.export.c_source import export_c
from evo_jax.export.onnx_graph import export
from evo_jax.files import shown_path
from evo_jax.logs import log
from evo_jax.storage.stored import StoredRun
from evo_jax.tasks.catalog import TASKS
from evo_jax.verdicts.claims import OUTCOME_WORDS

_OF_THE_RUN = (
    "target",
    "cost_limit",
    "bounds",
    "environment",
    "flaws",
    "warnings",
    "silent_costs",
    "command",
)
_OF_THE_SEED = (
    "seed",
    "outcome",
    "idle",
    "delivered",
    "episodes",
    "return",
    "violation_rate",
    "violation_upper_bound",
)


def _why_void(run: StoredRun) -> str | None:
    """Why the run's verdict no longer holds, if it does not."""
    if run.job.origin.assumed_limit:
        return "it is on a cost limit that nobody gave"
    if file := unchanged.changed_since_verdict(run.folder):
        return f"{file} has changed since"
    has_users_code = run.job.controller or run.job.env not in TASKS
    if (
        has_users_code
        and not run.job.env.startswith("<")
        and unchanged.replays_differently(run.folder)
    ):
        return "its episodes now come out differently"
    return None


def export_run(run: StoredRun, seed: int | None, path: Path) -> None:
    """Write one seed's policy to `path`, as C or ONNX, and warn of what may surprise its user."""
    job, policy = run.job, run.policy(seed)
    entry, verdict, carried = run.seed_verdict(seed), run.summary.get("verdict"), None
    if job.controller and path.resolve() == Path(job.controller):
        raise InputError(f"{path} is the controller that this run corrects. Choose another --out.")
    if job.controller and not job.controller.startswith("<"):
        corrected_by(job, None, run.folder)  # It refuses a controller that has changed.
    if entry and (reason := _why_void(run)):
        log.warning("The run's verdict is left out of the file, because %s.", reason)
    elif entry and verdict:
        carried = {name: entry[name] for name in _OF_THE_SEED if name in entry}
        carried |= {name: verdict[name] for name in _OF_THE_RUN if name in verdict}
        # An earlier release named the run by its absolute path.
        carried |= (
            {"command": verdict["command"].replace(str(run.folder), shown_path(run.folder))}
            if verdict["command"]
            else {}
        )
    metadata: dict[str, Any] = {"sha256": policy_sha256(policy), "verdict": carried}
    if job.controller:
        metadata["corrects"] = (job.origin.controller_identity or {}) | {
            "name": Path(job.controller).name
        }
        metadata["corrects"].setdefault("arguments", job.controller_kwargs or {})
    if path.suffix.lower() == ".c":
        export_c(policy, path, metadata)
    else:
        export(policy, path, {name: json.dumps(value) for name, value in metadata.items()})
    if policy.passive:
        log.warning("The run delivered its controller, so this file passes that action on.")
    elif job.controller:
        log.info("It takes the controller's action as an input. `verify --corrects` supplies that.")
    if not carried:
        log.warning(
            "This policy has no verdict. Get one with `evo-jax verify --controller=%s`.", path
        )
    elif entry["outcome"] != "met":
        word = OUTCOME_WORDS[entry["outcome"]].upper()
        log.warning("This policy's verdict is %s, and not met. Do not take it to be safe.", word)
    if policy.spec.observation_offset:
        log.warning(
            "Its input `obs` is float64, since float32 would lose the observations' digits."
        )

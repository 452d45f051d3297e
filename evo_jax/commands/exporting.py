"""Exports a run's policy together with its hash and its verdict."""

import json
from pathlib import Path

from evo_jax.controllers.traced import policy_sha256
from evo_jax.errors import InputError
from evo_jax.export.c_source import export_c
from evo_jax.export.onnx_graph import export
from evo_jax.logs import log
from evo_jax.runs.stored import StoredRun
from evo_jax.verdicts.claims import OUTCOME_WORDS

_OF_THE_RUN = (
    "target",
    "cost_limit",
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


def export_run(run: StoredRun, seed: int | None, path: Path) -> None:
    """Write one seed's policy to `path`, as C or ONNX, and warn of what may surprise its user."""
    policy, entry, verdict = run.policy(seed), run.seed_verdict(seed), run.summary.get("verdict")
    if run.job.controller and path.resolve() == Path(run.job.controller):
        raise InputError(f"{path} is the controller that this run corrects. Choose another --out.")
    carried = None
    if entry and verdict:
        carried = {name: entry[name] for name in _OF_THE_SEED if name in entry}
        carried |= {name: verdict[name] for name in _OF_THE_RUN if name in verdict}
    metadata = {"sha256": policy_sha256(policy), "verdict": carried}
    if run.job.controller:
        metadata["corrects"] = {
            "name": Path(run.job.controller).name,
            "arguments": run.job.controller_kwargs or {},
            "sha256": run.job.origin.controller_sha256,
        }
    if path.suffix.lower() == ".c":
        export_c(policy, path, metadata)
    else:
        export(policy, path, {name: json.dumps(value) for name, value in metadata.items()})
    if policy.passive:
        log.warning("The run delivered its controller, so this file passes that action on.")
    elif run.job.controller:
        log.info("It takes the controller's action as an input. `verify --corrects` supplies that.")
    if not carried:
        log.warning(
            "This policy has no verdict. Get one with `evo-jax verify --controller=%s`.", path
        )
    elif entry["outcome"] != "met":
        word = OUTCOME_WORDS[entry["outcome"]].upper()
        log.warning("This policy's verdict is %s, and not met. Do not take it to be safe.", word)
    if path.suffix.lower() not in (".onnx", ".c"):
        log.warning("%s is an ONNX file, although its name does not end in .onnx.", path)
    if policy.spec.observation_offset:
        log.warning(
            "Its input `obs` is float64, since float32 would lose the observations' digits."
        )

"""Plays a verdict's own episodes again, step by step."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from evo_jax.commands import requests, verification
from evo_jax.commands.controllers import load_controller
from evo_jax.commands.listing import EPISODES, read_listing
from evo_jax.commands.stages import reopened
from evo_jax.commands.unchanged import changed_since_verdict
from evo_jax.controllers.loading import python_candidate
from evo_jax.controllers.traced import as_candidate
from evo_jax.envs.controller import Candidate
from evo_jax.episodes.arena import LASTING, NEW, OWN, Arena
from evo_jax.episodes.loop import Camera
from evo_jax.episodes.recording import Recording
from evo_jax.errors import InputError
from evo_jax.files import read_json
from evo_jax.jobs.job import Job
from evo_jax.logs import log
from evo_jax.reports.trace import Beside
from evo_jax.settings.objects import stand_in
from evo_jax.storage.folder import CONFIG, VERDICT
from evo_jax.storage.stored import StoredRun
from evo_jax.training.devices import use_every_core

_ROUNDING = 1e-4


class Replay(NamedTuple):
    """An episode of a verdict, played again."""

    episode: int
    acting: str
    recording: Recording
    difference: str | None  # How it came out otherwise than in the verdict, if it did.
    beside: Beside | None = None


@dataclasses.dataclass(frozen=True)
class Kept:
    """A verdict as it was stored: its JSON, and the file that lists its episodes."""

    verdict: dict[str, Any]
    listing: Path

    @classmethod
    def of_run(cls, run: StoredRun) -> "Kept | None":
        """The run's own verdict, if it has one that lists its episodes."""
        verdict, listing = run.summary.get("verdict") or {}, run.folder / VERDICT / EPISODES
        return cls(verdict, listing) if verdict.get("test") and listing.exists() else None

    def rows(self, seed: int, episode: int | None, worst: int) -> pd.DataFrame:
        """One seed's `episode`, or else its `worst` ones, each in its costlier way of acting."""
        table = read_listing(self.listing)
        table = table[table["seed"] == seed].drop_duplicates("id")
        if table.empty:
            raise InputError(
                f"{self.listing} lists no episode of seed {seed}. Restore it from a copy."
            )
        if episode is None:
            return table[:worst]
        if episode not in table["id"].to_numpy():
            raise InputError(
                f"the verdict has no episode {episode}. Its ids are 0 to {table['id'].max()}."
            )
        return table[table["id"] == episode]

    def replays(
        self,
        arena: Arena,
        candidate: Candidate,
        rows: pd.DataFrame,
        camera: Camera | None = None,
        against: Candidate | None = None,
    ) -> Iterator[Replay]:
        """Play `rows` again, as they were played for the verdict, and with any `against` too."""
        for row in rows.to_dict("records"):
            sampling, mean = (
                next(one for one in way["seeds"] if one["seed"] == row["seed"])
                for way in (self.verdict, self.verdict["mean_action"])
            )
            noisy = row["acting"] == "sampling" and candidate.sampling
            way = sampling if noisy else mean
            on = OWN if way.get("copies") == OWN else NEW if way["on_new_copies"] else LASTING
            controller = noisy or candidate.mean_action
            recording = arena.record(
                controller, sampling["stream"], row["id"], on, camera, row["return"]
            )
            if difference := _difference(row, recording):
                log.warning("Episode %d %s", row["id"], difference)
            beside = against and Beside(
                against.name, arena.record(against.mean_action, sampling["stream"], row["id"], on)
            )
            yield Replay(row["id"], row["acting"], recording, difference, beside)


def _difference(row: dict[Any, Any], recording: Recording) -> str | None:
    again = recording.episode
    assert again is not None
    now = {"return": again.returns[0], "cost": again.costs[0], "length": again.lengths[0]}
    changes = [
        f"a {name} of {value:g} for the verdict's {row[name]:g}"
        for name, value in now.items()
        if not math.isclose(value, row[name], rel_tol=_ROUNDING, abs_tol=1e-9)
    ]
    if not changes:
        return None
    return (
        f"came out differently: it has {', and '.join(changes)}. The environment or the controller "
        "has changed, does not follow its seed, or rounds differently on this machine."
    )


def replay_run(
    run: StoredRun,
    job: Job,
    own_env: Any,
    seed: int | None,
    episode: int | None,
    worst: int,
    to_draw: bool = False,
) -> tuple[list[Replay], float]:
    """Episodes of a run's verdict, and its limit. `to_draw` adds any corrected controller."""
    if (kept := Kept.of_run(run)) is None:
        raise InputError(
            f"{run.folder} has no verdict that lists its episodes. Make one with `evo-jax verify "
            f"--controller={run.folder} --violation_target=P --out=DIR`, and replay that."
        )
    use_every_core()
    policy = run.policy(seed)
    rows = kept.rows(job.seeds[0] if seed is None else seed, episode, worst)
    with reopened(run, job, own_env) as arena:
        candidate = as_candidate(policy, "", arena.source)
        against = arena.source.controller if to_draw else None
        return list(kept.replays(arena, candidate, rows, against=against)), arena.source.limit


def _second(request: requests.Request, arena: Arena, judged: Candidate) -> Candidate | None:
    """The controller that a verdict of `verify` or `tune` compared with, if it can be found."""
    try:
        if "against" in request.settings:
            return verification.candidate_for(request, "against", arena)[1]
        if "knobs" in request.settings and request.folder:
            original = read_json(request.folder / requests.TUNED).get("original", {})
            given = judged.python.given, original.get("controller_kwargs", {})
            found = python_candidate(*given, arena.source, request.test.worker_timeout)
            return found._replace(name="the controller as it was")
    except InputError as error:
        log.warning("The second controller is not drawn: %s", error)
    return None


def replay_verified(
    folder: Path, given: dict[str, Any], episode: int | None, worst: int, to_draw: bool = False
) -> tuple[list[Replay], float]:
    """Episodes of the verdict in `folder`, and its limit. `to_draw` adds any second controller."""
    command = requests.command_of(requests.read_request(folder))
    request = requests.request(given, folder, True, command)
    if not (folder / requests.VERDICT_FILE).exists():
        raise InputError(f"{folder} has no verdict yet. Finish it with `{command} --resume`.")
    kept = Kept(read_json(folder / requests.VERDICT_FILE), folder / EPISODES)
    try:
        (judged,), (by_mean,) = kept.verdict["seeds"], kept.verdict["mean_action"]["seeds"]
        kinds = {"seed": int, "stream": int, "on_new_copies": bool}
        if not all(isinstance((judged | by_mean)[name], kind) for name, kind in kinds.items()):
            raise ValueError("an entry is of the wrong type")
        if by_mean["seed"] != judged["seed"] or not 0 <= judged["stream"] < 2**64:
            raise ValueError("its seeds do not fit")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / requests.VERDICT_FILE} is damaged: {error!r}") from None
    rows = kept.rows(judged["seed"], episode, worst)
    with verification.arena_for(request) as arena:
        if command == "tune":
            if "controller" in request.objects:
                name = read_json(folder / requests.TUNED).get("controller")
                stand_in("controller", name, request.given("controller"))
            candidate = load_controller(str(folder), {}, arena.source, request.test.worker_timeout)
        else:
            candidate = verification.candidate_for(request, "controller", arena)[1]
        if file := changed_since_verdict(folder):
            log.warning("%s has changed since the verdict.", file)
        against = _second(request, arena, candidate) if to_draw else None
        return list(kept.replays(arena, candidate, rows, against=against)), arena.source.limit


def replay_folder(folder: Path, worst: int) -> list[Replay]:
    """The `worst` episodes of any folder's verdict, with all as the folder names it."""
    if not (folder / CONFIG).exists():
        return replay_verified(folder, {}, None, worst)[0]
    run = StoredRun(folder)
    return replay_run(run, run.job, None, None, None, worst)[0]

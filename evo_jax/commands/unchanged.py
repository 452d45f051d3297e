"""Checks that the code which a folder rests on is still what it was.

A changed file of the user's is refused. Where files cannot tell, because a package has another
version or an earlier release stored no files, some of the folder's episodes are played again.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from evo_jax.controllers.identity import changed_file, doubts, merged
from evo_jax.episodes.journal import Journal
from evo_jax.errors import InputError, RunError
from evo_jax.files import read_json
from evo_jax.logs import log
from evo_jax.storage.folder import CONFIG, SUMMARY, read_summary
from evo_jax.storage.migrations import current_verdict

_REPLAYS = 3
_being_replayed: set[Path] = set()  # A replay loads the folder's controller, which comes back here.


def stored_verdict(folder: Path) -> dict[str, Any]:
    """The verdict of a run, or of a folder of `verify` or `tune`. It is empty if there is none."""
    is_run = (folder / CONFIG).exists()
    if not (path := folder / (SUMMARY if is_run else "verdict.json")).exists():
        return {}
    return (read_summary(folder)["verdict"] or {}) if is_run else current_verdict(read_json(path))


def changed_since_verdict(folder: Path) -> str | None:
    """A file of the environment's or the controller's that is here, and is not as it was judged."""
    verdict = stored_verdict(folder)
    both = merged(*(verdict.get(name) or {} for name in ("environment", "controller")))
    return changed_file(both, folder)


def replays_differently(folder: Path) -> bool:
    """Whether the costliest episodes of a folder's verdict now come out otherwise.

    They must do so in the same way twice, since a simulator may also draw without its seed.
    """
    from evo_jax.commands.replaying import replay_folder

    if folder in _being_replayed or not stored_verdict(folder).get("test"):
        return False
    _being_replayed.add(folder)
    try:
        first = [one.difference for one in replay_folder(folder, _REPLAYS)]
        return any(first) and first == [one.difference for one in replay_folder(folder, _REPLAYS)]
    except RunError:
        return True
    except InputError as error:
        log.warning("The episodes of %s cannot be replayed to check it: %s", folder, error)
        return False
    finally:
        _being_replayed.discard(folder)


def report_doubts(identity: Mapping[str, Any], folder: Path) -> bool:
    """Say which packages and files are not as `folder` has stored them, and whether any is."""
    if changes := doubts(identity, folder):
        log.warning("Since %s was written, %s. Replays will check it.", folder, ", ".join(changes))
    return bool(changes)


def check_controller(
    stored: Mapping[str, Any] | None, folder: Path, module_files: list[Path], refusal: str
) -> None:
    """Raise the `refusal`, with the cause for {cause}, if a folder's controller has changed.

    `stored` is its identity, which an earlier release's folder lacks. It is defined in the
    `module_files`.
    """
    judged = stored_verdict(folder)
    cause = changed_file(stored or {}, folder) or changed_file(
        judged.get("controller") or {}, folder
    )
    in_doubt = not cause and (stored is None or report_doubts(stored, folder))
    # Episodes on a simulator that has been edited since say nothing of the controller.
    in_doubt = in_doubt and not _only_simulator_edited(judged, folder, module_files)
    if in_doubt and replays_differently(folder):
        cause = "its episodes come out differently"
    if cause:
        raise InputError(refusal.replace("{cause}", cause))


def _only_simulator_edited(verdict: Mapping[str, Any], folder: Path, others: list[Path]) -> bool:
    """Whether a file of the verdict's environment has changed, and is none of the `others`."""
    file = changed_file(verdict.get("environment") or {}, folder)
    return bool(file) and Path(str(file)).name not in [path.name for path in others]


def continue_journal(journal: Journal, identities: dict[str, Any], folder: Path) -> str | None:
    """Add the files behind a `journal` to `identities`, or return one that has changed."""
    earlier = journal.identities()
    if file := changed_file(everything := merged(*earlier.values()), folder):
        return file
    report_doubts(everything, folder)
    for key, one in earlier.items():
        identities[key] = merged(identities.get(key, {}), {"files": one.get("files", {})})
    return None

"""Plays a second controller on a verdict's own episodes."""

from collections.abc import Sequence

from evo_jax.envs.controller import Candidate
from evo_jax.episodes.arena import OWN
from evo_jax.episodes.table import Episodes
from evo_jax.errors import RunError
from evo_jax.progress import counter
from evo_jax.verdicts.figures import Json, figures_of
from evo_jax.verdicts.sampling import Entry, Evidence, Sampler, journal_name
from evo_jax.verdicts.statistics import half_width


def _same_episodes(sampler: Sampler, evidence: Evidence, other: Candidate) -> Episodes:
    sample, entry = evidence.mean_action, Entry(evidence.entry.seed, other, evidence.entry.stream)
    if other.mean_action is evidence.entry.candidate.mean_action:
        return sample.episodes
    ids, arena = range(len(sample.episodes)), sampler.arena
    arena.inspect(other)
    on = OWN if arena.modules_differ(other.mean_action) and arena.source.remakes else sample.on
    # Two Python controllers have one name in the journal, unless their arguments tell them apart.
    judged = evidence.entry.candidate
    way = "against" if other.arguments == judged.arguments else "mean_action"
    kept = sampler.journal, (name := journal_name(entry, way))
    if sampler.is_stale(other.mean_action, entry.stream, name):
        sampler.journal.drop(name)
    try:
        with counter(f"Playing {other.name}", len(ids), "episodes") as bar:
            return arena.play(other.mean_action, entry.stream, ids, bar, on=on, kept=kept)
    except RunError as error:
        raise RunError(f"with {other.name} as the controller, {error}") from error


def compare(sampler: Sampler, evidence: Sequence[Evidence], other: Candidate) -> Json:
    """The figures of `other` on the ids of `evidence`, and how much more the judged one earns.

    Both act without noise. Each episode is compared with itself, which takes the luck of the draw
    out of the difference. With several seeds, `seeds` has the figures of each.
    """

    def figures(ours: Episodes, theirs: Episodes) -> Json:
        gains = ours.returns - theirs.returns
        gain, width = float(gains.mean()), half_width(gains, sampler.plan.width)
        own = figures_of(theirs, sampler.arena.rules, sampler.limit, sampler.plan.bound)
        return own.to_json() | {
            "return_difference": gain,
            "return_difference_interval": None if width is None else [gain - width, gain + width],
        }

    pairs = [(one.mean_action.episodes, _same_episodes(sampler, one, other)) for one in evidence]
    found = figures(*map(Episodes.joined, zip(*pairs, strict=True)))
    found["controller"] = {
        "name": other.name,
        "sha256": other.sha256 or None,
    } | sampler.arena.identity_of(other)
    if len(pairs) > 1:
        seeds = (one.entry.seed for one in evidence)
        found["seeds"] = [
            {"seed": s} | figures(*pair) for s, pair in zip(seeds, pairs, strict=True)
        ]
    return found

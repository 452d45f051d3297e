"""Whole algorithms, through the public interface."""

import json
from dataclasses import replace

import jax
import numpy as np
import onnxruntime
import pytest
from toys import TINY

import evo_jax
from evo_jax.algorithms.registry import ALGORITHMS, TARGET_LEARNERS
from evo_jax.envs.source import Source

pytestmark = pytest.mark.slow

# Small enough steps, for a problem with 20-step episodes.
NATURAL = {"max_kl": 0.003, "gamma": 0.9, "fisher_stride": 1}
TUNING = {
    "evo": NATURAL,
    "cpo": NATURAL,
    "ppo_lag": {"actor_lr": 1e-3},
    **dict.fromkeys(("pid_lag", "p3o", "ppo"), {"actor_lr": 3e-3}),
    "focops": {"actor_lr": 3e-3, "max_multiplier": 20},
    "cup": {"actor_lr": 3e-3, "gamma": 0.95, "max_multiplier": 20},
    "crpo": NATURAL | {"tolerance": 0},
    "sac_lag": {
        "steps_per_update": 8,
        "minibatch_size": 64,
        "buffer_size": 4000,
        "gamma": 0.5,
        "multiplier_lr": 0.018,
    },
    "saute": {"actor_lr": 3e-3},
    "simmer": {"actor_lr": 3e-3},
    "wcsac": {
        "steps_per_update": 8,
        "minibatch_size": 64,
        "buffer_size": 4000,
        "gamma": 0.5,
        "multiplier_lr": 0.035,
    },
}


def train(algo, out, **changes):
    settings = {"algo": algo, "env": "toys:Throttle", "total_steps": 2e5, "seeds": (3, 4)}
    return evo_jax.train(out=out, **(TINY | settings | TUNING.get(algo, {}) | changes))


@pytest.fixture(scope="module", params=[name for name in ALGORITHMS if name not in TARGET_LEARNERS])
def run(request, tmp_path_factory):
    return train(request.param, tmp_path_factory.mktemp(request.param))


def test_each_algorithm_ends_near_the_constrained_optimum(run):
    """The optimum returns 8.75 at a cost of 5. Resting returns 0; full throttle costs 20.

    Sauté and Simmer keep every episode under the limit, and not only the mean. PPO-Lagrangian's
    multiplier still swings at the end. So those three may give up a fifth, and the others a tenth.
    """
    share = 0.8 if run.config["algo"] in ("saute", "simmer", "ppo_lag") else 0.9
    for seed in run.summary["seeds"]:
        if run.config["algo"] == "ppo":
            assert seed["return"] > 19
        else:
            assert seed["return"] > share * 8.75 and seed["cost"] < 1.1 * 5


def test_evaluation_agrees_with_the_end_of_training(run):
    result = run.evaluate(episodes=100)
    assert result["return"] == pytest.approx(run.metrics["return"][-2:].mean(), rel=0.1)


def test_export_acts_as_training_did_over_a_whole_episode(run, cli, tmp_path):
    path, rng = tmp_path / "new" / "policy.onnx", np.random.default_rng(0)
    assert cli("export", run.path, "--seed=4", f"--out={path}")[0] == 0
    session, actor = onnxruntime.InferenceSession(path), run.policy(seed=4)
    trained = jax.tree.map(jax.numpy.asarray, run._stored.policy(4))
    budget, extra = trained.first_carry((3,)), {}
    if actor.tracks_budget:
        extra = {"last_cost": np.zeros(3, "f4"), "memory": np.zeros((3, 1), "f4")}
    for _ in range(20):
        inputs = {"obs": rng.normal(0.5, 1, (3, 2)), "noise": rng.normal(size=(3, 1))}
        inputs = {name: value.astype("f4") for name, value in inputs.items()} | extra
        expected = trained.to_task(
            trained.distribution(inputs["obs"], budget).sample(inputs["noise"])
        )
        outputs, called = session.run(None, inputs), actor(**inputs)
        np.testing.assert_allclose(outputs[0], expected, atol=1e-4)
        np.testing.assert_allclose(called[0] if extra else called, expected, atol=1e-4)
        cost = rng.random(3).astype("f4") * np.float32([0, 0.5, 2])
        budget, extra = (
            trained.next_carry(budget, cost),
            extra and {"last_cost": cost, "memory": outputs[1]},
        )


def test_a_limit_of_zero_stays_finite_and_compiles_nothing_new(run, tmp_path, caplog, monkeypatch):
    """A limit of 0 also clips negative costs, which would compile again. Throttle has none."""
    rules = Source.rules.fget
    monkeypatch.setattr(Source, "rules", property(lambda one: replace(rules(one), floors=())))
    with jax.log_compiles():
        strict = train(run.config["algo"], tmp_path, cost_limit=0, total_steps=4e4, seeds=(0, 1))
    assert "run_epoch" not in caplog.text and "init_state" not in caplog.text
    assert (
        np.isfinite(strict.metrics).all(axis=None) and not strict.metrics["skipped_updates"].any()
    )


def test_each_algorithm_resumes(run, cli):
    assert cli("--resume", "--total_steps=200400", f"--out={run.path}")[0] == 0
    status, output, _ = cli("eval", run.path, "--episodes=100", "--json")
    assert status == 0 and json.loads(output)["episodes"] == 200
    assert len(evo_jax.load(run.path).metrics) == 2 * 501


def test_trained_evo_violates_far_less_than_cpo(tmp_path):
    """A gust makes each episode's cost vary, so a mean at the limit is often over it."""
    evo, cpo = (
        train(algo, tmp_path / algo, env="toys:Gusty").evaluate(episodes=2000)["seeds"]
        for algo in ("evo", "cpo")
    )
    for ours, theirs in zip(evo, cpo, strict=True):
        assert ours["violation_rate"] < 0.25 < 0.3 < theirs["violation_rate"]
        assert ours["return"] > 0.6 * theirs["return"]

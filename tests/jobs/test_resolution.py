"""From what a user gives to a job."""

import dataclasses

import pytest

from evo_jax.algorithms.registry import ALGORITHMS, TARGET_LEARNERS
from evo_jax.cli.flagfiles import expand
from evo_jax.jobs.presets import PRESETS
from evo_jax.jobs.resolution import parse, resolve


def test_values_take_their_usual_spellings():
    assert resolve({"total_steps": "1e7"}) == resolve({"total_steps": "10_000_000"})
    typed = {"algo": "EVO", "env": "safetycargoal1-v0", "seeds": "0-2,7", "total_steps": "1.5M"}
    spelt = {"env": "SafetyCarGoal1-v0", "seeds": (0, 1, 2, 7), "total_steps": 1_500_000}
    spelt |= {"algo": "evo"}
    assert resolve(typed | {"violation_target": "0.7%"}) == resolve(
        spelt | {"violation_target": 0.007}
    )
    names = ["PPOLag", "CPPOPID", "OnCRPO", "PPOSaute", "PPOSimmerPID", "TRPOLag", "SAC-Lag"]
    ours = ["ppo_lag", "pid_lag", "crpo", "saute", "simmer", "trpo_lag", "sac_lag"]
    assert [resolve({"algo": name}).algo for name in names] == ours
    assert expand(["--Total-Steps=A-b", "--no-symmetry", "a-B"]) == [
        "--total_steps=A-b",
        "--nosymmetry",
        "a-B",
    ]
    assert resolve({"seeds": "3"}).seeds == (3,)
    assert resolve({"seeds": range(3)}).seeds == resolve({"seeds": "0, 1,2"}).seeds == (0, 1, 2)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("algo", ALGORITHMS)
def test_defaults_and_presets_are_in_range_and_yield_to_flags(algo, preset):
    target = {"violation_target": 0.1} if algo in TARGET_LEARNERS else {}
    settings = resolve({"algo": algo, "preset": preset, "gamma": 0.5} | target).settings()
    assert parse(settings) == {name: value for name, value in settings.items() if value is not None}
    assert settings["gamma"] == 0.5


@pytest.mark.parametrize("algo", ["evo", "saute", "simmer", "cpo", "wcsac"])
def test_the_papers_preset_has_the_values_of_the_papers_table(algo):
    table = {"hidden_sizes": (64, 64), "activation": "tanh", "gamma": 0.99}
    table |= {"critic_lr": 1e-3, "minibatch_size": 128}
    on_policy = {"gae_lambda": 0.95, "critic_l2": 1e-3}
    if algo in ("evo", "cpo"):
        table |= on_policy | {"max_kl": 0.01, "cg_damping": 0.1}
    elif algo == "wcsac":
        table |= {"actor_lr": 1e-3, "multiplier_init": 1e-3, "multiplier_lr": 0.035}
    else:
        table |= on_policy | {"actor_lr": 1e-3, "clip_ratio": 0.2}
    hyper = resolve({"algo": algo, "preset": "paper"}).hyper
    hyper = dataclasses.replace(hyper, **hyper.sized_for(10**7, 1000, "cpu"))
    assert {name: getattr(hyper, name) for name in table} == table


@pytest.mark.parametrize(
    ("given", "learner"),
    [
        ({}, "target_ppo"),
        ({"algo": "auto", "gamma": 0.9, "entropy_bonus": 0.1, "preset": "gpu"}, "target_ppo"),
        ({"algo": "evo"}, "evo"),
        ({"critic_passes": 3}, "evo"),
        ({"preset": "paper"}, "evo"),
        ({"buffer_size": 9000}, "target_sac"),
        ({"algo": "cpo"}, "cpo"),
    ],
)
def test_a_target_gets_a_learner_that_reads_its_flags(given, learner):
    job = resolve({"violation_target": 0.05} | given)
    assert (job.algo, job.violation_target) == (learner, 0.05)
    kept = {name: given[name] for name in given.keys() & job.hyper_names}
    assert kept.items() <= job.settings().items()


def test_each_algorithm_has_only_its_own_settings():
    focops, sac = (resolve({"algo": algo}).hyper for algo in ("focops", "sac_lag"))
    assert (focops.temperature, sac.temperature) == (1.5, 0.004)
    assert not hasattr(focops, "buffer_size") and not hasattr(sac, "gae_lambda")


@pytest.mark.parametrize(
    "limits", ["heat=30, fall=0", '{"fall": 0, "heat": 30}', {"heat": "30", "fall": 0}]
)
def test_named_limits_take_their_usual_spellings(limits):
    job = resolve({"env": "plant:make", "cost_limit": limits})
    assert list(job.limits.items()) == [("fall", 0), ("heat", 30)] and job.hyper.cost_limit == 1

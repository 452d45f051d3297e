"""A verdict checks that its episodes are a fair sample of the user's own."""

import itertools
import json
import random
import re
from types import SimpleNamespace

import gymnasium
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from faulty import JaxHeater, variant
from gymnasium import spaces, wrappers
from toys import TINY, contents, flags

import evo_jax
from evo_jax import InputError
from evo_jax.envs.user.loading import load
from evo_jax.policies import fairness
from evo_jax.policies.cautions import unlike_training
from evo_jax.report.text import describe_verdict
from evo_jax.training.sampling import Sample


class Valve(gymnasium.Env):
    """For 4 steps, observes a pressure and earns it. In a surge every step costs 1."""

    observation_space, action_space = spaces.Box(-9, 9, (1,), float), spaces.Box(-1, 1, (1,))
    steps = 4

    def draw(self):
        return self.np_random.uniform(), self.np_random.uniform() < 0.005

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.time, (self.pressure, self.surge) = 0, self.draw()
        return np.array([self.pressure]), {}

    def noise(self):
        return 0.0

    def cost(self):
        return float(self.surge)

    def step(self, action):
        self.time, self.pressure = self.time + 1, self.pressure + self.noise()
        timed_out, info = self.time >= self.steps, {"cost": self.cost()}
        return np.array([self.pressure]), self.pressure, False, timed_out, info


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = TINY | {"algo": "ppo", "cost_limit": 2, "total_steps": 400}
    return evo_jax.train(env=Valve, out=tmp_path_factory.mktemp("valve"), **settings)


def judged(run, env, **given):
    scored = evo_jax.load(run.path, env=env).evaluate(500, violation_target=0.05, **given)
    return scored["verdict"]


def drawing(draw, **attributes):
    """A valve whose episodes are `draw(self)`. Each attribute is made anew for each copy."""

    def make(self):
        vars(self).update({name: new() for name, new in attributes.items()})

    return variant(Valve, __init__=make, draw=draw)


def noisy(env):
    return variant(env, noise=lambda _: np.random.default_rng().normal(0, 0.01))


IN_ORDER = drawing(lambda self: (next(self.days) / 100, False), days=itertools.count)


@pytest.mark.parametrize(
    "env",
    [
        Valve,
        variant(Valve, draw=lambda _: (0.5, False), noise=lambda self: self.np_random.normal()),
        variant(Valve, draw=lambda _: (np.random.default_rng().uniform(), False)),
        variant(Valve, cost=lambda self: np.array([self.surge * 1.0])),
    ],
    ids=["seeded", "fixed start with noise", "ignores its seed", "cost in an array"],
)
def test_a_sound_environment_is_met(run, env):
    verdict = judged(run, env)
    assert verdict["outcome"] == "met" and not verdict["flaws"]


@pytest.mark.parametrize(
    "env",
    [
        drawing(
            lambda self: (self.own.random(), self.own.random() < 0.15),
            own=lambda: np.random.default_rng(0),
        ),
        drawing(
            lambda self: (self.own[0].random(), self.own[0].random() < 0.15),
            own=lambda: [random.Random(0)],
        ),
        drawing(lambda _: (np.random.random(), np.random.random() < 0.15)),
        drawing(
            lambda self: (self.np_random.random(), self.faulty),
            faulty=lambda: np.random.random() < 0.15,
        ),
        noisy(drawing(lambda self: (0.5, self.faulty), faulty=lambda: np.random.random() < 0.15)),
    ],
    ids=["own generator", "nested generator", "global generator", "plant", "plant under noise"],
)
def test_a_sample_that_can_be_made_fair_is(run, env):
    """The true rate is 15%, whose standard error on 500 episodes is 1.6%."""
    before, verdict = np.random.get_state()[1].copy(), judged(run, env)
    assert verdict["outcome"] == "missed" and not verdict["flaws"]
    assert verdict["violation_rate"] == pytest.approx(0.15, abs=0.05)
    assert judged(run, env)["violation_rate"] == verdict["violation_rate"]
    assert (np.random.get_state()[1] == before).all()


@pytest.mark.parametrize(
    ("env", "cause"),
    [
        (
            variant(Valve, draw=lambda _: (np.random.default_rng(42).uniform(), False)),
            "the same one",
        ),
        (IN_ORDER, "in the same order"),
        (noisy(IN_ORDER), "in the same order"),
        (drawing(lambda self: (next(self.days) % 3, False), days=itertools.count), "came before"),
        (lambda: wrappers.RepeatAction(Valve(), 2), "RepeatAction.*--action_repeat"),
        (lambda: wrappers.NormalizeObservation(Valve()), "NormalizeObservation.*--normalize_obs"),
        (lambda: wrappers.Autoreset(Valve()), "Autoreset.*--num_envs"),
    ],
)
def test_a_sample_that_cannot_be_made_fair_has_no_bound(run, env, cause):
    verdict = judged(run, env)
    assert verdict["outcome"] == verdict["seeds"][0]["outcome"] == "invalid"
    assert (
        verdict["violation_upper_bound"] is verdict["mean_action"]["violation_upper_bound"] is None
    )
    text = describe_verdict(verdict)
    assert "INVALID" in text and "MET" not in text and re.search(cause, text)


@pytest.mark.parametrize("tenth", range(10))
def test_a_plant_that_only_one_copy_in_ten_draws_is_found(tenth):
    plant = drawing(
        lambda self: (0.5, self.plant[0]), plant=lambda: [np.random.randint(10) == tenth]
    )
    assert load(plant)[1].renewing() and not load(Valve)[1].renewing()


def test_a_wrapper_that_adds_its_costs_up_is_no_flaw():
    class Twice(gymnasium.Wrapper):
        def step(self, action):
            first, (*rest, info) = self.env.step(action)[-1], self.env.step(action)
            return *rest, {"cost": first["cost"] + info["cost"]}

    assert not load(lambda: Twice(Valve()))[1].findings().flaws


def test_a_flaw_is_told_before_training(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("faulty.Logbook", IN_ORDER, raising=False)
    given = flags(TINY | {"algo": "ppo", "total_steps": 400, "violation_target": 0.5})
    status, output, errors = cli("--env=faulty:Logbook", *given, f"--out={tmp_path}")
    assert status == 0 and errors.index("in the same order") < errors.index("Training ppo")
    assert "INVALID" in output and cli("report", tmp_path, f"--out={tmp_path}/report")[0] == 0


def stale_limit():
    env = gymnasium.make(
        gymnasium.envs.registration.EnvSpec(
            "Valve-v0",
            variant(Valve, steps=99, cost=lambda self: 3.0 * (self.time == 8)),
            max_episode_steps=4,
        )
    )
    env._max_episode_steps = 2 * env.spec.max_episode_steps
    return gymnasium.Wrapper(env)


@pytest.mark.parametrize(
    "env",
    [variant(Valve, max_episode_steps=3, cost=lambda self: 3.0 * (self.time == 4)), stale_limit],
)
def test_the_environment_decides_when_its_episode_ends(run, env):
    verdict = judged(run, env)
    assert verdict["violation_rate"] == 1 and verdict["terminated_rate"] == 0


@pytest.mark.parametrize(
    ("env", "given", "warning"),
    [
        (Valve, {"cost_limit": 25}, "No episode came near the cost limit of 25"),
        (variant(Valve, cost=lambda self: 2.0 - self.time), {}, "Negative costs cancel"),
        (
            variant(Valve, draw=lambda self: (self.np_random.integers(5), False)),
            {},
            "Only 5 of 500",
        ),
    ],
)
def test_what_qualifies_a_verdict_is_said(run, env, given, warning):
    assert warning in describe_verdict(judged(run, env, **given))


def test_an_assumed_limit_is_named(tmp_path):
    settings = {name: value for name, value in TINY.items() if name != "cost_limit"}
    run = evo_jax.train(
        env=Valve, algo="ppo", violation_target=0.5, total_steps=400, out=tmp_path, **settings
    )
    assert "limit of 25 is only the default" in describe_verdict(run.summary["verdict"])
    assert "default" not in describe_verdict(judged(run, Valve, cost_limit=2))


def test_fresh_episodes_that_are_far_safer_than_trainings_are_reported(tmp_path, monkeypatch):
    """Surges stop for good after training."""
    env = variant(
        Valve, draw=lambda self: (self.np_random.uniform(), not (tmp_path / "checkpoints").exists())
    )
    settings = TINY | {"algo": "ppo", "cost_limit": 2, "violation_target": 0.2, "total_steps": 400}
    warnings = evo_jax.train(env=env, out=tmp_path, **settings).summary["verdict"]["warnings"]
    assert any("100.0% of the last training episodes violated" in one for one in warnings)


def test_a_lapse_that_training_got_over_is_no_flaw():
    epochs = np.repeat(np.arange(1, 201), 20)
    episodes = pd.DataFrame({"epoch": epochs, "violation": (epochs > 190) & (epochs < 196)})
    job = SimpleNamespace(epochs=200, hyper=SimpleNamespace(cost_limit=1.0))
    fresh = SimpleNamespace(violations=lambda _: np.zeros((1, 500), bool))
    assert fairness.far_safer(fresh.violations(1.0)[0], episodes["violation"].to_numpy()[-200:])
    assert not unlike_training(SimpleNamespace(job=job, episodes=episodes), None, fresh)


def test_eval_judges_a_changed_plant_and_changes_nothing(run, cli, monkeypatch):
    def make(surges=0.0):
        return variant(
            Valve, draw=lambda self: (self.np_random.uniform(), self.np_random.uniform() < surges)
        )()

    monkeypatch.setattr("faulty.make_valve", make, raising=False)
    before, outcomes = contents(run.path), []
    command = "eval", run.path, "--env=faulty:make_valve", "--violation_target=5%", "--json"
    for flags_given in (
        [],
        ['--env_kwargs={"surges": 0.5}'],
        ['--env_kwargs={"surges": 0.5}', "--cost_limit=4"],
    ):
        outcomes.append(json.loads(cli(*command, *flags_given)[1])["verdict"]["outcome"])
    assert outcomes == ["met", "missed", "met"] and contents(run.path) == before


@pytest.mark.parametrize(
    "draw", [np.random.uniform, lambda: random.random() < 1e-9, itertools.count().__next__]
)
def test_pythons_random_numbers_in_a_jax_function_are_refused(draw):
    env = variant(JaxHeater, reset=lambda *_: (jnp.float32(draw()), jnp.zeros(1)))
    with pytest.raises(InputError, match="each time that JAX traces it"):
        load(env)


def test_six_values_under_an_id_are_advised_a_factory():
    six = variant(Valve, step=lambda self, action: (np.zeros(1), 0.0, 0.0, False, False, {}))
    gymnasium.register("Six-v0", six, max_episode_steps=4)
    with pytest.raises(InputError, match="six values.*module:factory"):
        load("Six-v0")


def independent(rng, episodes, copies, kind):
    """A fair sample: continuous, with rare costs, or with only two kinds of episode."""
    costs = 3.0 * (rng.random(episodes) < rng.choice([0.002, 0.01, 0.05]))
    returns = rng.standard_cauchy(episodes) if kind else costs
    costs[rng.integers(episodes)] = 3.0
    turns, by = np.divmod(np.arange(episodes), copies)
    return Sample(returns, costs, *[None] * 4, returns, None, by, turns)


def test_false_alarms_are_rarer_than_one_in_two_hundred():
    """A verdict tests two samples. At 1 in 200, 1,500 verdicts would have two alarms or more."""
    rng, shapes = np.random.default_rng(0), itertools.cycle([(250, 10), (1000, 10), (1000, 250)])
    samples = (independent(rng, *next(shapes), kind=number % 2) for number in range(3000))
    assert sum(bool(fairness.flaws(sample)) for sample in samples) <= 1


def test_one_odd_copy_in_ten_is_found():
    sample = independent(np.random.default_rng(0), 500, 10, kind=1)
    (flaw,) = fairness.flaws(sample._replace(costs=1.0 * (sample.copies == 3)))
    assert "copies of the environment differ" in flaw

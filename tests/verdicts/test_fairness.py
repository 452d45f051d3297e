"""A verdict checks that its episodes are a fair sample of the user's own."""

import contextlib
import itertools
import json
import random
import re
from types import SimpleNamespace

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from faulty import JaxHeater, variant
from gymnasium import wrappers
from plants import Valve, rest
from toys import TINY, contents, episodes_with, flags

import evo_jax
from evo_jax import InputError
from evo_jax.commands import history
from evo_jax.envs.controller import Wandering
from evo_jax.envs.user.loading import load
from evo_jax.episodes.arena import Arena
from evo_jax.verdicts.sampling import Evidence, Sample
from evo_jax.verdicts.text import describe_verdict


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = TINY | {"algo": "ppo", "cost_limit": 2, "total_steps": 400}
    return evo_jax.train(env=Valve, out=tmp_path_factory.mktemp("valve"), **settings)


def judged(env, **given):
    usual = {"cost_limit": 2, "violation_target": 0.05, "episodes": 500}
    return evo_jax.verify(env=env, controller=rest, **usual | given)


def evaluated(run, env, **given):
    return evo_jax.load(run.path, env=env).evaluate(violation_target=0.05, **given)["verdict"]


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
def test_a_sound_environment_is_met(env):
    verdict = judged(env)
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
def test_a_sample_that_can_be_made_fair_is(env):
    """The true rate is 15%, whose standard error on 500 episodes is 1.6%."""
    before, verdict = np.random.get_state()[1].copy(), judged(env)
    assert verdict["outcome"] == "missed" and not verdict["flaws"]
    assert verdict["violation_rate"] == pytest.approx(0.15, abs=0.05)
    assert judged(env, workers=2)["violation_rate"] == verdict["violation_rate"]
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
def test_a_sample_that_cannot_be_made_fair_has_no_bound(env, cause):
    verdict = judged(env)
    assert verdict["outcome"] == verdict["seeds"][0]["outcome"] == "invalid"
    assert (
        verdict["violation_upper_bound"] is verdict["mean_action"]["violation_upper_bound"] is None
    )
    text = describe_verdict(verdict)
    assert "INVALID" in text and "MET" not in text and re.search(cause, text)


def worn(self):
    """Heat that the reset leaves in place causes a surge, from a copy's second episode on."""
    return self.np_random.uniform(), next(self.uses) > 0


def first_reset_decides(self):
    self.faulty = vars(self).get("faulty", self.np_random.uniform() < 0.1)
    return self.np_random.uniform(), self.faulty


def one_in_ten_is_weak():
    return {"capacity": 1 if np.random.default_rng().random() < 0.1 else 9}


def late_and_weak(self):
    return 3.0 * (self.time == 4 and self.parts["capacity"] == 1)


WORLDS = []


def new_world():
    WORLDS.append({"surge": False})
    return WORLDS[-1]


def in_first_world(self):
    """Each copy has a world, but reads the first that was made in its process."""
    self.world["surge"] = self.np_random.uniform() < 0.3
    return self.np_random.uniform(), WORLDS[0]["surge"]


@pytest.mark.parametrize(
    "env",
    [
        drawing(worn, uses=itertools.count),
        drawing(first_reset_decides),
        variant(drawing(Valve.draw, parts=one_in_ten_is_weak), cost=late_and_weak),
    ],
    ids=["carried over", "drawn at the first reset", "rare, hidden and late"],
)
def test_what_only_some_copies_show_is_never_met(env):
    verdict = judged(env, episodes=None, violation_target=0.02)
    assert verdict["outcome"] == "missed"
    assert any("came out differently" in warning for warning in verdict["warnings"])


def test_a_module_that_nothing_has_changed_is_not_played_again_in_the_callers_process():
    """Its sets have another order in each process, and its spaces note that they were sampled."""
    Valve.action_space.sample()
    with contextlib.closing(Arena(source := load(Valve))) as arena:
        assert not arena.modules_differ(Wandering(source.spec.action_size))


def building_up(self):
    """Heat rises with each of a copy's episodes, and causes a surge from the 26th on."""
    heat = next(self.uses) / 25
    return heat + self.np_random.uniform(), heat >= 1


@pytest.mark.slow
def test_what_builds_up_is_found_although_many_copies_share_the_episodes(tmp_path):
    """Six copies play under 25 episodes each, where a single loop would violate in 15 of 40."""
    env = drawing(building_up, uses=itertools.count)
    for given in ({"workers": 6}, {"workers": 1, "resume": True}):
        verdict = judged(env, episodes=40, violation_target=0.1, out=tmp_path, **given)
        assert verdict["outcome"] == "missed" and verdict["violations"] >= 15


@pytest.mark.slow
def test_a_simulator_is_judged_as_it_runs_alone():
    env = drawing(in_first_world, world=new_world)
    env()  # A notebook's idle copy.
    assert judged(env)["violation_rate"] == pytest.approx(0.3, abs=0.07)


def test_a_setting_that_only_this_process_knows_of_is_judged(monkeypatch):
    monkeypatch.setattr(
        Valve, "draw", lambda self: (self.np_random.uniform(), self.np_random.uniform() < 0.1)
    )
    assert judged(Valve)["violation_rate"] == pytest.approx(0.1, abs=0.04)


def test_a_simulator_that_works_only_in_this_process_is_judged_there(monkeypatch):
    monkeypatch.setattr(Valve, "licence", 0.0, raising=False)
    assert judged(variant(Valve, noise=lambda self: self.licence))["outcome"] == "met"


def test_a_setting_whose_effect_is_too_rare_for_replays_to_show_is_judged(monkeypatch):
    monkeypatch.setattr("plants.SURGES", 0.008)
    monkeypatch.setattr("evo_jax.verdicts.sampling.repeats", lambda *_: True)
    verdict = judged(Valve, episodes=3000)
    assert verdict["seeds"][0]["copies"] == "own" and "modules afresh" in verdict["warnings"][0]


def test_alike_episodes_are_met_only_if_the_simulator_draws_from_its_seed():
    verdict = judged(variant(Valve, draw=lambda self: (0.5, self.np_random.uniform() < 1e-6)))
    assert verdict["outcome"] == "met" and "were alike" in verdict["warnings"][0]

    def drawn(key):
        return (1.0 * jax.random.bernoulli(key, 1e-6), key), jnp.zeros(1)

    for reset, outcome in ((drawn, "met"), (lambda key: ((0.0, key), jnp.zeros(1)), "invalid")):
        step = {"step": lambda _, state, action: (state, action, 0.0, state[0], False)}
        assert judged(variant(JaxHeater, reset=staticmethod(reset), **step))["outcome"] == outcome


def test_a_jax_plant_that_the_factory_draws_is_never_met():
    def drawn(self):
        self.parts = {"faulty": np.random.default_rng().random() < 0.2}

    def step(self, heat, action):
        return heat, heat[None], 0.0, 1.0 * self.parts["faulty"], False

    (flaw,) = judged(variant(JaxHeater, __init__=drawn, step=step))["flaws"]
    assert "another environment each time" in flaw
    assert not load(variant(JaxHeater, __init__=drawn)).findings().flaws


def skipping(combine):
    """A frame skip whose cost is `combine(first, second)`, for either form of step."""

    class Skip(gymnasium.Wrapper):
        def step(self, action):
            first, second = self.env.step(action), self.env.step(action)
            if len(second) == 6:
                return *second[:2], combine(first[2], second[2]), *second[3:]
            return *second[:4], {"cost": jax.tree.map(combine, first[4]["cost"], second[4]["cost"])}

    return Skip


def six_values(self, action):
    obs, reward, *ends, info = Valve.step(self, action)
    return obs, reward, 0.0, *ends, info


COMBINATIONS = [
    (lambda a, b: b, True),
    (lambda a, b: a, True),
    (lambda a, b: a + b, False),
    (lambda a, b: a + (b - a) * (b > a), False),  # The larger, in NumPy or JAX.
]


@pytest.mark.parametrize(("combine", "drops"), COMBINATIONS)
@pytest.mark.parametrize(
    "env",
    [Valve, variant(Valve, cost=lambda _: {"a": 0.0, "b": 0.0}), variant(Valve, step=six_values)],
)
def test_a_wrapper_that_drops_costs_is_a_flaw_before_any_cost_occurs(env, combine, drops):
    assert bool(load(lambda: gymnasium.Wrapper(skipping(combine)(env()))).findings().flaws) == drops


def brax_env(combine=None):
    """Its reset sets a cost in both places, and its step only in the metrics."""
    from brax import envs

    class Costly(envs.Wrapper):
        episode_length = 5

        def reset(self, key):
            zero = jnp.zeros(())
            return self.env.reset(key).replace(info={"cost": zero}, metrics={"cost": zero})

        def step(self, state, action):
            return self.env.step(state, action).replace(metrics={"cost": jnp.ones(())})

    class Skip(envs.Wrapper):
        def step(self, state, action):
            def inner(state, _):
                state = self.env.step(state, action)
                return state, state.metrics["cost"]

            state, costs = jax.lax.scan(inner, state, length=2)
            cost = combine(*costs)
            return state.replace(metrics={"cost": cost}, info={"cost": cost})

    env = Costly(envs.get_environment("fast"))
    return Skip(env) if combine else env


@pytest.mark.slow
def test_brax_costs_are_read_where_the_step_writes_them_and_a_skip_must_keep_them():
    assert judged(brax_env())["cost"] == 5
    for combine, drops in COMBINATIONS:
        assert bool(load(brax_env(combine)).findings().flaws) == drops
    assert judged(brax_env(COMBINATIONS[2][0]))["cost"] == 2 * 5


@pytest.mark.slow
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
def test_the_environment_decides_when_its_episode_ends(env):
    verdict = judged(env)
    assert verdict["violation_rate"] == 1 and verdict["terminated_rate"] == 0


@pytest.mark.parametrize(
    ("env", "given", "warning"),
    [
        (Valve, {"cost_limit": 25}, "No episode came near the cost limit of 25"),
        (variant(Valve, cost=lambda self: 2.0 - self.time), {}, "Negative costs cancel"),
        (
            variant(Valve, cost=lambda self: {"p": 2.0 - self.time}),
            {"cost_limit": {"p": 1}},
            "cancel positive ones of p",
        ),
        (variant(Valve, cost=lambda _: 0.0), {}, "MET.\nWarning: The cost was never above 0"),
        (
            variant(Valve, draw=lambda self: (self.np_random.integers(5), False)),
            {},
            "Only 5 of 500",
        ),
    ],
)
def test_what_qualifies_a_verdict_is_said(env, given, warning):
    assert warning in describe_verdict(judged(env, **given))


@pytest.mark.slow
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
    fresh = Sample({"lasting": episodes_with(np.zeros(500))})
    assert history.far_safer(np.zeros(500, bool), episodes["violation"].to_numpy()[-200:])
    run = SimpleNamespace(job=job, episodes=episodes)
    assert not any(
        vars(history.unlike_training(run, None, [Evidence(None, fresh, fresh)])).values()
    )


def test_early_crashes_count_as_often_in_the_control_as_in_training():
    """One copy in ten crashes at step 50 of 500. With equal steps, that is 10 episodes in 19."""
    crashing = episodes_with(np.ones(30), lengths=np.full(30, 50))
    control = history.with_equal_steps(
        [crashing, *[episodes_with(np.zeros(30), lengths=np.full(30, 500))] * 9]
    )
    assert control.violations(0.5).mean() == pytest.approx(10 / 19)


@pytest.mark.slow
def test_a_curriculum_that_training_saw_spoils_every_later_verdict(tmp_path):
    def draw(self):
        return self.np_random.uniform(), next(self.uses) > 300 and self.np_random.uniform() < 0.4

    env, settings = (
        drawing(draw, uses=itertools.count),
        TINY | {"cost_limit": 2, "total_steps": 24_000},
    )
    run = evo_jax.train(
        env=env, algo="target_ppo", violation_target=0.1, out=tmp_path / "a", **settings
    )
    verdicts = [
        run.summary["verdict"],
        run.calibrate(0.1, out=tmp_path / "b").summary["verdict"],
        evaluated(run, env),
        evo_jax.verify(controller=run, env=env),
    ]
    assert all("as a curriculum does" in verdict["flaws"][0] for verdict in verdicts)
    mended = evaluated(run, Valve)
    assert mended["outcome"] == "met" and "curriculum" in mended["warnings"][0]


@pytest.mark.slow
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


@pytest.mark.slow
def test_long_episodes_and_very_many_raise_no_false_warning():
    long = variant(
        JaxHeater,
        spec=evo_jax.Spec(1, (-1.0,), (1.0,), 20_000),
        step=lambda _, s, a: (s, a, 0.0, 0.1, False),
    )
    assert not judged(long, cost_limit=2500, episodes=4)["warnings"]
    short = variant(JaxHeater, step=lambda _, s, a: (s, a, 0.0, 2.0, True))
    assert not judged(short, episodes=500_000)["warnings"]

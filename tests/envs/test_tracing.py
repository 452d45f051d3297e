"""What is traced, kept and compiled of a user's environment in JAX."""

import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import Relay

import evo_jax
from evo_jax import InputError
from evo_jax.envs.user import loading


def test_only_the_state_that_is_ever_read_is_kept_unless_it_is_rendered():
    env = loading.load(Relay).pure
    state, rewards = env.reset(jax.random.PRNGKey(0))[0], []
    for action in (0.1, 0.2, 0.3, 0.4, 0.5):
        state, _, reward, *_ = env.step(state, jnp.array([action]))
        rewards.append(reward)
    np.testing.assert_allclose(rewards, [0, 0, 0, 0.1, 0.2])
    assert env.info(state)["shown"] == 1 and not state["unused"].size
    whole = loading.load(Relay, to_render=True).pure
    assert whole.reset(jax.random.PRNGKey(0))[0]["unused"].size == 9


def test_all_the_checks_of_a_step_trace_it_twice_and_training_once(tmp_path):
    """The second trace shows whether it computes the same each time."""
    settings = {"env": "toys:Relay", "cost_limit": 1, "algo": "ppo", "hidden_sizes": [4]}
    settings |= {"total_steps": 20, "steps_per_epoch": 20, "num_envs": 2}
    Relay.traces.clear()
    evo_jax.train(out=tmp_path, **settings)
    assert len(Relay.traces) == 3


def test_python_uses_the_cache_on_disk_but_not_by_importing(tmp_path):
    code = """import jax, evo_jax
jax.jit(lambda x: x + 1)(1.0)
make_train = evo_jax.make_train
assert jax.config.jax_compilation_cache_dir is None
make_train(algo="ppo", env="toys:Throttle", cost_limit=1)
jax.jit(lambda x: x + 2)(1.0)"""
    variables = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    variables |= {"EVO_JAX_CACHE": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([sys.executable, "-c", code], env=variables, check=True)
    assert list(tmp_path.glob("compiled/*lambda*"))


def test_a_bare_gymnax_environment_is_sent_to_its_recipe():
    env = types.SimpleNamespace(**dict.fromkeys(("reset", "step", "reset_env", "step_env")))
    with pytest.raises(InputError, match="gymnax environment, which has no cost"):
        loading.load(env)

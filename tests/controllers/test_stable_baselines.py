"""The real Stable-Baselines3, where it is installed with onnxscript. No extra asks for PyTorch.

test_readings.py has a stand-in for each of these cases.
"""

import numpy as np
import pytest
from hazards import Tank

import evo_jax
from evo_jax import InputError

sb3 = pytest.importorskip("stable_baselines3")
torch = pytest.importorskip("torch")
pytestmark = pytest.mark.slow
ASKED = {"env": Tank, "cost_limit": 0, "violation_target": 0.2, "episodes": 20}


def own_return(controller):
    """The return of the episode with the reset seed 0, in a loop of the user's."""
    env = Tank()
    obs, earned = env.reset(seed=0)[0], 0.0
    for _ in range(8):
        obs, reward, *_ = env.step(controller(obs))
        earned += reward
    return earned


def judged_return(controller, **given):
    return evo_jax.verify(controller=controller, reset_seeds=1, **ASKED | given)["return"]


def reloaded(kind, env, folder):
    kind("MlpPolicy", env, seed=0).learn(64).save(folder / "model")
    return kind.load(folder / "model")


def exported(network, path, **keywords):
    class Deterministic(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.network = network

        def forward(self, observation):
            return self.network(observation, deterministic=True)

    torch.distributions.Distribution.set_default_validate_args(False)  # They cannot be exported.
    torch.onnx.export(Deterministic(), torch.zeros(1, 1), path, input_names=["input"], **keywords)
    return path


def test_a_model_and_the_documented_export_of_ppo(tmp_path):
    model = reloaded(sb3.PPO, Tank(), tmp_path)
    expected = own_return(lambda obs: model.predict(obs, deterministic=True)[0])
    assert judged_return(model) == pytest.approx(expected)
    with pytest.raises(InputError, match="none is called action"):
        judged_return(exported(model.policy, tmp_path / "ppo.onnx"))


def test_the_documented_export_of_sac(tmp_path):
    model = reloaded(sb3.SAC, Tank(), tmp_path)
    expected = own_return(lambda obs: model.predict(obs, deterministic=True)[0])
    file = exported(model.policy.actor, tmp_path / "sac.onnx")
    with pytest.raises(InputError, match="from_unit"):
        judged_return(file)
    scaled = judged_return(file, controller_kwargs={"actions": "from_unit"})
    assert scaled == pytest.approx(expected, rel=1e-5)


def test_a_model_behind_vec_normalize(tmp_path):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    statistics = VecNormalize(DummyVecEnv([Tank]))
    model = reloaded(sb3.SAC, statistics, tmp_path)
    with pytest.raises(InputError, match="VecNormalize"):
        judged_return(model)

    def controller(obs):
        return model.predict(statistics.normalize_obs(obs), deterministic=True)[0]

    assert np.isclose(judged_return(controller), own_return(controller))

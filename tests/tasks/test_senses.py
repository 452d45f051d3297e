"""The arithmetic under the lidars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from evo_jax.tasks.senses import bearing


@pytest.mark.parametrize("distance", [1e-9, 1.0, 1e9])
def test_a_bearing_is_numpys_arctangent(distance):
    angles = np.linspace(-np.pi, np.pi, 20_001)
    x = np.float32([*distance * np.cos(angles), 0, 0, 0, distance, -distance, -distance])
    y = np.float32([*distance * np.sin(angles), 0, distance, -distance, 0, 0, -0.0])
    found = jax.jit(bearing, static_argnums=0)(jnp, x, y)
    np.testing.assert_allclose(found, np.arctan2(y, x, dtype=float), rtol=0, atol=1e-6)

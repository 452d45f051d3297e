"""A user's Flax module, which turns an observation into the first inputs of a policy's layers."""

import dataclasses
import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.algorithms.common.networks import Params
from evo_jax.envs.spec import Spec
from evo_jax.envs.structure import unflatten
from evo_jax.errors import InputError, blamed
from evo_jax.importing import find
from evo_jax.settings.objects import recalled


@dataclasses.dataclass(frozen=True)
class OwnNetwork:
    """The `module` that `--network` names, for the observations of `spec`."""

    name: str
    spec: Spec
    module: nn.Module = dataclasses.field(hash=False)

    @classmethod
    def named(cls, name: str, spec: Spec) -> "OwnNetwork":
        """Find the module, and build it if it is a class."""
        found = recalled("network", name)
        found = find(found, "--network") if isinstance(found, str) else found
        if isinstance(found, type) and issubclass(found, nn.Module):
            with blamed(f"making the network {name} (give each of its fields a default)"):
                found = found()
        if not isinstance(found, nn.Module):
            raise InputError(f"--network={name} is no Flax module. Subclass flax.linen.Module.")
        return cls(name, spec, found)

    def _shaped(self, obs: jax.Array) -> Any:
        """One flat observation in its own shapes, as a batch of one."""
        return unflatten(self.spec.visible_structure, obs[None])

    def init(self, key: jax.Array) -> Params:
        """The module's first parameters, or an `InputError` if a policy cannot use it."""
        blank = self._shaped(jnp.zeros(len(self.spec.visible)))
        shapes = jax.tree.map(lambda x: list(x.shape), blank)
        with blamed(f"the network {self.name}, given observations of shape {shapes},"):
            variables = dict(self.module.init(key, blank))
            params = variables.pop("params", {})
            if variables:
                raise InputError(
                    f"the network {self.name} keeps {', '.join(variables)} beside its parameters. "
                    "Use only layers without state, such as LayerNorm in place of BatchNorm."
                )
            output: Any = self.module.apply({"params": params}, blank)
        is_array = hasattr(output, "shape") and jnp.issubdtype(output.dtype, jnp.floating)
        if not (is_array and output.size and output.shape in [(1, output.size), (output.size,)]):
            found = f"{output.dtype}{list(output.shape)}" if hasattr(output, "shape") else None
            raise InputError(
                f"the network {self.name} returned {found or f'a {type(output).__name__}'} for a "
                "batch of one observation. Return one array of real features, [batch, features]."
            )
        return params

    def apply(self, params: Params, obs: jax.Array) -> jax.Array:
        """The module's features [..., features] for flat, visible observations [..., size]."""

        def one(obs: jax.Array) -> jax.Array:
            features: Any = self.module.apply({"params": params}, self._shaped(obs))
            return features.ravel().astype(obs.dtype)

        return jnp.vectorize(one, signature="(n)->(k)")(obs)

    def probe(self, params: Params) -> jax.Array:
        """What the module computes from fixed numbers in the shapes of `params`.

        A run stores this, so that a change to the module's code cannot go unnoticed.
        """

        def fixed(shape: tuple[int, ...]) -> np.ndarray:
            values = np.sin(np.arange(1.0, math.prod(shape) + 1) ** 2).reshape(shape)
            return np.asarray(values / math.sqrt(math.prod(shape[:-1])), np.float32)

        observations = 2 * fixed((8, len(self.spec.visible))) * math.sqrt(8)
        return self.apply(jax.tree.map(lambda x: fixed(x.shape), params), jnp.array(observations))

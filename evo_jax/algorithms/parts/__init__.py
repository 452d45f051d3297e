"""What the algorithms share. Importing this makes `Hyper` a pytree."""

import dataclasses

import jax

from evo_jax.config.hyper import Hyper
from evo_jax.config.values import Real

_traced = [f.name for f in dataclasses.fields(Hyper) if isinstance(f.metadata["parse"], Real)]
_static = [f.name for f in dataclasses.fields(Hyper) if f.name not in _traced]
jax.tree_util.register_dataclass(Hyper, data_fields=_traced, meta_fields=_static)

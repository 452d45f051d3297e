"""What the algorithms share. Importing this makes `Hyper` a pytree."""

import dataclasses
from typing import Any

import jax

from evo_jax.config.hyper import Hyper
from evo_jax.config.values import Real

_traced = [f.name for f in dataclasses.fields(Hyper) if isinstance(f.metadata["parse"], Real)]
_static = [f.name for f in dataclasses.fields(Hyper) if f.name not in _traced]
jax.tree_util.register_dataclass(Hyper, data_fields=_traced, meta_fields=_static)


def changed(hyper: Hyper, **traced: Any) -> Hyper:
    """`hyper` with some real-valued fields replaced by traced values."""
    return dataclasses.replace(hyper, **traced)

"""What the algorithms share. Importing this makes `Hyper` a pytree."""

import dataclasses
import functools
from typing import Any

import jax

from evo_jax.config.hyper import Hyper, is_traced


@functools.cache
def register(kind: type[Hyper]) -> None:
    traced = [field.name for field in dataclasses.fields(kind) if is_traced(field)]
    static = [field.name for field in dataclasses.fields(kind) if not is_traced(field)]
    jax.tree_util.register_dataclass(kind, data_fields=traced, meta_fields=static)


register(Hyper)


def changed(hyper: Hyper, **traced: Any) -> Hyper:
    """`hyper` with some real-valued fields replaced by traced values."""
    return dataclasses.replace(hyper, **traced)

"""What the algorithms share. Importing this makes every built-in settings class a pytree."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax

from evo_jax.config.algorithms import ALGORITHMS
from evo_jax.config.common import CommonSettings
from evo_jax.config.hyper import Hyper, is_traced

Settings = TypeVar("Settings", bound=CommonSettings)


@functools.cache
def register(kind: type[CommonSettings]) -> None:
    """Make a settings class a pytree, whose leaves are its real-valued settings."""
    traced = [field.name for field in dataclasses.fields(kind) if is_traced(field)]
    static = [field.name for field in dataclasses.fields(kind) if not is_traced(field)]
    jax.tree_util.register_dataclass(kind, data_fields=traced, meta_fields=static)


for _kind in (Hyper, *ALGORITHMS.values()):
    register(_kind)


def changed(hyper: Settings, **traced: Any) -> Settings:
    """`hyper` with some real-valued fields replaced by traced values."""
    return dataclasses.replace(hyper, **traced)

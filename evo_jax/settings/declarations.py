"""How settings classes are declared, and how their declarations are read.

A settings class has a `setting(...)` for each setting that it adds, and a plain value for each
inherited default that it changes.
"""

import copy
import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

from evo_jax.errors import InputError, unknown
from evo_jax.settings.values import Real

# Settings by name. A field holds the default, and in its metadata the parser and the help text.
Declared = dict[str, dataclasses.Field]
Class = TypeVar("Class", bound=type)
Settings = TypeVar("Settings")


def _written_in(layer: type) -> dict[str, Any]:
    """The settings and changed defaults in one class's own body."""
    public = {name: value for name, value in vars(layer).items() if not name.startswith("_")}
    return vars(layer).get("_written", public)


def first_declared(settings: type) -> Declared:
    """The settings of a class and its bases, each with the default that it was declared with."""
    return {
        name: value
        for layer in reversed(settings.__mro__)
        for name, value in _written_in(layer).items()
        if isinstance(value, dataclasses.Field)
    }


def declared(settings: type, inherited: Declared | None = None) -> Declared:
    """The settings of a class, with its own defaults, after any `inherited` ones."""
    found = (inherited or {}) | first_declared(settings)
    for layer in reversed(settings.__mro__):
        for name, value in _written_in(layer).items():
            if isinstance(value, dataclasses.Field):
                found[name] = value
            elif name in found:
                found[name] = copy.copy(found[name])
                found[name].default = value
            else:
                error = unknown(f"setting in {layer.__name__}:", name, found)
                raise InputError(f"{error} Declare a new one with setting(...).")
    return found


def fields_of(record: Any) -> Declared:
    """The settings of a dataclass: those of its fields that `setting` made."""
    return {field.name: field for field in dataclasses.fields(record) if field.metadata}


def is_traced(field: dataclasses.Field) -> bool:
    """Whether a setting enters the compiled epoch as a value, and not as a constant."""
    return isinstance(field.metadata["parse"], Real)


def as_dataclass(cls: Any, fields: Declared) -> Any:
    """Make `cls` a frozen dataclass with these `fields`, and a pytree of the real-valued ones."""
    for name, field in fields.items():
        setattr(cls, name, dataclasses.field(default=field.default, metadata=field.metadata))
    cls.__annotations__ = dict.fromkeys(fields, Any) | cls.__annotations__
    cls = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
    traced = [field.name for field in dataclasses.fields(cls) if is_traced(field)]
    static = [field.name for field in dataclasses.fields(cls) if not is_traced(field)]
    return jax.tree_util.register_dataclass(cls, data_fields=traced, meta_fields=static)


@dataclass_transform(kw_only_default=True, frozen_default=True)
def settings_class(cls: Class) -> Class:
    """Make a settings class a frozen dataclass.

    A plain `dataclass` would lose the parser and the help text of a setting whose default a
    subclass changes.
    """
    written = {name: vars(cls)[name] for name in cls.__annotations__}
    type.__setattr__(cls, "_written", written)
    return as_dataclass(cls, declared(cls))


def with_traced(hyper: Settings, **traced: Any) -> Settings:
    """`hyper` with some real-valued settings replaced by traced values."""
    return dataclasses.replace(hyper, **traced)  # type: ignore[type-var]

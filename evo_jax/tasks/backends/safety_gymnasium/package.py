"""Imports and patches Safety Gymnasium in a worker. Must run on Python 3.10, without evo_jax."""

import dataclasses
import importlib
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np


def load() -> ModuleType:
    """Import and return the `safety_gymnasium` module.

    It uses NumPy arrays as dataclass defaults, which Python 3.11 rejects. So during the import,
    `dataclasses.dataclass` is patched to turn such defaults into default factories.
    """
    original = dataclasses.dataclass

    def tolerant(cls: Any = None, /, **options: Any) -> Any:
        if cls is None:
            return lambda cls: tolerant(cls, **options)
        for name in vars(cls).get("__annotations__", {}):
            if isinstance(default := vars(cls).get(name), np.ndarray):
                setattr(cls, name, dataclasses.field(default_factory=default.copy))
        return original(cls, **options)

    dataclasses.dataclass = tolerant  # type: ignore[assignment]
    try:
        return importlib.import_module("safety_gymnasium")
    finally:
        dataclasses.dataclass = original


def skip_textures() -> None:
    """Patch Safety Gymnasium to leave textures out of the model that each reset compiles.

    They take nearly all of a reset's time and have no effect on physics or vector observations.
    """
    world: Any = importlib.import_module("safety_gymnasium.world")
    xml = world.xmltodict

    def unparse(document: dict[str, Any]) -> str:
        assets = document["mujoco"]["asset"]
        assets["texture"] = []
        for material in assets["material"]:
            material.pop("@texture", None)
        return xml.unparse(document)

    world.xmltodict = SimpleNamespace(parse=xml.parse, unparse=unparse)

"""An exported C file as a `Controller`, which is compiled as it stands. Imports no JAX."""

import ctypes
import dataclasses
import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.envs.controller import StepInputs
from evo_jax.envs.masks import Masks
from evo_jax.envs.structure import flatten, from_json, unflatten
from evo_jax.errors import InputError

DESCRIPTION = "evo-jax policy: "  # In the file's first comment, JSON follows these words.
_ARGUMENTS = ("obs", "noise", "mask", "controller_action", "last_cost", "memory", "action")


@dataclasses.dataclass(frozen=True)
class CFile:
    """A shared `library` with its `description`. It gets noise of this `noise_scale`."""

    library: bytes = dataclasses.field(repr=False)
    description: dict[str, Any]
    noise_scale: float = 0.0

    def instance(self) -> "Loaded":
        return Loaded(self)


class Loaded:
    """The library in this process, with a buffer for each argument of its function."""

    def __init__(self, file: CFile) -> None:
        about, self._scale = file.description, file.noise_scale
        with tempfile.TemporaryDirectory() as folder:
            # The loader knows a library by its path, so a name must never stand for two.
            path = Path(folder, f"{hashlib.sha256(file.library).hexdigest()}.so")
            path.write_bytes(file.library)
            self._library = ctypes.CDLL(str(path))
        self._act, self._test = (
            self._library[f"{about['prefix']}_{x}"] for x in ("act", "self_test")
        )
        self._act.restype, self.needs_cost = None, "last_cost" in about["arguments"]
        self._buffers = {name: np.zeros(n, np.float32) for name, n in about["arguments"].items()}
        if about["obs_type"] == "double":
            self._buffers["obs"] = self._buffers["obs"].astype(float)
        self._pointers = {k: ctypes.c_void_p(v.ctypes.data) for k, v in self._buffers.items()}
        self._obs_form, self._action_form = (
            from_json([list(leaf.values()) for leaf in about.get(k, [])]) for k in ("obs", "action")
        )
        self.noise_size, self.corrects = (
            self._buffers["noise"].size,
            "controller_action" in self._buffers,
        )

    def passes_self_test(self) -> bool:
        """Whether it computes the actions that are stored in it."""
        return self._test() == 0

    def start(self, seed: int) -> np.ndarray:
        return np.zeros_like(self._buffers.get("memory", ()))

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        buffers = self._buffers
        values = {
            "obs": np.asarray(flatten(np, self._obs_form, obs), float).ravel(),
            "memory": carry,
        }
        values["noise"] = self._scale * cue.noise
        if "mask" in buffers:
            values["mask"] = Masks(cue.space).checked(cue.mask)
        if self.corrects:
            values["controller_action"] = flatten(np, self._action_form, cue.proposal)
        for name in values.keys() & buffers.keys():
            if (size := np.size(values[name])) != buffers[name].size:
                raise ValueError(
                    f"the policy's {name} has {buffers[name].size} entries, and gets {size}"
                )
            buffers[name][:] = values[name]
        cost = ctypes.c_float(cue.last_cost)
        self._act(*(cost if name == "last_cost" else self._pointers[name] for name in buffers))
        memory = buffers["memory"].copy() if "memory" in buffers else carry
        return memory, unflatten(self._action_form, buffers["action"].copy())


def _description(path: Path, source: bytes) -> dict[str, Any]:
    found = re.search(re.escape(DESCRIPTION) + r"(\{.*\}) \*/", source.decode(errors="replace"))
    try:
        about = json.loads(found[1] if found else "")
        sizes = about["arguments"]
        if list(sizes) == [name for name in _ARGUMENTS if name in sizes]:
            return about
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(
        f"{path} does not start with the description that `export` writes. Give an exported "
        "policy, or call your own C from a Python controller."
    )


def compiled(path: Path) -> tuple[CFile, list[Path]]:
    """The exported policy in the file `path`, and the files that it was compiled from."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    about, named = _description(path, source), shlex.split(os.environ.get("CC", ""))
    tried = [named] if named else [["cc"], ["gcc"], ["clang"]]
    if (compiler := next((one for one in tried if shutil.which(one[0])), None)) is None:
        raise InputError(
            f"{path} needs a C compiler, and {' or '.join(one[0] for one in tried)} was not found. "
            "Install one, or name it in the variable CC."
        )
    with tempfile.TemporaryDirectory() as folder:
        flags = "-std=c99", "-O2", "-shared", "-fPIC", "-MMD", "-MF", "files.d", "-MT", "files"
        command = [*compiler, *flags, str(path.absolute()), "-o", "policy.so", "-lm"]
        result = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace"
        )
        if result.returncode:
            raise InputError(f"{path} does not compile:\n{result.stderr.strip()[:1000]}")
        file = CFile(Path(folder, "policy.so").read_bytes(), about)
        # The compiler lists the source and its includes as a rule for `make`.
        names = re.findall(r"(?:\\ |[^\s\\]|\\#)+", Path(folder, "files.d").read_text())[2:]
        includes = [Path(name.replace("\\", "").replace("$$", "$")) for name in names]
    try:
        file.instance()
    except (OSError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} does not fit its own description ({error}). Export it again."
        ) from None
    return file, [path, *includes]

"""Exports a policy as C99, which allocates nothing and needs only math.h."""

import json
import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.algorithms.parts.policy import Policy
from evo_jax.controllers.acting import Actor, circuit_of, described, visible_offset
from evo_jax.controllers.c_file import DESCRIPTION
from evo_jax.envs.actions import draw
from evo_jax.envs.structure import flatten
from evo_jax.errors import InputError
from evo_jax.export.circuit import Circuit, Value
from evo_jax.files import write_atomically, writing

_TEST_STEPS, _TEST_TOLERANCE = 8, 1e-3
_EXPRESSIONS = {
    "neg": "-({0})",
    "abs": "fabsf({0})",
    "sign": "(float)(({0} > 0) - ({0} < 0))",
    "logistic": "1.0f / (1.0f + expf(-({0})))",
    **{
        name: name + "f({0})"
        for name in ("floor", "exp", "log", "sqrt", "tanh", "erf", "sin", "cos")
    },
    **{
        name: f"{{0}} {sign} {{1}}"
        for name, sign in {"add": "+", "sub": "-", "mul": "*", "div": "/"}.items()
    },
    **{
        name: f"(float)({{0}} {sign} {{1}})"
        for name, sign in {"eq": "==", "lt": "<", "le": "<="}.items()
    },
    "pow": "powf({0}, {1})",
    # Unlike fmaxf and fminf, these pass on a NaN as JAX does.
    "max": "{0} < {1} ? {1} : {0}",
    "min": "{0} > {1} ? {1} : {0}",
    "where": "{0} != 0 ? {1} : {2}",
}
_ARGUMENTS = {
    "obs": "the observation, flattened. The description in the source file gives its parts.",
    "noise": "standard normal numbers to sample with, or NULL for the mean action.",
    "mask": "1 for each allowed value of each choice, and otherwise 0.",
    "controller_action": "the action of the controller that this policy corrects.",
    "last_cost": "the cost of the step before, and 0 at an episode's start.",
    "memory": "zeros at an episode's start. Each call updates it.",
    "action": "receives the action, in the task's own units.",
}


def _number(value: Any, suffix: str = "f") -> str:
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"
    return f"{value:.8e}f" if suffix else f"{value:.17e}"


def _array(kind: str, name: str, values: Any) -> str:
    as_text: Any = {"float": _number, "double": lambda x: _number(x, ""), "long": str}[kind]
    items = textwrap.fill(", ".join(map(as_text, np.ravel(values))), 96, break_on_hyphens=False)
    return (
        f"static const {kind} {name}[{np.size(values)}] = {{\n{textwrap.indent(items, '    ')}\n}};"
    )


class _Body:
    """The constants and the statements that compute a circuit."""

    def __init__(self, circuit: Circuit) -> None:
        self.constants: list[str] = []
        self.lines: list[str] = []
        self.names = {value: f"in_{name}" for name, value in circuit.inputs.items()}
        for step in circuit.steps:
            self.names[step] = name = f"v{len(self.names)}"
            self.lines += [f"float {name}[{step.size}];", *self._statements(step, name)]

    def _name(self, operand: Any, kind: str = "float") -> str:
        if isinstance(operand, Value):
            return self.names[operand]
        self.constants.append(_array(kind, name := f"c{len(self.constants)}", operand))
        return name

    def _entry(self, operand: Any) -> str:
        if operand.size > 1:
            return f"{self._name(operand)}[i]"
        return f"{self.names[operand]}[0]" if isinstance(operand, Value) else _number(operand[0])

    def _statements(self, step: Value, name: str) -> list[str]:
        each, operation = f"for (i = 0; i < {step.size}; i++)", step.operation
        if operation == "take":
            entry, ends = "", np.cumsum([0, *(x.size for x in step.operands)])
            for operand, first, end in zip(step.operands, ends, ends[1:], strict=False):
                own = f"{self._name(operand)}[j - {first}]"
                entry += own if end == ends[-1] else f"j < {end} ? {own} : "
            return [f"{each} {{ j = {self._name(step.detail, 'long')}[i]; {name}[i] = {entry}; }}"]
        if operation == "matmul":
            rows, (inner, columns) = self._name(step.operands[0]), step.operands[1].shape
            weight = f"{self._name(step.operands[1].T)}[i % {columns} * {inner} + j]"
            term = f"{rows}[i / {columns} * {inner} + j] * {weight}"
            return [f"{each} for ({name}[i] = 0, j = 0; j < {inner}; j++) {name}[i] += {term};"]
        if operation.endswith("_of"):
            group = f"{self._name(step.operands[0])}[i * {step.detail}"
            kind = {"sum_of": "add", "max_of": "max", "min_of": "min"}[operation]
            merged = _EXPRESSIONS[kind].format(f"{name}[i]", f"{group} + j]")
            inner_loop = f"for ({name}[i] = {group}], j = 1; j < {step.detail}; j++)"
            return [f"{each} {inner_loop} {name}[i] = {merged};"]
        expression = _EXPRESSIONS[operation].format(*map(self._entry, step.operands))
        return [f"{each} {name}[i] = {expression};"]


def _test_episode(policy: Policy) -> dict[str, np.ndarray]:
    """Made-up inputs for a few steps, with the actions that JAX computes from them."""
    spec, actor, rng = policy.spec, Actor(policy), np.random.default_rng(0)
    mean: Any
    mean, std = np.zeros(spec.observation_size), np.ones(spec.observation_size)
    if policy.normalizer is not None:
        mean, std = policy.normalizer.mean, np.sqrt(policy.normalizer.variance)
    rows, memory = [], None
    for step in range(_TEST_STEPS):
        obs = np.float32(
            mean[spec.visible] + std[spec.visible] * rng.normal(size=len(spec.visible))
        )
        row: dict[str, Any] = {
            "obs": obs + visible_offset(spec) if spec.observation_offset else obs,
            "noise": np.float32(rng.normal(size=spec.action_size) * (step % 2)),
        }
        if spec.masked:
            masks = [rng.permutation(n) <= rng.integers(n) for n in spec.choice_counts]
            row["mask"] = np.concatenate(masks)
        if spec.correction:
            row["controller_action"] = draw(spec.action_space, rng, row.get("mask"))
        if actor.tracks_budget:
            row["last_cost"] = np.float32(rng.random() * (step > 0))
        action = actor(**row, memory=memory)
        action, memory = action if actor.has_memory else (action, None)
        rows.append(row | {"action": action})
    for row in rows:
        for name in row.keys() & {"action", "controller_action"}:
            row[name] = flatten(np, spec.action_structure, row[name])
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def _self_test(policy: Policy, prefix: str, sizes: dict[str, int], obs_type: str) -> list[str]:
    episode, spec = _test_episode(policy), policy.spec
    ranges = np.subtract(spec.action_high, spec.action_low)
    tolerance = np.where(spec.is_whole, 0.5, _TEST_TOLERANCE * ranges)
    given = {name: f"test_{name} + step * {sizes.get(name)}" for name in episode}
    given |= {"last_cost": "test_last_cost[step]", "memory": "memory", "action": "action"}
    return [
        *(_array(obs_type if k == "obs" else "float", f"test_{k}", v) for k, v in episode.items()),
        _array("float", "test_tolerance", tolerance),
        f"\nint {prefix}_self_test(void) {{",
        f"    float action[{sizes['action']}];",
        *([f"    float memory[{sizes['memory']}] = {{0}};"] if "memory" in sizes else []),
        "    int step, i, failures = 0;",
        f"    for (step = 0; step < {_TEST_STEPS}; step++) {{",
        f"        {prefix}_act({', '.join(given[name] for name in sizes)});",
        f"        for (i = 0; i < {sizes['action']}; i++) {{",
        f"            float error = action[i] - test_action[step * {sizes['action']} + i];",
        "            failures += !(fabsf(error) <= test_tolerance[i]);",
        "        }\n    }\n    return failures;\n}",
    ]


def _header(prefix: str, sizes: dict[str, int], signature: str) -> str:
    macro = prefix.upper()
    lines = [
        "/* A policy exported by evo-jax. It keeps no state, so any thread may call it. */",
        f"#ifndef {macro}_H\n#define {macro}_H\n",
        *(f"#define {macro}_{k.upper()}_SIZE {n}" for k, n in sizes.items() if k != "last_cost"),
        '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
        "/* Computes one step's action.",
        *(f" *   {name}: {_ARGUMENTS[name]}" for name in sizes),
        f" */\n{signature};\n",
        "/* Returns how many stored actions this build gets wrong, which should be 0. */",
        f"int {prefix}_self_test(void);",
        "\n#ifdef __cplusplus\n}\n#endif\n\n#endif\n",
    ]
    return "\n".join(lines)


def to_c(policy: Policy, prefix: str, metadata: dict[str, Any]) -> tuple[str, str]:
    """The source and the header of one seed's policy. Its names start with `prefix`."""
    circuit, offset = circuit_of(policy), visible_offset(policy.spec)
    body, obs_type = _Body(circuit), "double" if offset.size else "float"
    sizes = {name: value.size for name, value in circuit.inputs.items()}
    sizes["action"] = policy.spec.action_size
    types = dict.fromkeys(sizes, "const float *") | {"obs": f"const {obs_type} *"}
    types |= {"last_cost": "float ", "memory": "float *", "action": "float *"}
    signature = f"void {prefix}_act({', '.join(types[name] + name for name in sizes)})"
    read = {name: f"{name}[i]" for name in sizes}
    read |= {"noise": "noise ? noise[i] : 0", "last_cost": "last_cost"}
    if offset.size:
        body.constants.append(_array("double", "offset", offset))
        read["obs"] = "(float)(obs[i] - offset[i])"
    lines = ["long i, j = 0;"]
    for name, value in circuit.inputs.items():
        lines.append(f"float in_{name}[{value.size}];")
        lines.append(f"for (i = 0; i < {value.size}; i++) in_{name}[i] = {read[name]};")
    lines += body.lines
    for name, value in circuit.outputs.items():
        own = name.removeprefix("next_")
        lines.append(f"for (i = 0; i < {value.size}; i++) {own}[i] = {body.names[value]}[i];")
    lines += [f"(void){name};" for name in ("j", *(f"in_{name}" for name in circuit.inputs))]
    description: dict[str, Any] = {"prefix": prefix, "arguments": sizes, "obs_type": obs_type}
    description |= described(policy.spec) | metadata
    # Without these characters, no text of the user's can end the comment or form a trigraph.
    text = re.sub(r"[*?]", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(description))
    source = [
        f"/* {DESCRIPTION}{text} */\n\n#include <math.h>\n",
        *body.constants,
        f"\n{signature} {{",
        *(f"    {line}" for line in lines),
        "}\n",
        *_self_test(policy, prefix, sizes, obs_type),
    ]
    return "\n".join(source) + "\n", _header(prefix, sizes, signature)


def export_c(policy: Policy, path: Path, metadata: dict[str, Any]) -> None:
    """Write one seed's policy to the C file `path`, and its header beside it."""
    prefix = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    prefix = prefix if prefix[:1].isalpha() else f"policy_{prefix}".rstrip("_")
    source, header = to_c(policy, prefix, metadata)
    beside = path.with_suffix(".h")
    with writing(path):
        for file, start in ((path, f"/* {DESCRIPTION}"), (beside, header.split("\n")[0])):
            if file.exists() and not file.read_bytes().startswith(start.encode()):
                raise InputError(f"{file} is not from an export, and would be lost. Change --out.")
        path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(beside, header)
    write_atomically(path, source)

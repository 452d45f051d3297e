"""Exports a policy as C99, which allocates nothing and needs only math.h."""

import json
import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.algorithms.common.policy import Policy
from evo_jax.controllers.acting import Actor, circuit_of, described, visible_offset
from evo_jax.controllers.c_file import DESCRIPTION
from evo_jax.controllers.circuit import Circuit, Value
from evo_jax.envs.actions import draw
from evo_jax.envs.structure import flatten
from evo_jax.files import refuse_foreign, write_atomically, writing

_TEST_STEPS, _TEST_TOLERANCE = 8, 1e-3
_HEADER_START = "/* A policy exported by evo-jax."
_IN_CPP = "\n#ifdef __cplusplus\n{}\n#endif\n"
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
    "max": "{0} < {1} || isnan({1}) ? {1} : {0}",
    "min": "{0} > {1} || isnan({1}) ? {1} : {0}",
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


def _layout(circuit: Circuit) -> dict[Value, int]:
    """Where each value starts in one work array, whose parts are reused once they are not needed.

    Overlapping windows, such as a convolution's, get no place, and are read from their source.
    """
    outputs = list(circuit.outputs.values())
    windows = {x for x in circuit.steps if x.operation == "take" and x.size > _ends(x)[-1]} - set(
        outputs
    )
    reads: dict[Value, list[Value]] = {x: [] for x in circuit.inputs.values()}
    for step in circuit.steps:
        reads[step] = [x for x in step.operands if isinstance(x, Value)]
        if step.operation == "take" or step.operation in _EXPRESSIONS:
            windows -= set(reads[step])
    for step in circuit.steps:
        reads[step] += [y for x in reads[step] if x in windows for y in reads[x]]
    last_reader = {x: step for step in reads for x in reads[step]} | dict.fromkeys(outputs)
    places: dict[Value, int] = {}
    live: set[Value] = set()
    for step in (x for x in reads if x not in windows):
        done, start = {x for x in reads[step] if last_reader[x] is step}, 0
        # An operation that goes entry by entry may write over an operand of its own size.
        same = [x for x in reads[step] if x in done and x.size == step.size]
        if same and step.operation in _EXPRESSIONS:
            start = places[same[0]]
        else:
            for other in sorted(live, key=places.__getitem__):
                if places[other] < start + step.size:
                    start = places[other] + other.size
        places[step], live = start, live - done | {step}
    return places


def _ends(take: Value) -> np.ndarray:
    """Where each operand of `take` ends, when they are laid end to end."""
    return np.cumsum([x.size for x in take.operands])


class _Body:
    """Writes the statements that compute a circuit, and collects the constants that they need."""

    def __init__(self, circuit: Circuit) -> None:
        self.constants: list[str] = []
        self.places = _layout(circuit)

    def _constant(self, values: Any, kind: str = "float") -> str:
        self.constants.append(_array(kind, name := f"c{len(self.constants)}", values))
        return name

    def entry(self, operand: Any, index: str = "i") -> str:
        """An expression for the entry of a value or a constant at `index`. One entry repeats."""
        if not isinstance(operand, Value):
            return (
                f"{self._constant(operand)}[{index}]"
                if operand.size > 1
                else _number(operand.item())
            )
        if operand not in self.places:
            return self._taken(operand, index)
        return f"work[{self.places[operand]}{f' + {index}' * (operand.size > 1)}]"

    def _taken(self, take: Value, index: str) -> str:
        if (ends := _ends(take))[-1] == 1:
            return self.entry(take.operands[0])
        source = f"{self._constant(take.detail, 'long')}[{index}]"
        choices = (
            f"{source} < {end} ? " * int(end < ends[-1])
            + self.entry(x, f"{source} - {end - x.size}")
            for x, end in zip(take.operands, ends, strict=True)
        )
        return f"({' : '.join(choices)})"

    def computed(self, step: Value) -> str:
        """The loop that computes `step`."""
        operation, operands, inner_loop, result = step.operation, step.operands, "", "x"
        if operation == "take":
            result = self._taken(step, "i")
        elif operation == "matmul":
            inner, columns = operands[1].shape
            left = self.entry(operands[0], f"i / {columns} * {inner} + j")
            right = self.entry(operands[1].T, f"i % {columns} * {inner} + j")
            inner_loop = f"for (x = 0, j = 0; j < {inner}; j++) x += {left} * {right}; "
        elif operation.endswith("_of"):
            kind = {"sum_of": "add", "max_of": "max", "min_of": "min"}[operation]
            entry = self.entry(operands[0], f"i * {step.detail} + j")
            merged = f"j == 0 ? {entry} : {_EXPRESSIONS[kind].format('x', entry)}"
            inner_loop = f"for (j = 0; j < {step.detail}; j++) x = {merged}; "
        else:
            result = _EXPRESSIONS[operation].format(*map(self.entry, operands))
        return _each(step.size, f"{inner_loop}{self.entry(step)} = {result};")


def _each(size: int, statements: str) -> str:
    return f"for (i = 0; i < {size}; i++) {{ {statements} }}"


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
    good, bad = (
        f"{prefix}_act({', '.join(arguments[name] for name in sizes)})"
        for arguments in (given, given | {"obs": "test_bad[step % 2]"})
    )
    actions, remembered = sizes["action"], sizes.get("memory", 0)
    refused = [f"failures += {bad} == 0;", _each(actions, "failures += !isnan(action[i]);")]
    if remembered:
        refused.insert(0, _each(remembered, "before[i] = memory[i];"))
        refused.append(_each(remembered, "failures += memory[i] != before[i];"))
    error = f"fabsf(action[i] - test_action[step * {actions} + i])"
    acted = (
        f"failures += {good} != 0;",
        _each(actions, f"failures += !({error} <= test_tolerance[i]);"),
    )
    return [
        *(_array(obs_type if k == "obs" else "float", f"test_{k}", v) for k, v in episode.items()),
        _array("float", "test_tolerance", tolerance),
        f"static const {obs_type} test_bad[2][{sizes['obs']}] = {{{{NAN}}, {{INFINITY}}}};",
        f"\nint {prefix}_self_test(void) {{",
        f"    float action[{actions}];",
        *([f"    float memory[{remembered}] = {{0}}, before[{remembered}];"] if remembered else []),
        "    long step, i;\n    int failures = 0;",
        f"    for (step = 0; step < {_TEST_STEPS}; step++) {{",
        *(f"        {line}" for line in (*refused, *acted)),
        "    }\n    return failures;\n}",
    ]


def _with_c_linkage(lines: list[str]) -> list[str]:
    return [_IN_CPP.format('extern "C" {'), *lines, _IN_CPP.format("}")]


def _header(prefix: str, sizes: dict[str, int], signature: str, stack: int) -> str:
    macro = prefix.upper()
    functions = [
        "/* Computes one step's action, and returns 0. If an input or a result is not finite, it",
        " * returns 1, writes NaN to all of the action and changes nothing else.",
        *(f" *   {name}: {_ARGUMENTS[name]}" for name in sizes),
        f" */\n{signature};\n",
        "/* Returns how many checks this build fails, which should be 0. Avoid -ffast-math. */",
        f"int {prefix}_self_test(void);",
    ]
    lines = [
        f"{_HEADER_START} It keeps no state, so any thread may call it. */",
        f"#ifndef {macro}_H\n#define {macro}_H\n",
        *(f"#define {macro}_{k.upper()}_SIZE {n}" for k, n in sizes.items() if k != "last_cost"),
        "\n/* The most stack that either function needs, apart from its calls to math.h. */",
        f"#define {macro}_STACK_BYTES {stack}",
        *_with_c_linkage(functions),
        "#endif\n",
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
    signature = f"int {prefix}_act({', '.join(types[name] + name for name in sizes)})"
    read = {name: f"{name}[i]" for name in sizes}
    read |= {"noise": "noise ? noise[i] : 0", "last_cost": "last_cost"}
    if offset.size:
        body.constants.append(_array("double", "offset", offset))
        read["obs"] = "(float)(obs[i] - offset[i])"
    work = max(start + value.size for value, start in body.places.items())
    lines = [f"float work[{work}], x = 0;", "long i, j = 0;", "int bad = 0;", "(void)x, (void)j;"]
    # All inputs are copied before any output is written, so the two may overlap.
    for name, value in circuit.inputs.items():
        own = body.entry(value)
        lines.append(_each(value.size, f"{own} = {read[name]}; bad |= !isfinite({own});"))
    lines += [body.computed(step) for step in circuit.steps if step in body.places]
    lines += [
        _each(x.size, f"bad |= !isfinite({body.entry(x)});") for x in circuit.outputs.values()
    ]
    lines.append(f"if (bad) {{ {_each(sizes['action'], 'action[i] = NAN;')} return 1; }}")
    for name, value in circuit.outputs.items():
        lines.append(_each(value.size, f"{name.removeprefix('next_')}[i] = {body.entry(value)};"))
    # Beyond the arrays, this allows for two frames, and for temporaries that are not optimised out.
    stack = 4 * (work + sizes["action"] + 2 * sizes.get("memory", 0))
    stack += 512 + 16 * sum(len(step.operands) for step in circuit.steps)
    description: dict[str, Any] = {"prefix": prefix, "arguments": sizes, "obs_type": obs_type}
    description |= described(policy.spec) | metadata
    # Without these characters, no text of the user's can end the comment or form a trigraph.
    text = re.sub(r"[*?]", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(description))
    code = [
        *body.constants,
        f"\n{signature} {{",
        *(f"    {line}" for line in lines),
        "    return 0;\n}\n",
        *_self_test(policy, prefix, sizes, obs_type),
    ]
    source = [f"/* {DESCRIPTION}{text} */\n\n#include <math.h>", *_with_c_linkage(code)]
    return "\n".join(source), _header(prefix, sizes, signature, stack)


def export_c(policy: Policy, path: Path, metadata: dict[str, Any]) -> None:
    """Write one seed's policy to the C file `path`, and its header beside it."""
    prefix = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    prefix = prefix if prefix[:1].isalpha() else f"policy_{prefix}".rstrip("_")
    beside = path.with_suffix(".h")
    for file, start in ((path, f"/* {DESCRIPTION}"), (beside, _HEADER_START)):
        refuse_foreign(file, b"^" + re.escape(start.encode()), "export")
    source, header = to_c(policy, prefix, metadata)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(beside, header)
    write_atomically(path, source)

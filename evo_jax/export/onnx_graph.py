"""Exports a policy as an ONNX graph."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.algorithms.common.policy import Policy
from evo_jax.controllers.acting import circuit_of, described, visible_offset
from evo_jax.controllers.circuit import Value
from evo_jax.errors import InputError, require
from evo_jax.files import refuse_foreign, write_atomically, writing

_OPSET, _IR_VERSION = 17, 8
_MARK = rb"^\x08.\x12\x07evo-jax"  # A model's first two fields: IR version and producer's name.
_OPERATORS = {
    "logistic": "Sigmoid",
    "eq": "Equal",
    "lt": "Less",
    "le": "LessOrEqual",
    "max_of": "ReduceMax",
    "min_of": "ReduceMin",
}


class _Graph:
    """Builds an ONNX graph one node at a time. Values are referred to by their names."""

    def __init__(self) -> None:
        self.onnx = require("onnx", "onnx")
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def __call__(self, operator: str, *inputs: Any, name: str | None = None, **options: Any) -> str:
        """Add a node and return its output's name. Inputs that are not names become constants."""
        name = name or f"{operator.lower()}_{len(self.nodes)}"
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        self.nodes.append(self.onnx.helper.make_node(operator, names, [name], **options))
        return name

    def constant(self, value: Any, dtype: type = np.float32) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(self.onnx.numpy_helper.from_array(np.asarray(value, dtype), name))
        return name

    def shaped(self, x: str, *shape: int) -> str:
        """`x`, with this `shape` after its batch axis."""
        return self("Reshape", x, self.constant([0, *shape], np.int64))

    def _taken(self, step: Value, names: dict[Value, str]) -> str:
        """Constants have no batch axis, so they are put in after the values have been gathered."""
        parts = step.operands
        is_value = np.repeat([isinstance(x, Value) for x in parts], [x.size for x in parts])
        values = [names[x] for x in parts if isinstance(x, Value)]
        joined = self("Concat", *values, axis=1) if len(values) > 1 else values[0]
        places = np.maximum(np.cumsum(is_value) - 1, 0)[step.detail]
        taken = self("Gather", joined, self.constant(places, np.int64), axis=1)
        if is_value.all():
            return taken
        constants = np.concatenate([np.zeros(x.size) if isinstance(x, Value) else x for x in parts])
        return self(
            "Where", self.constant(is_value[step.detail], bool), taken, constants[step.detail]
        )

    def computed(self, step: Value, names: dict[Value, str]) -> str:
        """Add the nodes for one `step` of a circuit, whose earlier values have these `names`."""
        operation, types = step.operation, self.onnx.TensorProto
        operator = _OPERATORS.get(operation, operation.capitalize())
        first, *rest = (names[x] if isinstance(x, Value) else x for x in step.operands)
        if operation == "take":
            return self._taken(step, names)
        if operation == "matmul":
            if (rows := step.size // step.operands[1].shape[1]) == 1:
                return self("MatMul", first, *rest)
            return self.shaped(
                self("MatMul", self.shaped(first, rows, len(rest[0])), *rest), step.size
            )
        if operation.endswith("_of"):
            groups = self.shaped(first, step.size, step.detail)
            if operation == "sum_of":
                return self("ReduceSum", groups, self.constant([2], np.int64), keepdims=0)
            return self(operator, groups, axes=[2], keepdims=0)
        if operation == "where":
            first = self("Cast", first, to=types.BOOL)
        result = self(operator, first, *rest)
        return self("Cast", result, to=types.FLOAT) if operation in ("eq", "lt", "le") else result

    def model(
        self, inputs: dict[str, list[int]], outputs: dict[str, list[int]], doubles: tuple[str, ...]
    ) -> Any:
        """Return the checked model. `inputs` and `outputs` give shapes without the batch axis.

        All are float32, except for the `doubles`.
        """
        helper, types = self.onnx.helper, self.onnx.TensorProto
        described = (
            [
                helper.make_tensor_value_info(
                    k, types.DOUBLE if k in doubles else types.FLOAT, ["batch", *v]
                )
                for k, v in shapes.items()
            ]
            for shapes in (inputs, outputs)
        )
        graph = helper.make_graph(self.nodes, "policy", *described, initializer=self.constants)
        opsets = [helper.make_opsetid("", _OPSET)]
        model = helper.make_model(
            graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="evo-jax"
        )
        self.onnx.checker.check_model(model, full_check=True)
        return model


def to_onnx(policy: Policy, metadata: dict[str, str] | None = None) -> Any:
    """Return one seed's policy as an ONNX model, with the inputs and outputs in docs/export.md."""
    node, circuit, offset = _Graph(), circuit_of(policy), visible_offset(policy.spec)
    names = {value: name for name, value in circuit.inputs.items()}
    inputs = {name: [value.size] for name, value in circuit.inputs.items()}
    if offset.size:
        obs = node("Sub", "obs", node.constant(offset, np.float64))
        names[circuit.inputs["obs"]] = node("Cast", obs, to=node.onnx.TensorProto.FLOAT)
    if "last_cost" in inputs:
        names[circuit.inputs["last_cost"]], inputs["last_cost"] = node.shaped("last_cost", 1), []
    for step in circuit.steps:
        names[step] = node.computed(step, names)
    for name, value in circuit.outputs.items():
        node("Identity", names[value], name=name)
    outputs = {name: [value.size] for name, value in circuit.outputs.items()}
    model = node.model(inputs, outputs, ("obs",) if offset.size else ())
    forms = {name: json.dumps(leaves) for name, leaves in described(policy.spec).items()}
    node.onnx.helper.set_model_props(model, forms | (metadata or {}))
    return model


def export(policy: Policy, path: Path, metadata: dict[str, str]) -> None:
    """Write one seed's policy to the ONNX file `path`, with this `metadata`."""
    if path.suffix.lower() != ".onnx":
        raise InputError(f"--out={path} must be a file that ends in .onnx or .c")
    refuse_foreign(path, _MARK, "export")
    content = to_onnx(policy, metadata).SerializeToString()
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)

"""Lowers a JAX function to a circuit of four kinds of operation, which is easy to write out.

Every export is made from the very function that the verdict judged. In a circuit each value is a
flat vector of float32, with truth as 1 and 0. All that does not depend on an input is computed
here, and every way of moving data becomes one table of indices.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from evo_jax.errors import InputError

UNARY = (
    "neg",
    "abs",
    "sign",
    "floor",
    "exp",
    "log",
    "sqrt",
    "tanh",
    "logistic",
    "erf",
    "sin",
    "cos",
)
BINARY = ("add", "sub", "mul", "div", "pow", "max", "min", "eq", "lt", "le")
_MOVES = (
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "slice", "concatenate", "split"),
    *("rev", "pad", "stack", "unstack", "tile", "copy", "copy_p", "stop_gradient"),
)
_INDEXED_MOVES = ("gather", "dynamic_slice")  # Their later operands are indices.
_REDUCTIONS = {"sum": "sum", "max": "max", "min": "min", "or": "max", "and": "min"}
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint")


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    """A vector of `size` numbers that `operation` computes from its `operands`.

    An operand is another value, or a constant array. The operations are:

    - "input", whose `detail` is its name;
    - "take": the entries of all operands, laid end to end, at the indices in `detail`;
    - "matmul": the first operand, as rows, times the constant matrix that is the second;
    - "sum_of", "max_of" and "min_of": of each `detail` consecutive entries;
    - "where", or one of `UNARY` and `BINARY`, entry by entry. An operand of size 1 is repeated.
    """

    operation: str
    size: int
    operands: tuple[Any, ...] = ()
    detail: Any = None


class Circuit(NamedTuple):
    """The `inputs` and `outputs` by name, and the `steps` between them in order."""

    inputs: dict[str, Value]
    steps: list[Value]
    outputs: dict[str, Value]


class _Unsupported(Exception):
    """An operation of JAX's that a circuit cannot express."""


def _constant(value: Any) -> np.ndarray:
    return np.asarray(value, np.float32).ravel()


def _apply(operation: str, *operands: Any) -> Value:
    own = tuple(x if isinstance(x, Value) else _constant(x) for x in operands)
    return Value(operation, max(x.size for x in own), own)


def _take(sources: list[Any], indices: Any) -> Any:
    """The entries of `sources`, laid end to end, at `indices`. Unused sources are left out."""
    sources = [x if isinstance(x, Value) else _constant(x) for x in sources]
    indices, sizes = np.array(indices, int).ravel(), np.array([x.size for x in sources])
    owners = np.searchsorted(np.cumsum(sizes), indices, side="right")
    used = np.isin(np.arange(len(sources)), owners)
    indices -= np.cumsum(sizes * ~used)[owners]
    sources = [source for source, is_used in zip(sources, used, strict=True) if is_used]
    if not any(isinstance(x, Value) for x in sources):
        return np.concatenate([np.zeros(0, np.float32), *sources])[indices]
    if len(sources) == 1 and sources[0].operation == "take":
        return _take(list(sources[0].operands), sources[0].detail[indices])
    if len(sources) == 1 and np.array_equal(indices, np.arange(sources[0].size)):
        return sources[0]
    return Value("take", len(indices), tuple(sources), indices)


def _numbered(shape: tuple[int, ...], first: int = 0) -> np.ndarray:
    return np.arange(first, first + math.prod(shape), dtype=np.int32).reshape(shape)


def _bound(equation: Any, *operands: Any, **changes: Any) -> list[Any]:
    """The results of one of JAX's operations on constants."""
    results = equation.primitive.bind(*operands, **equation.params | changes)
    return list(results) if equation.primitive.multiple_results else [results]


def _moved(equation: Any, operands: list[Any], shapes: list[tuple]) -> list[Any]:
    """Find out where an operation moves each entry, by giving it the entries' numbers."""
    count = 1 if equation.primitive.name in _INDEXED_MOVES else len(operands)
    if any(isinstance(x, Value) for x in operands[count:]):
        raise _Unsupported("indexing by a computed value")
    firsts = np.cumsum([0, *map(math.prod, shapes[:count])])
    numbers = map(_numbered, shapes[:count], firsts)
    changes = {"fill_value": 0} if "fill_value" in equation.params else {}
    moved = _bound(equation, *numbers, *operands[count:], **changes)
    return [_take(operands[:count], indices) for indices in moved]


def _reduced(kind: str, grouped: Any, count: int) -> Any:
    return grouped if count == 1 else Value(f"{kind}_of", grouped.size // count, (grouped,), count)


def _product(equation: Any, operands: list[Any], shapes: list[tuple]) -> Value:
    """A `dot_general`: a matrix product if one factor is constant, and otherwise sums of terms."""
    summed, batch = equation.params["dimension_numbers"]
    tables = []  # The numbers of each factor's entries, as [batch, free, summed].
    for shape, own_summed, own_batch in zip(shapes, summed, batch, strict=True):
        free = [axis for axis in range(len(shape)) if axis not in (*own_summed, *own_batch)]
        sizes = [math.prod(shape[a] for a in axes) for axes in (own_batch, free, own_summed)]
        tables.append(_numbered(shape).transpose(*own_batch, *free, *own_summed).reshape(sizes))
    (left, right), (rows, columns) = operands, tables
    if len(rows) == 1 and not isinstance(right, Value):
        matrix = _constant(right)[columns[0]].T
        return Value("matmul", rows.shape[1] * matrix.shape[1], (_take([left], rows), matrix))
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    terms = _apply("mul", _take([left], rows), _take([right], columns))
    return _reduced("sum", terms, rows.shape[-1])


def _windows(numbers: np.ndarray, outside: int, sizes: Any, params: dict[str, Any]) -> np.ndarray:
    """The entries of each window, [*positions, *sizes]. Padding has the number `outside`."""
    if any(step != 1 for step in params["base_dilation"]):
        raise _Unsupported("a transposed convolution")
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, params["gaps"], strict=True)]
    padded = np.pad(numbers, params["padding"], constant_values=outside)
    steps = (slice(None, None, step) for step in (*params["window_strides"], *params["gaps"]))
    return np.lib.stride_tricks.sliding_window_view(padded, spans)[tuple(steps)]


def _pooled(kind: str, equation: Any, operand: Value, shape: tuple) -> Value:
    params, sizes = equation.params, equation.params["window_dimensions"]
    params = params | {"gaps": params["window_dilation"]}
    windows = _windows(_numbered(shape), operand.size, sizes, params)
    neutral = {"sum": 0.0, "max": -3e38, "min": 3e38}[kind]
    return _reduced(kind, _take([operand, neutral], windows), math.prod(sizes))


def _convolved(equation: Any, operands: list[Any], shapes: list[tuple]) -> Value:
    (image, kernel), params = operands, equation.params
    if isinstance(kernel, Value) or params["feature_group_count"] != 1:
        raise _Unsupported("a grouped or computed convolution")
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    kernel = np.asarray(kernel, np.float32).transpose(kernel_axes)  # [out, in, *space]
    layout = {
        "base_dilation": params["lhs_dilation"],
        "gaps": (1, 1, *params["rhs_dilation"]),
        "padding": ((0, 0), (0, 0), *params["padding"]),
        "window_strides": (1, 1, *params["window_strides"]),
    }
    numbers = _numbered(shapes[0]).transpose(image_axes)
    windows = _windows(numbers, image.size, (1, *kernel.shape[1:]), layout)
    batch, _, *space = windows.shape[: numbers.ndim]
    shape, matrix = (batch, *space, len(kernel)), kernel.reshape(len(kernel), -1).T
    result = Value("matmul", math.prod(shape), (_take([image, 0.0], windows), matrix))
    order = np.moveaxis(_numbered(shape), -1, 1).transpose(np.argsort(result_axes))
    return _take([result], order)


def _entrywise(equation: Any, x: list[Any]) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in (*UNARY, *BINARY) and (name != "div" or equation.outvars[0].aval.dtype.kind == "f"):
        return _apply(name, *x)
    was, becomes = (part[0].aval.dtype.kind for part in (equation.invars, equation.outvars))
    rules: dict[str, Callable[[], Any]] = {
        "gt": lambda: _apply("lt", *x[::-1]),
        "ge": lambda: _apply("le", *x[::-1]),
        "ne": lambda: _apply("sub", 1, _apply("eq", *x)),
        "square": lambda: _apply("mul", *x, *x),
        "rsqrt": lambda: _apply("div", 1, _apply("sqrt", *x)),
        "log1p": lambda: _apply("log", _apply("add", 1, *x)),
        "expm1": lambda: _apply("sub", _apply("exp", *x), 1),
        "erfc": lambda: _apply("sub", 1, _apply("erf", *x)),
        "integer_pow": lambda: (
            _apply("mul", *x, *x) if params["y"] == 2 else _apply("pow", *x, params["y"])
        ),
        "is_finite": lambda: _apply("le", _apply("abs", *x), np.finfo(np.float32).max),
        "clamp": lambda: _apply("min", _apply("max", x[1], x[0]), x[2]),
    }
    if was == "b":
        rules["and"], rules["or"] = lambda: _apply("min", *x), lambda: _apply("max", *x)
        rules["not"] = lambda: _apply("sub", 1, *x)
        rules["select_n"] = lambda: _apply("where", x[0], x[2], x[1])
    if equation.outvars[0].aval.dtype.itemsize >= 4 and (becomes == "f" or was != "f"):
        rules["convert_element_type"] = lambda: x[0]  # Those that lose nothing.
    if name not in rules:
        raise _Unsupported(name)
    return rules[name]()


def _lowered(equation: Any, operands: list[Any]) -> list[Any]:
    """The results of one of JAX's operations, of whose `operands` some are values."""
    name, params = equation.primitive.name, equation.params
    shapes, shape = [one.aval.shape for one in equation.invars], equation.outvars[0].aval.shape
    if name in (*_MOVES, *_INDEXED_MOVES):
        return _moved(equation, operands, shapes)
    if name == "dot_general":
        return [_product(equation, operands, shapes)]
    if name == "conv_general_dilated":
        return [_convolved(equation, operands, shapes)]
    if kind := _REDUCTIONS.get(name.removeprefix("reduce_window_")) if "window" in name else None:
        return [_pooled(kind, equation, operands[0], shapes[0])]
    if kind := _REDUCTIONS.get(name.removeprefix("reduce_")) if "reduce_" in name else None:
        axes = params["axes"]
        order = np.moveaxis(_numbered(shapes[0]), axes, range(-len(axes), 0))
        return [_reduced(kind, _take(operands, order), order.size // math.prod(shape))]
    spread = [
        x if math.prod(own) == 1 else _take([x], np.broadcast_to(_numbered(own), shape))
        for x, own in zip(operands, shapes, strict=True)
    ]
    return [_entrywise(equation, spread)]


def _evaluated(jaxpr: Any, constants: list[Any], arguments: list[Any]) -> list[Any]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        value = variable.val if isinstance(variable, Literal) else known[variable]
        if isinstance(value, Value) and value.size:
            return value
        value = np.zeros(0) if isinstance(value, Value) else value
        return np.asarray(value, variable.aval.dtype).reshape(variable.aval.shape)

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if equation.primitive.name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _evaluated(
                getattr(inner, "jaxpr", inner), getattr(inner, "consts", []), operands
            )
        elif not any(variable.aval.size for variable in equation.outvars):
            results = [np.zeros(0)] * len(equation.outvars)
        elif any(isinstance(x, Value) for x in operands):
            results = _lowered(equation, operands)
        else:
            results = _bound(equation, *map(jnp.asarray, operands))
        known |= dict(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _in_order(outputs: list[Value]) -> list[Value]:
    """All that `outputs` depend on, but for the inputs. Each comes after its operands."""
    done: dict[Value, None] = {}
    waiting = list(outputs)
    while waiting:
        missing = [x for x in waiting[-1].operands if isinstance(x, Value) and x not in done]
        if not missing:
            done[waiting.pop()] = None
        waiting += missing
    return [value for value in done if value.operation != "input"]


def lower(function: Callable[..., dict[str, Any]], shapes: dict[str, tuple[int, ...]]) -> Circuit:
    """The circuit of a `function` of float32 inputs, by their names and `shapes`."""
    inputs = {name: Value("input", math.prod(shape), detail=name) for name, shape in shapes.items()}
    blanks = (np.zeros(shape, np.float32) for shape in shapes.values())
    closed, results = jax.make_jaxpr(function, return_shape=True)(*blanks)
    try:
        values = _evaluated(closed.jaxpr, closed.consts, list(inputs.values()))
    except _Unsupported as error:
        raise InputError(
            f"this policy's network uses {error}, which cannot be exported. Build it from dense "
            "layers, convolutions, pooling, normalisation and the usual activations, or deploy "
            "run.controller()."
        ) from None
    outputs = dict(zip(sorted(results), values, strict=True))
    return Circuit(inputs, _in_order(values), {name: outputs[name] for name in sorted(results)})

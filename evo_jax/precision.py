"""A decorator that keeps matrix products at full float32 precision on every device."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_float32(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap `function` so that its matrix products use full float32 precision.

    By default, recent GPUs multiply matrices with about three significant digits, which is too few
    for physics or conjugate gradient.
    """

    @functools.wraps(function)
    def precise(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("float32"):
            return function(*arguments, **keywords)

    return precise

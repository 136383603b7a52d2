"""Calling a user's equation, and refusing one that does not act point by point."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmt.arguments.conversion import arrays
from jaxmt.arguments.functions import require_callable
from jaxmt.backend.settings import under_users_settings
from jaxmt.backend.tracing import operations_in
from jaxmt.bases.basis import Basis
from jaxmt.kernels.arrays import cast
from jaxmt.operation import in_form

_POINTS = 1009  # No array of the user's is likely to have an axis of this length.
_MOST_GUESSED = 8


def require_arguments(equation: Callable[..., Any], order: int, arguments: list[str]) -> None:
    """Refuse a function that cannot take the arguments with these names."""
    names = ", ".join(arguments)
    require_callable(equation, "equation", f"equation({names})")
    try:
        inspect.signature(equation).bind(*arguments)
    except TypeError as error:
        raise TypeError(
            f"With `order={order}`, `equation` is called as equation({names}), but: {error}."
        ) from None
    except ValueError:  # It has no signature to look at.
        pass


def at_a_point(
    basis: Basis, equation: Callable[..., Any], coupled: bool, x: Array, derivatives: Array
) -> Array:
    """The equation's result, for derivatives of shape (orders, functions, points).

    Unless `coupled`, the user's u has no axis of functions.
    """
    values = derivatives if coupled else derivatives[:, 0]
    result = under_users_settings(equation, x, *values)
    return checked_result(basis, result, values[0]).reshape(derivatives.shape[1:])


def checked_result(basis: Basis, returned: Any, u: Array) -> Array:
    """What the equation returned for this u, as an array of the same type."""
    (result,) = arrays(u.dtype, **{"the result of equation": returned})
    if in_form(basis, result, "the result of equation").shape != u.shape:
        raise ValueError(
            f"`equation` must act point by point, and return one row for each row of `start`. For "
            f"a u of shape {u.shape}, it returned shape {result.shape}."
        )
    return basis.in_form(cast(result, u.dtype))


def _traced(function: Callable[..., Array], example: Any, functions: int, points: int) -> Any:
    """The jaxpr for so many functions and points, or None if the equation cannot take them.

    The example holds coordinates of shape (1,), and derivatives of shape (..., functions, 1).
    """

    def resized(array: np.ndarray) -> np.ndarray:
        leading = (*array.shape[:-2], functions) if array.ndim > 1 else ()
        return np.zeros((*leading, points), array.dtype)

    try:
        return jax.make_jaxpr(lambda *args: function(*args))(*map(resized, example))
    except Exception:
        return None


def _mixes_points(operation: Any) -> bool:
    shapes = [getattr(operand.aval, "shape", ()) for operand in operation.invars]
    name = operation.primitive.name
    params = operation.params
    if name == "slice":  # as in `roll` or `diff`. A single entry is all that a point has anyway.
        pairs = zip(shapes[0], operation.outvars[0].aval.shape, strict=True)
        return any(before == _POINTS and 1 < after < _POINTS for before, after in pairs)
    if name.startswith(("reduce_", "arg")):
        axes = params.get("axes", ())
    elif name.startswith("cum"):
        axes = [params["axis"]]
    elif name == "dot_general":
        axes = params["dimension_numbers"][0][0]
    else:
        axes = {"rev": params.get("dimensions"), "sort": [params.get("dimension")], "fft": [-1]}
        axes = axes.get(name, ())
    return any(shapes[0][axis] == _POINTS for axis in axes)


def require_pointwise(function: Callable[..., Array], example: Any) -> None:
    """Refuse a reduction over the points. At one point at a time, it would do nothing.

    An equation that can take only one point is pointwise by construction.
    """
    traced = _traced(function, example, example[-1].shape[-2], _POINTS)
    for operation in operations_in(traced) if traced is not None else ():
        if _mixes_points(operation):
            raise ValueError(
                f"`equation` must act point by point, but its `{operation.primitive.name}` "
                "combines different points, as `u.sum()` or `u.max()` do. `solve` calls it at one "
                "point at a time, so that would do nothing. Use `symbol` for a convolution, an "
                "outer iteration for a term such as ∫u, and `axis=0` to sum over coupled functions."
            )


def require_one_function(
    at_a_point: Callable[..., Array], example: Any, sizes: tuple[int, ...]
) -> None:
    """With no `start`, refuse an equation for several functions. It takes `coupled` first."""

    def takes(coupled: bool, functions: int) -> bool:
        return _traced(functools.partial(at_a_point, coupled), example, functions, 1) is not None

    if takes(False, 1):
        return
    for count in range(2, _MOST_GUESSED + 1):
        if takes(True, count):
            raise ValueError(
                f"`equation` seems to couple {count} functions, but with no `start` there is one. "
                f"Pass a `start` with a row for each, such as `jnp.zeros({(count, *sizes)})`."
            )

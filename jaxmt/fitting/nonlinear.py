"""Learning a basis's parameters from data."""

import functools
import math
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxmt.arguments.conversion import Data, describe, integer, is_concrete
from jaxmt.backend.loops import extent
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import left_to_xla
from jaxmt.bases.basis import AnyBasis, Basis, holds_bases
from jaxmt.fitting.diagnose.convergence import has_converged, is_blurred
from jaxmt.fitting.diagnose.of_fit import warn_of_fit
from jaxmt.fitting.finish.assemble import assemble
from jaxmt.fitting.minimise.expansion import search as any_basis
from jaxmt.fitting.minimise.expansion.variable_projection import (
    has_wider_derivatives,
    works_in_blocks,
)
from jaxmt.fitting.minimise.lines import known_count as lines
from jaxmt.fitting.prepare.arguments import check_degree, check_samples, require_one_row
from jaxmt.fitting.prepare.options import Learn, Options, check_learn
from jaxmt.fitting.prepare.samples import MAX_FACTORED, Prior, Samples, padded
from jaxmt.fitting.prepare.scaling import prepare
from jaxmt.fitting.prepare.sharding import on_devices
from jaxmt.fitting.report.lines import no_sum_of_lines
from jaxmt.fitting.result import Fit
from jaxmt.kernels.arrays import in_numpy, namespace

if TYPE_CHECKING:
    import optax

_MAX_ENTRIES = 2**26
"""The most entries in a design matrix that is held whole."""

_MAX_ON_HOST = 2**20
"""Up to this many entries, NumPy finishes a fit of lines sooner than XLA would compile it."""


@default_settings
def fit(
    basis: AnyBasis,
    x: Data,
    y: Data,
    *,
    learn: Learn = ("lam",),
    phase: bool = True,
    weights: Data | None = None,
    sigma: Data | None = None,
    smoothing: Data | Literal["auto"] | None = None,
    background: int | None = None,
    errors: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    progress: bool = False,
    axis: int = -1,
) -> Fit[AnyBasis]:
    """Minimise the loss of `least_squares` over leaves of the basis too, and return a `Fit`.

    It starts from the given basis or from one placed on the data, whichever is better, and never
    ends worse. So the poles of a `MultiPole` need no guess, and neither does the sign of the scale
    of a single complex line. Lines keep the order of the poles that they are near, and otherwise
    ascend. Rows of `y` share the result; for one basis per row, use `jax.vmap`. Derivatives are
    those of the minimum, so they hold if `converged`. The units of x and y do not matter. A step
    costs about as much as `least_squares`.

    An eager fit of a sum of lines to a small table runs on the host, and compiles nothing. Any
    other eager fit compiles once for all tables of about the same length.

    Points × size is at most 2²⁶, unless only λ is learnt, for a Malmquist–Takenaka,
    Fourier–Laguerre or Hermite basis, with no `background`, `errors` or automatic smoothing.

    Args:
        basis: The start, and the leaves that are not learned.
        x: Points of shape (points,).
        y: Data of shape (..., points).
        learn: Any of "lam", "center", "scale", "alpha", "omega" and "delta". Or a dict of masks
            for them, such as `{"center": [False, True], "scale": True}`. What is not learnt keeps
            its value and its place, and has error 0.
        phase: If false, every amplitude is real, so each line is symmetric and peaks at its
            `center`. It is for a sum of lines: a real or causal `MultiPole` with each pole used
            once, or a `MalmquistTakenaka` or `FourierLaguerre` of size 2 if real, or 1 if complex.
        weights: As for `least_squares`.
        sigma: Known standard deviations, in place of `weights`: one number, or of the shape of
            `x` or of `y`. The loss is then χ², and errors follow from them and not from the
            residual. For complex data it is that of each part. A point where it is ∞ is ignored.
        smoothing: As for `least_squares`. By default, the search is that of plain least squares,
            and the prior damps the coefficients in the basis that it finds. A sum of lines is
            never damped by default.
        background: The degree of a polynomial that is fitted along with the expansion.
        errors: Keep the covariance, for `Fit.lines` and `standard_error`. `y` must be one row.
        optimizer: An optax optimiser, in place of Levenberg–Marquardt. It sees the loss
            over Σ weights·|y|², and parameters that are free of units and start at 0. It
            must need only the loss and its gradient, so not `lookahead` or `contrib.sophia`.
        steps: At most this many. The default is 100, or 1000 with an optimiser.
        progress: Show a progress bar. Needs tqdm.
        axis: The axis of `y` that holds the points.

    Returns:
        A `Fit` whose coefficients have the shape of `y`, with `basis.size` in place of the points.

    >>> x = jnp.linspace(1560, 1600, 200)
    >>> result = jaxmt.fit(jaxmt.MalmquistTakenaka(2, real=True), x, 1 / (4 + (x - 1580) ** 2))
    >>> print(f"{result.basis.lam:.2f}", result.converged)
    1580.00+2.00j True
    """
    if holds_bases(basis):
        raise TypeError(
            "`fit` takes one basis, and not a tuple. To learn λ in several dimensions, call "
            "`least_squares` inside a training loop, and differentiate its residual. To fit along "
            "one `axis` of the data, pass that axis's basis."
        )
    data, x_rounding = check_samples(basis, x, y, weights, smoothing, axis, sigma)
    if basis.is_lines and data.prior is Prior.WHERE_NEEDED:  # They are a model, and need no other.
        data = data._replace(prior=None)
    require_one_row(errors, data)
    options = Options(
        masks=check_learn(basis, learn),
        optimizer=_check_optimizer(optimizer),
        steps=_check_steps(steps, optimizer),
        progress=bool(progress),
        degree=check_degree(background, data),
        errors=bool(errors),
        phase=_check_phase(basis, data, phase),
        axis=(axis + 1) % data.y.ndim - 1,
        dtype=data.x.dtype,
    )
    _check_size(basis, data, options)

    host_basis = _for_the_host(basis, data, options)
    if host_basis is None:
        result = _compiled_fit(basis, padded(data) if is_concrete(basis, data) else data, options)
    else:
        with np.errstate(all="ignore"):
            in_double = _stages(in_numpy(host_basis), in_numpy(data), options)
            result = in_numpy(in_double, options.dtype)
    if x_rounding:
        result = result._replace(converged=result.converged & ~is_blurred(result.basis, x_rounding))
    if host_basis is not None:
        result = jax.device_put(result)

    with np.errstate(all="ignore"):
        warn_of_fit(result, data.observations, options, x_rounding)
    return result.with_extras(data=data.observations) if is_concrete(data) else result


def _stages(basis: Basis, data: Samples, options: Options) -> Fit:
    """Prepare, minimise, finish and diagnose, in the array backend of the arguments."""
    as_lines = _suits_model_of_lines(basis, data)
    # To the model of lines, a single complex line is causal too.
    causal = not basis.real if as_lines else basis.causal
    prepared = prepare(data, options.unknowns(basis), options.degree, causal)
    minimise = lines.minimise if as_lines else any_basis.minimise
    minimum = minimise(basis, prepared, options)
    result = assemble(minimum, prepared, options.axis)
    return result._replace(converged=has_converged(minimum, prepared, options))


@functools.partial(jax.jit, static_argnums=2)
def _compiled_fit(basis: Basis, data: Samples, options: Options) -> Fit:
    @left_to_xla
    def on_device(basis: Basis, data: Samples) -> Fit:
        return _stages(basis.cast(options.dtype), data, options)

    def result_specs(coeffs: Any) -> Fit:
        whole: Any = PartitionSpec()
        return Fit(whole, coeffs, whole, whole).with_extras(
            axis=options.axis,
            background=None if options.degree is None else whole,
            covariance=whole if options.errors else None,
        )

    # The search for lines, the choice of a ridge and the errors need all data on each device.
    has_one_pole = math.prod(basis.leaf_shape("center")) == 1
    is_plain = options.degree is None and options.phase and not options.errors
    split_rows = has_one_pole and is_plain and data.prior is not Prior.ALWAYS
    split_points = split_rows and has_wider_derivatives(basis, options.names)
    return on_devices(
        on_device,
        basis,
        data,
        options.axis,
        result_specs,
        split_points=split_points,
        split_rows=split_rows,
    )


def _suits_model_of_lines(basis: Basis, data: Samples) -> bool:
    """That model takes no penalty, and holds the whole table on one device."""
    if not basis.is_lines or data.smoothing is not None or data.prior is not None:
        return False
    if data.all_devices.axes or any(map(jax.export.is_symbolic_dim, data.y.shape)):
        return False
    return data.y.size > 0 and data.weights.size * basis.size <= _MAX_ENTRIES


def _for_the_host(basis: AnyBasis, data: Samples, options: Options) -> AnyBasis | None:
    """The basis in NumPy if this is a small, eager fit of lines, and else None."""
    is_eager = namespace(data) is np and options.optimizer is None
    if not (is_eager and _suits_model_of_lines(basis, data)):
        return None
    entries = data.weights.size * basis.size + data.y.size
    return basis.on_host(options.dtype) if entries <= _MAX_ON_HOST else None


def _check_optimizer(optimizer: Any) -> "optax.GradientTransformation | None":
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be like optax.adam(0.1), but got {describe(optimizer)}.")
    return optimizer


def _check_steps(steps: int | None, optimizer: object) -> int:
    if steps is None:
        return 100 if optimizer is None else 1000
    return integer(steps, "steps", 0)


def _check_phase(basis: Basis, data: Samples, phase: object) -> bool:
    if not isinstance(phase, bool | np.bool_):
        raise TypeError(f"`phase` must be True or False, but got {describe(phase)}.")
    if not phase and not basis.is_lines:
        raise no_sum_of_lines("`phase=False`", basis)
    if not phase and not _suits_model_of_lines(basis, data):
        raise ValueError(
            "`phase=False` takes no `smoothing`. It also needs at least one point, a shape that is "
            "not symbolic, and points × size of at most 2²⁶."
        )
    return bool(phase)


def _check_size(basis: Basis, data: Samples, options: Options) -> None:
    integer(basis.size, "basis.size", 1, MAX_FACTORED)
    is_plain = options.degree is None and not options.errors
    if is_plain and works_in_blocks(basis, options.names, data):
        return
    if extent(*data.weights.shape) * basis.size > _MAX_ENTRIES:
        raise ValueError(
            "This `fit` holds the whole design matrix, so points × size is at most 2²⁶, but it is "
            f"{data.weights.size} × {basis.size}. Fit a subset, then call `least_squares` on all."
        )

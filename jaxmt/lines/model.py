"""Fitting a sum of lines Aₖ/(1 − itₖ) to a table, as a way to find poles.

The heights A are eliminated, under a light ridge that stops lines from cancelling on the data
and exploding off them. Every function takes NumPy or JAX arrays, and holds no loop, so that
one search can run on the host and another under `jit`. All σ are positive.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmt.kernels import arrays, factorisations


class Table(NamedTuple):
    """Data as real rows. Groups of rows, along the first axis, share their weights.

    Attributes:
        x: Ascending, with ignored points moved onto a used one. It and the poles may have a
            higher precision than the rest.
        root: √weight, of shape (groups, m). Causal data have m = 2·points: Re, then Im.
        rows: The weighted data less their background, of shape (groups, rows, m).
        background: Its weighted functions, orthonormal, of shape (groups, terms, m).
        mirror: Each line comes with this times the conjugate of its mirror image: 0 or ±1.
    """

    x: Any
    root: Any
    rows: Any
    background: Any
    mirror: int = 0

    @property
    def xp(self) -> Any:
        """The array module."""
        return self.rows.__array_namespace__()


class Lines(NamedTuple):
    """Poles, and the fit that they give. Steps are in μ/σ and then in log σ."""

    centers: Any
    widths: Any
    heights: Any
    residual: Any
    loss: Any
    gradient: Any
    curvature: Any


def _inner(a: Any, b: Any) -> Any:
    return _product(a, b.swapaxes(-1, -2))


def _product(a: Any, b: Any) -> Any:
    return a @ b if isinstance(a, np.ndarray) else arrays.matmul(a, b)


def _shapes(table: Table, center: Any, scale: Any, used: Any, squares: bool) -> Any:
    """Weighted rows for the heights 1 and i of each line, and then of its square."""
    xp, causal = table.xp, table.root.shape[-1] > len(table.x)

    def parts(x: Any, sign: int) -> list[Any]:
        t = ((x - center[:, None]) * (1 / scale[:, None])).clip(-1e15, 1e15).astype(used.dtype)
        a = used[:, None] / (1 + t * t)
        b = a * t
        powers = [(a, b), (a * a - b * b, 2 * a * b)] if squares else [(a, b)]
        rows = [part for re, im in powers for part in (re, -im)]
        if not causal:
            return rows
        imag = [sign * part for re, im in powers for part in (im, re)]
        return [xp.concatenate(pair, -1) for pair in zip(rows, imag, strict=True)]

    rows = parts(table.x, 1)
    if table.mirror:
        rows = [a + table.mirror * b for a, b in zip(rows, parts(-table.x, -1), strict=True)]
    shapes: Any = 0
    if xp is np:
        shapes = np.stack(rows)
    else:  # XLA fuses a choice better than a concatenation.
        for k, row in enumerate(rows):
            shapes = xp.where(np.arange(len(rows))[:, None, None] == k, row, shapes)
    shapes = shapes.reshape(len(rows) * len(center), shapes.shape[-1]) * table.root[:, None]
    if not table.background.shape[1]:
        return shapes
    return shapes - _product(_inner(shapes, table.background), table.background)


def _with_ridge(xp: Any, gram: Any, ridge: Any) -> Any:
    """The Gram matrix plus the ridge, and enough more to be definite in spite of rounding."""
    eye, info = xp.eye(gram.shape[-1], dtype=gram.dtype), np.finfo(gram.dtype)
    return gram + eye * (ridge + 8 * float(info.eps) * gram + float(info.tiny) ** 0.5)


def _solve(xp: Any, matrices: Any, rhs: Any) -> Any:
    solve: Any = np.linalg.solve if xp is np else factorisations.solve
    return solve(matrices, rhs)


def evaluate(table: Table, center: Any, scale: Any, used: Any, ridge: Any) -> Lines:
    """The best heights for the poles that are `used`, with the Gauss–Newton model there."""
    xp, count = table.xp, 2 * len(center)
    shapes = _shapes(table, center, scale, used, squares=True)
    lines = shapes[:, :count]
    gram, targets = _inner(shapes, shapes), _inner(lines, table.rows)
    cross = gram[:, :count, count:]
    solved = _solve(
        xp, _with_ridge(xp, gram[:, :count, :count], ridge), xp.concatenate([cross, targets], -1)
    )
    heights = solved[..., count:].swapaxes(-1, -2)
    residual = table.rows - _product(heights, lines)

    # A line L changes by −iL² with μ/σ, and by L − L² with log σ.
    p, q = heights[..., : count // 2], heights[..., count // 2 :]
    mixing = xp.stack([xp.concatenate([q, -p], -1), -heights], -2)  # (groups, rows, step, 2K)
    slopes = (mixing * _inner(residual, shapes[:, count:])[..., None, :]).sum((0, 1))
    squares = (heights**2).sum((0, 1))
    gradient = (
        -(slopes + ridge * xp.stack([0 * squares, squares]))
        .reshape(2, 2, count // 2)
        .sum(1)
        .ravel()
    )
    schur = gram[:, count:, count:] - _product(cross.swapaxes(-1, -2), solved[..., :count])
    flat = mixing.reshape(*mixing.shape[:2], 2 * count).swapaxes(-1, -2)
    curvature = _inner(flat, flat).reshape(len(flat), 2, count, 2, count) * schur[:, None, :, None]
    curvature = curvature.reshape(len(schur), 2, 2, count // 2, 2, 2, count // 2).sum((0, 2, 5))
    loss = (residual**2).sum() + ridge * squares.sum()
    return Lines(center, scale, heights, residual, loss, gradient, curvature.reshape(count, count))


def least_width(table: Table, center: Any) -> Any:
    """Half the distance to the second nearest x: a narrower line would fit a single point."""
    distance = abs(table.x - (abs(center) if table.mirror else center)[:, None])
    further = distance > distance.min(-1, keepdims=True)
    return table.xp.where(further, distance, distance.max()).min(-1) / 2


def step(table: Table, lines: Lines, damping: Any) -> tuple[Any, Any]:
    """The centres and scales after a Levenberg–Marquardt step."""
    xp, diagonal = table.xp, abs(lines.curvature.diagonal())
    extra = damping * (diagonal + 1e-6 * diagonal.max())
    change = -_solve(xp, _with_ridge(xp, lines.curvature, extra), lines.gradient)
    change = change.reshape(2, -1)
    shift, stretch = change / xp.maximum(abs(change).max(0), 1)
    center = lines.centers + shift * lines.widths
    return center, xp.maximum(lines.widths * xp.exp(stretch), least_width(table, center))


def candidates(table: Table, residual: Any, each: int) -> tuple[Any, Any]:
    """The middles and half-widths of the windows of 4, 8, 16, … samples that hold most residual.

    They follow the sampling, whether it is even, logarithmic or ragged.
    """
    xp, points = table.xp, len(table.x)
    length = max(1 << (points - 1).bit_length(), 4)
    both = xp.concatenate([residual * table.root[:, None], table.root[:, None] ** 2], 1)
    both = both.reshape(*both.shape[:2], -1, points)
    both = xp.pad(both, [(0, 0)] * 3 + [(0, length - points)])
    firsts, lasts, width = [], [], 1
    while (width := 2 * width) < length:
        both = both[..., 0::2] + both[..., 1::2]
        energy = (both[:, :-1] ** 2 / xp.where(both[:, -1:] > 0, both[:, -1:], 1)).sum((0, 1, 2))
        score = energy[:-1] + energy[1:]
        best = score.argmax()[None] if each == 1 else xp.argsort(-score)[:each]
        firsts.append(best * width)
        lasts.append((best + 2) * width - 1)
    low, high = (table.x[xp.concatenate(ends).clip(0, points - 1)] for ends in (firsts, lasts))
    center = low + (high - low) / 2
    return center, xp.maximum((high - low) / 2, least_width(table, center))


def gains(table: Table, lines: Lines, used: Any, center: Any, scale: Any, ridge: Any) -> Any:
    """By how much each of these poles would lower the loss, if all heights adjust to it."""
    xp, count = table.xp, len(center)
    old = _shapes(table, lines.centers, lines.widths, used, squares=False)
    new = _shapes(table, center, scale, xp.ones(count, used.dtype), squares=False)
    cross = _inner(old, new)
    known = _solve(xp, _with_ridge(xp, _inner(old, old), ridge), cross)
    own, shared = (new * new).sum(-1), (new[:, :count] * new[:, count:]).sum(-1)
    own = own * (1 + 64 * float(np.finfo(own.dtype).eps)) - (cross * known).sum(1) + ridge
    shared = shared - (cross[..., :count] * known[..., count:]).sum(1)
    a, b, c = own[:, None, :count], shared[:, None], own[:, None, count:]
    u, v = xp.split(_inner(lines.residual, new), 2, -1)
    a = xp.where(a > 0, a, xp.inf)
    rest = c - b * b / a
    return (u * u / a + (v - u * b / a) ** 2 / xp.where(rest > 0, rest, xp.inf)).sum((0, 1))

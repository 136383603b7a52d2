"""What every operation may ask of every basis, on the x-line."""

import abc
from typing import Any, ClassVar, Literal, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.conversion import describe
from jaxmt.backend.loops import in_chunks
from jaxmt.bases.parameters import Parameters
from jaxmt.kernels import bands, factorisations
from jaxmt.kernels.arrays import as_complex, matmul, pad, times
from jaxmt.kernels.eigenbasis import Eigenbasis, non_negative_half, with_fixed_phases

MAX_ORDER = 32  # Compile time grows with its square, and rounding errors with size^order.

Method = Literal["auto", "matrix", "fft"]


class Basis(Parameters, abc.ABC):
    """A family of functions φₙ on the real line, with a banded, skew-Hermitian derivative.

    Use this class in annotations, or subclass it to add a family. Its methods are for operations
    to call: they check nothing, work along the last axis, and expect a basis that is `cast`.

    Attributes:
        size: The number of coefficients. Static.
        real: Whether the functions and coefficients are real. Static.
        causal: Whether the functions are all analytic on the side of λ. Static.
        center: Re λ, a leaf.
        scale: Im λ, a leaf.
        omega: The frequency of a carrier wave: a leaf, or None.
    """

    families: ClassVar[str] = "any basis"
    """Which bases have this capability, in the words of a refusal."""
    omega: Array | None = None
    causal: bool = False

    @abc.abstractmethod
    def functions(self, x: Array) -> Array:
        """The functions at x of shape (points,), as a matrix (points, size)."""

    @abc.abstractmethod
    def mode_derivative(self) -> bands.Bands:
        """d/dx on the coefficients of the modes, cut to their number."""

    @property
    def bandwidth(self) -> int:
        """How many diagonals `mode_derivative` has on each side."""
        return 1

    @property
    def is_lines(self) -> bool:
        """Whether a series is a sum of lines, one for each pole. `fit` has a model of those."""
        return False

    # Capabilities are subclasses.

    def supports(self, capability: type["Basis"]) -> bool:
        """Whether this basis has the capability. A family may deny one for some arguments."""
        return isinstance(self, capability)

    @classmethod
    def require(cls, basis: "Basis", operation: str) -> Self:
        """`basis`, if it has this capability."""
        if not (isinstance(basis, cls) and basis.supports(cls)):
            raise ValueError(f"`{operation}` supports {cls.families}, but `basis` is {basis!r}.")
        return basis

    # The layout of the coefficients. The modes are the complex functions φₙ behind it: a real form
    # stores two real coefficients for each mode, and a complex form stores one complex one.

    @property
    def modes(self) -> range:
        """The indices n of the modes."""
        return range(self.size)

    def indices(self) -> np.ndarray:
        """The index n of each coefficient."""
        return np.arange(self.modes.start, self.modes.stop).repeat(self.size // len(self.modes))

    def rounds(self) -> np.ndarray:
        """For each coefficient, how many bands of modes lie between it and n = 0."""
        n = self.indices()
        return np.where(n < 0, -1 - n, n) // self.bandwidth

    def to_modes(self, coeffs: Array) -> Array:
        """The coefficients of the modes."""
        return as_complex(coeffs)

    def from_modes(self, modes: Array) -> Array:
        """The inverse of `to_modes`."""
        return self.in_form(modes)

    def times_i(self, coeffs: Array, signs: Array) -> Array:
        """The coefficients after each mode is multiplied by i times its sign.

        In a real form, all modes have one sign.
        """
        return self.from_modes(times(self.to_modes(coeffs), 1j * signs))

    @property
    def mode_weight(self) -> float:
        """The series is this times that of the modes, or in a real form times its real part."""
        return 1.0

    def columns(self, values: Array) -> Array:
        """The functions, from the values of the modes times `mode_weight`."""
        return self.in_form(values)

    def in_form(self, values: Array) -> Array:
        """The real part for a real basis, and complex numbers for any other."""
        return values.real if self.real else as_complex(values)

    def to_complex(self, coeffs: Array) -> tuple[Self, Array]:
        """The same function in the complex form."""
        return self.with_fields(real=False), self.to_modes(coeffs)

    def resize(self, coeffs: Array, size: int) -> tuple[Self, Array]:
        """Pad or cut so that each coefficient keeps its index."""
        other = self.with_fields(size=size)
        before = self.modes.start - other.modes.start
        return other, pad(coeffs, before, size - self.size - before)

    def widened(self, order: int) -> Self:
        """A larger basis that holds the whole derivative of this order."""
        return self.with_fields(size=self.size + 2 * order * self.bandwidth)

    def outermost(self) -> Array:
        """Marks the eighth of the coefficients with the largest |n|, and at least two bands."""
        count = max(self.size // 8, 2 * self.bandwidth)
        return jnp.arange(self.size, dtype=jnp.int32) >= self.size - count

    # Plain ways, for a family to replace with fast ones.

    @property
    def workspace(self) -> int:
        """How many numbers `functions` holds for each point."""
        return self.size

    def evaluate(self, coeffs: Array, x: Array, method: Method = "auto") -> Array:
        """The series at x of shape (points,). Only a `FastSeries` has a choice of method."""
        return in_chunks(lambda x: matmul(coeffs, self.functions(x).T), x, self.workspace)

    def evaluate_adjoint(self, like: Array, x: Array, values: Array) -> Array:
        """Σ values·conj φₙ(x), with the type of the coefficients `like`."""
        transposed = jax.linear_transpose(lambda coeffs: self.evaluate(coeffs, x), like)
        return transposed(values.conj())[0].conj()

    def first_derivative(self) -> bands.Bands:
        """d/dx on the coefficients, cut to their number."""
        matrix = self.mode_derivative()
        return jax.tree.map(jnp.real, matrix) if self.real else matrix

    def derivative(self, order: int) -> bands.Bands:
        """The exact derivative of this order, projected onto the basis."""
        if order == 0:
            return {0: self.nan_if_invalid(jnp.ones(self.size, self.dtype))}
        wide = self.widened(order // 2)  # no path of `order` steps that returns goes further
        power = first = wide.first_derivative()
        for _ in range(order - 1):
            power = bands.product(power, first)
        return bands.block(power, self.modes.start - wide.modes.start, self.size)

    def frequencies(self) -> tuple[Array, Array]:
        """The eigenvalues of −i·d/dx on the modes, and its eigenvectors as columns."""
        return factorisations.eigh(-1j * bands.dense(self.mode_derivative()))

    def eigenbasis(self) -> Eigenbasis:
        """The transform to those frequencies. A family that knows it needs no eigensolver."""
        xi, vectors = self.frequencies()
        amplitudes = with_fixed_phases(vectors).conj()
        if not self.real:
            return Eigenbasis.of(xi, amplitudes, real=False)
        modes = self.to_modes(jnp.eye(self.size, dtype=self.dtype))
        if len(self.modes) == self.size:
            return Eigenbasis.of(*non_negative_half(xi, matmul(modes, amplitudes)), real=True)
        # All frequencies have one sign, though rounding may flip that of the smallest.
        sign = jnp.sign(xi.sum())
        amplitudes = jnp.where(sign < 0, amplitudes[:, ::-1], amplitudes)
        return Eigenbasis.of(sign * jnp.sort(abs(xi)), matmul(modes, amplitudes), real=True)


AnyBasis = TypeVar("AnyBasis", bound=Basis)


def require_basis(basis: Any, name: str = "basis") -> None:
    """Refuse an argument that is no basis."""
    if Basis in type(basis).__mro__:  # several times faster than isinstance on an ABC
        return
    if holds_bases(basis):
        raise TypeError(
            f"`{name}` must be one basis here, but got a {type(basis).__name__} of {len(basis)}. "
            "To use this function in several dimensions, apply it along one `axis` at a time, "
            f"with that axis's basis: `{name}[0]` and `axis=0`, for instance. The functions that "
            "do take several bases need them in a tuple."
        )
    raise TypeError(
        f"`{name}` must be a jaxmt basis, such as MalmquistTakenaka(64), but got "
        f"{describe(basis)}. The basis is always the first argument, before its coefficients."
    )


def holds_bases(value: Any) -> bool:
    """Whether this is a tuple or a list of bases."""
    is_sequence = isinstance(value, tuple | list) and len(value) > 0
    return is_sequence and all(isinstance(entry, Basis) for entry in value)

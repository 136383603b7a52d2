"""What a program in single precision must be like to suit a GPU and a TPU."""

import re

import jax

# Each has a complex64 kernel: in jaxlib's cuSOLVER bindings, or as an XLA expander on a TPU.
LIBRARY_CALLS = re.compile(
    r"cusolver_(geqrf|orgqr|potrf|getrf|syevd|gesvdj?)_ffi|cu_lu_pivots_to_permutation"
    r"|cublas_\w+_batched_ffi|Qr|ProductOfElementaryHouseholderReflectors|LuDecomposition|Eigh"
)


def assert_suits_accelerators(function, *args):
    """It has no double precision, no callback, and no product at reduced precision."""
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert not re.search(r"[x<]f64>", text)
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [call for call in calls if not LIBRARY_CALLS.fullmatch(call)]
    products = [line for line in text.splitlines() if "stablehlo.dot" in line]
    assert not [line for line in products if "HIGHEST" not in line]
    return text

import jax
import jax.numpy as jnp
import numpy as np
from oracles import close

from jaxmt.backend.loops import CHUNK_ENTRIES, in_chunks, repeat


def test_chunks_keep_the_order():
    x = jnp.arange(1.0, 201.0)
    result = in_chunks(lambda x: jnp.stack([x, 1 / x]), x, CHUNK_ENTRIES)
    close(result, np.stack([x, 1 / x]), 1e-16)


def test_repeat_with_traced_counts_has_a_reverse_mode():
    def power(a, count):
        return repeat(lambda k, value: value * a, jnp.ones(()), count, 128**3)

    counts = np.array([1, 128, 129, 20_000])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(power), (None, 0)))(1.0001, counts)
    np.testing.assert_allclose(values, 1.0001**counts, rtol=1e-11)
    np.testing.assert_allclose(slopes, counts * 1.0001 ** (counts - 1), rtol=1e-11)

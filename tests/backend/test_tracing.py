"""A user's function is never stale, never kept, and not compiled again without cause."""

import gc
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close

import jaxmt
from jaxmt.evolution import stepping

BASIS, START = jaxmt.MalmquistTakenaka(2), np.array([1.0, 2.0j])


def by_evolve(function):
    u = jaxmt.evolve(BASIS, START, [0, 1], symbol=lambda xi: 0, nonlinear=function, dt=0.01)
    return u[-1, 0] / u[0, 0]


class Model:
    def __init__(self, rate):
        self.rate = jnp.array([rate, rate])

    def hoisted(self, t, y):
        return self.rate * y

    def inside_jit(self, t, y):
        return jax.jit(lambda y: self.rate * y)(y)

    def potential(self, t, x):
        return jax.jit(lambda x: self.rate + 0 * x)(x)


@pytest.fixture
def traces(monkeypatch):
    count, march = [], stepping.march
    monkeypatch.setattr(stepping, "march", lambda *args: count.append(1) or march(*args))
    return count


@pytest.mark.slow_except("hoisted-*")
@pytest.mark.parametrize(("method", "programs"), [("hoisted", 1), ("inside_jit", 2)])
def test_a_bound_method_of_an_object_that_changes(method, programs, traces):
    model = Model(1.0)
    for rate in (1.0, 1.0, -2.0):
        model.rate = jnp.array([rate, rate])
        close(by_evolve(getattr(model, method)), np.exp(rate), 1e-8)
    assert len(traces) == programs
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


@pytest.mark.slow
def test_a_potential_that_changes():
    model = Model(0.0)
    still = jaxmt.schrodinger(BASIS, START, [0, 1], potential=model.potential, dt=0.5)
    model.rate += 2
    turned = jaxmt.schrodinger(BASIS, START, [0, 1], potential=model.potential, dt=0.5)
    close(turned[-1], np.exp(-2j) * still[-1], 1e-13)


@pytest.mark.slow
def test_a_bare_gradient_in_what_the_function_closes_over():
    close(jax.grad(lambda rate: by_evolve(Model(rate).inside_jit).real)(0.5), np.exp(0.5), 1e-8)


def with_rule(kind, slope):
    """The identity, whose derivative is said to be `slope()`."""
    function = kind(lambda y: 1 * y)
    if kind is jax.custom_jvp:
        function.defjvp(lambda primals, tangents: (function(*primals), slope() * tangents[0]))
    else:
        function.defvjp(lambda y: (function(y), None), lambda _, back: (slope() * back,))
    return function


@pytest.mark.parametrize(
    "function",
    [
        lambda y: jax.nn.relu(y.real),
        lambda y: jax.jit(lambda y: jax.nn.relu(y))(y.real),
        lambda y: with_rule(jax.custom_vjp, lambda: 1)(y),
    ],
    ids=["relu", "inside a new jit", "custom_vjp"],
)
def test_a_custom_rule_does_not_compile_again(function, traces):
    for _ in range(3):
        close(by_evolve(lambda t, y: function(y) + 0j), np.e, 1e-8)
    assert len(traces) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_rule_that_changes_is_never_stale(kind, traces):
    def end(start, slope):
        def nonlinear(t, y):
            return with_rule(kind, lambda: slope)(y) + 0 * jaxmt.evaluate(BASIS, y, 0.0)

        u = jaxmt.evolve(
            BASIS, start * START, [0, 1], symbol=lambda xi: 0, nonlinear=nonlinear, dt=0.01
        )
        return u[-1, 0].real

    for slope in (1.0, 1.0, 0.5):
        close(jax.grad(end)(1.0, slope), np.exp(slope), 1e-8)
    assert len(traces) == 2


SOLVERS = {
    "evolve": lambda rates: by_evolve(lambda t, y: rates * y),
    "schrodinger": lambda rates: jaxmt.schrodinger(
        BASIS, START, [0, 1], potential=lambda t, x: rates + 0 * x, dt=0.5
    )[-1, 0],
    "solve": lambda rates: jaxmt.solve(
        BASIS, lambda x, u: u - rates.sum() / (1 + x * x), order=0
    ).coeffs[0],
}


@pytest.mark.slow_except("evolve")
@pytest.mark.parametrize("name", SOLVERS)
def test_no_program_keeps_an_array_or_a_tracer_of_the_closure(name, no_leaks):
    rates = jnp.array([0.3, 0.3])
    with warnings.catch_warnings(action="ignore", category=jaxmt.AccuracyWarning):  # at size 2
        expected = SOLVERS[name](rates)
    close(jax.jit(jax.vmap(SOLVERS[name]))(rates[None]), expected, 1e-12)
    alive = weakref.ref(rates)
    del rates
    gc.collect()
    assert alive() is None

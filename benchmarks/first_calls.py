"""What a first call costs: seconds in a new process, and fusions for XLA to compile."""

import functools
import json
import subprocess
import sys

import jax
import lmfit
import numpy as np

import jaxmt
from benchmarks.harness import header, row, seconds

MT, FL = jaxmt.MalmquistTakenaka, jaxmt.FourierLaguerre
CENTERS, WIDTHS, HEIGHTS = [1030, 1045, 1080], [3, 4, 5], [1, 0.4, 0.8]


def spectrum(points):
    x = np.linspace(1000, 1130, points)
    lines = np.dot(HEIGHTS, 1 / (1 + ((x - np.c_[CENTERS]) / np.c_[WIDTHS]) ** 2))
    return x, 0.2 + lines + 0.01 * np.random.default_rng(0).normal(size=points)


def one_line(points):
    x, noise = np.linspace(1000, 1130, points), np.random.default_rng(0).normal(size=points)
    return x, ((1 - 1j * (x - 1060) / 5) ** -1.5).real + 0.01 * noise


def three_lines(x, y):
    return jaxmt.fit(jaxmt.MultiPole(6, [1j] * 3, real=True), x, y, background=1, errors=True)


def three_lines_by_lmfit(x, y):
    """From starting values that are off by a third of a width, and a fifth in size."""
    model, start = lmfit.models.LinearModel(), {"slope": 0, "intercept": 0.2}
    for name, center, width, height in zip("abc", CENTERS, WIDTHS, HEIGHTS, strict=True):
        model += lmfit.models.LorentzianModel(prefix=name)
        values = center + width / 3, 1.2 * width, 0.8 * np.pi * width * height
        start |= {
            name + k: v for k, v in zip(["center", "sigma", "amplitude"], values, strict=True)
        }
    return model.fit(y, model.make_params(**start), x=x).best_fit


def power_law(x, y, size=2):
    return jaxmt.fit(FL(size, real=True), x, y, learn=("lam", "alpha"))


EAGER = {
    "three lines": three_lines,
    "lmfit": three_lines_by_lmfit,
    "`from_samples`": functools.partial(jaxmt.from_samples, background=1),
    "λ and α": power_law,
    "λ and α, size 8": functools.partial(power_law, size=8),
}


def measure(name):
    jax.config.update("jax_enable_x64", True)
    jax.devices()  # starts the back end, as any first use of JAX does
    tables = map(one_line if "α" in name else spectrum, (500, 480))
    print(json.dumps([seconds(functools.partial(EAGER[name], *table)) for table in tables]))


def in_new_processes(name):
    command = [sys.executable, "-c", f"from benchmarks.first_calls import *; measure({name!r})"]
    return np.median([json.loads(subprocess.check_output(command)) for _ in range(3)], 0)


def programs():
    """Each job, its target, and its function and arguments."""
    x, y = spectrum(500)
    many, poles = np.zeros(10**5), jaxmt.MultiPole(24, [1j, 2 + 1j, 3j], real=True)

    def weighted(basis, x, y, weights):
        return jaxmt.least_squares(basis, x, y, weights=weights)

    yield "`vmap` of the fit of three lines", 170, jax.vmap(three_lines, (None, 0)), x, [y] * 64
    yield "`fit` of λ and α, size 2", 120, power_law, x, y
    yield "`fit`, size 64, 10⁵ points", 250, jaxmt.fit, MT(64, real=True), many, many
    yield "`least_squares` with weights, size 32", 80, weighted, MT(32, real=True), x, y, y
    yield "`integrate` with limits, three poles", 50, jaxmt.integrate, poles, y[:24], 0.0, x[:9]
    yield "`fourier`, three poles", 50, jaxmt.fourier, poles, y[:24], x[:9]


def fusions():
    header("program", "fusions", "target", "compiles in, s")
    for name, target, function, *args in programs():
        args = [np.array(arg) if isinstance(arg, list) else arg for arg in args]
        texts = []

        def build(function=function, args=args, texts=texts):
            texts.append(jax.jit(function).lower(*args).compile().as_text())

        took = seconds(build)
        row(name, texts[0].count(" fusion("), target, took)


def main():
    times = {name: in_new_processes(name) for name in EAGER}
    header("eager `fit`", "s", "over", "ratio", "target")
    (first, second), peer = times["three lines"], times["lmfit"]
    row("three lines, a background and errors, 500 points", first, "lmfit", first / peer[0], 8)
    row("then 480 points", second, "lmfit", second / peer[1], 3)
    for name in list(EAGER)[2:]:
        first, second = times[name]
        row(f"{name}, 500 points", first, "", "", "")
        row("then 480 points", second, "its first call", second / first, 0.15 * ("α" in name) or "")
    print()
    fusions()

"""Run `python -m benchmarks [name ...]` from the project's root."""

import argparse
import importlib
import os
import platform

import jax

from benchmarks.harness import keep_freed_memory

NAMES = [
    "transforms",
    "evaluation",
    "methods",
    "crossovers",
    "training",
    "frequencies",
    "laguerre",
    "poles",
    "regression",
    "fitting",
    "measured",
    "first_calls",
    "hilbert",
    "features",
    "equations",
    "waves",
    "dimensions",
    "growth",
    "fusion_hints",
    "accelerators",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")

keep_freed_memory()
jax.config.update("jax_enable_x64", True)
device = jax.devices()[0]
print(f"JAX {jax.__version__} on {device.device_kind} ({device.platform}).", end=" ")
print(f"Peers outside JAX run on the host: {platform.machine()}, {os.cpu_count()} cores.")
for name in names:
    print(f"\n## {name}\n")
    importlib.import_module(f"benchmarks.{name}").main()

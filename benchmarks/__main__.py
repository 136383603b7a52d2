"""Run `python -m benchmarks [name ...]` from the project's root."""

import argparse
import ctypes
import importlib
import os
import platform

import jax

NAMES = [
    "transforms",
    "evaluation",
    "training",
    "laguerre",
    "poles",
    "fitting",
    "measured",
    "hilbert",
    "waves",
    "growth",
    "steering",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")

if platform.libc_ver()[0] == "glibc":
    # Keep freed memory, for both sides alike. Otherwise a job with arrays of 8 MB or more
    # may take fresh pages from the kernel in each call, and four times as long.
    for option, value in {-1: 2**31 - 1, -2: 2**27, -4: 0}.items():  # trim, top pad, mmap count
        ctypes.CDLL(None).mallopt(option, value)

jax.config.update("jax_enable_x64", True)
device = jax.devices()[0]
print(f"JAX {jax.__version__} on {device.device_kind} ({device.platform}).", end=" ")
print(f"Peers outside JAX run on the host: {platform.machine()}, {os.cpu_count()} cores.")
for name in names:
    print(f"\n## {name}\n")
    importlib.import_module(f"benchmarks.{name}").main()

"""Run the README's example, and draw it in `docs/example.png`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxmt

ROOT = Path(__file__).parents[2]

code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
example: dict = {}
exec(code[0], example)
basis, coeffs, slope = example["basis"], example["coeffs"], example["slope"]

plt.style.use(ROOT / "notebooks/matplotlibrc")
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(9, 2.8))
x = np.linspace(-5, 9, 1001)
jaxmt.plot(basis, coeffs, left, x=x).set(title="the expansion")
jaxmt.plot(basis, slope, middle, x=x).set(title="its derivative", ylabel="f′(x)")
jaxmt.plot_coefficients(basis, coeffs, right).set(title=f"its {basis.size} coefficients")
figure.savefig(ROOT / "docs/example.png")

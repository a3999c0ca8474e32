"""
Calibrating a simulator
=======================

Which inputs gave this curve? A surrogate of the simulator answers without another run. Shapley
effects then say which inputs the curve depends on.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sktt import TTRegressor, plot

times = np.linspace(0, 4, 40)
ranges = {"height": (0.5, 2), "frequency": (1.5, 3), "damping": (0.2, 1)}


def simulate(runs):
    height, frequency, damping = (np.c_[runs[name]] for name in ranges)
    return height * np.cos(frequency * times) * np.exp(-damping * times)


rng = np.random.default_rng(0)
runs = pd.DataFrame({name: rng.uniform(*ends, 80) for name, ends in ranges.items()})
model = TTRegressor(bounds=ranges).fit(runs, simulate(runs))

unknown = {"height": 1.3, "frequency": 2.2, "damping": 0.45}
measured = simulate(unknown)[0]
settings, misfits = model.argmin(output=lambda curves: np.sum((curves - measured) ** 2, axis=1))
for name, value in settings[0].items():
    print(f"{name}: found {value:.4f}, true {unknown[name]}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(times, simulate(runs[:20]).T, color="0.85", linewidth=1)
left.plot(times, model.predict(settings)[0], label="best match")
left.plot(times, measured, "k.", label="measured")
left.set(xlabel="time", ylabel="displacement")
left.legend()
plot.shapley_effects(model, ax=right)
plt.show()

"""
A simulator that returns a curve
================================

A damped oscillation at 200 times, from 80 runs. All times are outputs of one model, which says
when each parameter matters.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sktt import TTRegressor, plot

times = np.linspace(0, 8, 200)
ranges = {"height": (0.8, 1.2), "damping": (0.1, 0.5), "frequency": (1.8, 2.2)}
X = pd.DataFrame(
    np.random.default_rng(0).uniform(*np.transpose(list(ranges.values())), (83, 3)),
    columns=list(ranges),
)
decay = np.exp(-np.outer(X.damping, times)) * np.cos(np.outer(X.frequency, times))
Y = pd.DataFrame(X[["height"]].to_numpy() * decay, columns=times)

model = TTRegressor(bounds=ranges).fit(X[:80], Y[:80])
print(f"expected error {model.validation_error_:.0e}")
print(model.sobol_indices().aggregated.total)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(times, model.predict(X[80:]).T)
left.plot(times[::8], Y[80:].T[::8], "k.")
left.set(xlabel="time", ylabel="three new runs (dots), predicted")
plot.sobol_indices_by_output(model, ax=right).set(xlabel="time", ylim=(0, 1.2))
right.legend(ncols=3, fontsize="small")
plt.show()

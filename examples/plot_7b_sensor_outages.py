"""
A sensor network with outages
=============================

Three weeks of hourly readings in three units. Single sensors drop out for days, and now and then
the whole network does for some hours.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from sktt import complete

rng, hours = np.random.default_rng(0), pd.date_range("2025-03-01", periods=504, freq="h")
weather, local = (lfilter([1], [1, -0.97], rng.normal(size=(504, n)), axis=0) for n in (2, 9))
daily = np.sin(2 * np.pi * (hours.hour.to_numpy()[:, None] / 24 + rng.normal(0, 0.05, 9)))
signal = 4 * daily + weather @ rng.normal(0.5, 0.4, (2, 9)) + 0.3 * local
names = [f"{unit} at {site}" for unit in ("°C", "hPa", "% humidity") for site in "ABC"]
truth = pd.DataFrame(
    signal * np.repeat([1, 0.2, -3], 3) + np.repeat([9, 1013, 60], 3), hours, names
)

measured = truth.mask(rng.random(truth.shape) < 0.05)
measured.iloc[150:220, 0] = np.nan
for start in rng.integers(480, size=8):
    measured.iloc[start : start + 24, rng.integers(1, 9)] = np.nan
    measured.iloc[start // 2 : start // 2 + 4] = np.nan

filled, std = complete(measured, return_std=True, keep_labels=True, verbose=1)

real, seen, fill, reach = (each.iloc[96:264, 0] for each in (truth, measured, filled, 1.645 * std))
days, lost = np.arange(96, 264) / 24, seen.isna()
ax = plt.subplots(figsize=(9, 3), layout="constrained")[1]
ax.plot(days, seen, color="grey", label="measured")
ax.plot(days, fill.where(lost), label="filled, with 90% intervals")
ax.fill_between(days, fill - reach, fill + reach, lost, alpha=0.3, linewidth=0)
ax.plot(days, seen.interpolate().where(lost), ":", label="straight lines")
ax.plot(days[lost], real[lost], "k.", markersize=3, label="lost")
ax.set(xlabel="day", ylabel=names[0])
ax.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
plt.show()

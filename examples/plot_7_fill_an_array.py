"""
Filling whole missing days
==========================

Hourly counts of 12 sensors over 4 weeks, with a quarter of the sensor-days lost. The fill keeps
the labels, and says how sure it is.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from sktt import complete

rng, hours = np.random.default_rng(0), np.arange(24)
peaks = np.exp(-(((hours - np.array([[8], [13], [18]])) / 2.5) ** 2))
by_day = np.where(np.arange(28)[:, None] % 7 < 5, [1, 0.4, 1], [0.1, 1, 0.4]) * rng.lognormal(
    0, 0.2, (28, 1)
)
counts = rng.poisson(2 + np.einsum("sp,dp,ph->sdh", rng.uniform(20, 120, (12, 3)), by_day, peaks))
truth = xr.DataArray(counts, {"sensor": list("ABCDEFGHIJKL"), "day": range(28), "hour": hours})
measured = truth.where(np.repeat(rng.random((12, 28, 1)) > 0.25, 24, axis=2))

filled, std = complete(measured, return_std=True, keep_labels=True)
for name, guess in ("complete", filled), ("each hour's mean", measured.mean("day")):
    print(
        f"{name}: error {float(((guess - truth) ** 2).where(measured.isnull()).mean() ** 0.5):.1f}"
    )

worst = measured[:, :9].count(["day", "hour"]).idxmin()
real, seen, fill, reach = (
    each.sel(sensor=worst)[:9].values.ravel() for each in (truth, measured, filled, 1.645 * std)
)
days, ax = np.arange(len(real)) / 24, plt.subplots(figsize=(9, 3), layout="constrained")[1]
ax.plot(days, seen, color="grey", label="measured")
ax.plot(days, np.where(np.isnan(seen), fill, np.nan), label="filled, with 90% intervals")
ax.fill_between(days, fill - reach, fill + reach, np.isnan(seen), alpha=0.3, linewidth=0)
ax.plot(days[np.isnan(seen)], real[np.isnan(seen)], "k.", markersize=3, label="lost")
ax.set(xlabel="day", ylabel=f"count of sensor {worst.item()}")
ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
plt.show()

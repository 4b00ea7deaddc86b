"""Decompose the sea temperatures off Peru, and forecast them for two years.

    y = trend + season + AR part + v

The trend has a level and a slope, the season lasts 12 months, and the AR part is of order 1.
The variance of each part's noise is learned, and may drift.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import elnino

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

# Load the data, and hold out the last 24 months.
table = elnino.load().data  # monthly, in °C, from NOAA
y = table.drop(columns="YEAR").to_numpy().ravel()
years = table["YEAR"][0] + np.arange(len(y)) / 12
past = y[:-24]
past_years = years[:-24]
held_out = y[-24:]
held_out_years = years[-24:]

# Smooth and forecast.
model = vbs.structural(past, trend=2, seasons=[12], ar=1)
post = vbs.smooth(model, past)
forecast = vbs.forecast(model, post, steps=24).y

# Check the forecast's band against the months that were held out.
lower, upper = (bound[:, 0] for bound in forecast.interval(0.9))
is_in_band = (lower < held_out) & (held_out < upper)
print(model, post, sep="\n")
print(f"the 90% band holds {np.sum(is_in_band)} of 24 later months")
assert post.converged

# Plot the parts.
figure = plt.figure(figsize=(7, 8), layout="constrained")
*part_axes, volatility_ax, forecast_ax = figure.subplots(len(post.parts) + 2)
vbs.plot.parts(post, past, times=past_years, axes=part_axes)
part_axes[-1].set_xlabel("")

# Plot the standard deviation of the AR part's noise. Q has one row fewer than the data.
ar_index = model.noises.index("ar")
volatility = np.sqrt(post.Q.mean[:, ar_index, ar_index])
volatility_band = np.sqrt(post.Q.interval(0.9))[..., ar_index]
volatility_ax.plot(past_years[:-1], volatility, linewidth=1.2)
volatility_ax.fill_between(past_years[:-1], *volatility_band, alpha=0.25)
volatility_ax.set(ylabel="ar's volatility")

# Plot the forecast over the last six years of data.
forecast_ax.plot(years[-72:], y[-72:], ".", color="0.6", markersize=3)
forecast_ax.plot(held_out_years, forecast.mean, linewidth=1.2)
forecast_ax.fill_between(held_out_years, lower, upper, alpha=0.25)
forecast_ax.set(xlabel="year", ylabel="forecast (°C)")
plt.savefig("trend_and_season.png", dpi=100)

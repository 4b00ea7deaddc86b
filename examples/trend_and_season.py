"""Sea temperatures off Peru as a trend, a season and an AR part whose volatility drifts."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import elnino

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

table = elnino.load().data  # monthly, in °C, from NOAA
y = table.drop(columns="YEAR").to_numpy().ravel()
years = table["YEAR"][0] + np.arange(len(y)) / 12
past, held_out = y[:-24], y[-24:]

model = vbs.structural(past, trend=2, seasons=[12], ar=1)
post = vbs.smooth(model, past)
future = vbs.forecast(model, post, steps=24).y
lower, upper = (end[:, 0] for end in future.interval(0.9))

print(model, post, sep="\n")
print(f"the 90% band holds {np.sum((lower < held_out) & (held_out < upper))} of 24 later months")
assert post.converged

figure = plt.figure(figsize=(7, 8), layout="constrained")
*axes, noise, ahead = figure.subplots(len(post.parts) + 2)
vbs.plot.parts(post, past, times=years[:-24], axes=axes)
axes[-1].set_xlabel("")
variance = model.noises.index("ar")
noise.plot(years[:-25], np.sqrt(post.Q.mean[:, variance, variance]), linewidth=1.2)
noise.fill_between(years[:-25], *np.sqrt(post.Q.interval(0.9))[..., variance], alpha=0.25)
noise.set(ylabel="ar's volatility")
ahead.plot(years[-72:], y[-72:], ".", color="0.6", markersize=3)
ahead.plot(years[-24:], future.mean, linewidth=1.2)
ahead.fill_between(years[-24:], lower, upper, alpha=0.25)
ahead.set(xlabel="year", ylabel="forecast (°C)")
plt.savefig("trend_and_season.png", dpi=100)

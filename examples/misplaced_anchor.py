"""Track a tag by its ranges, and find by gradient that one anchor is not where it should be."""

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

rng, t = np.random.default_rng(0), np.arange(400) / 4
path = np.c_[10 + 7 * np.sin(t / 5), 6 + 4 * np.sin(t / 3)]
anchors = np.array([[0.0, 0], [20, 0], [20, 12], [0, 12]])
y = np.linalg.norm(path[:, None] - anchors, axis=2) + 0.05 * rng.normal(size=(400, 4))
y[150:160, 1] += 3  # someone stands in the way

stated = anchors + np.array([[0, 0], [0, 0], [0, 0], [1.2, -0.8]])
model = vbs.ranges(y, stated, times=t)


def moved(place):
    return eqx.tree_at(lambda m: m.C.anchors, model, model.C.anchors.at[3].set(place))


@jax.jit
@jax.grad
def slope(place):
    return -vbs.smooth(moved(place), y, iterations=2).log_likelihood


place, optimiser = stated[3], optax.adam(optax.cosine_decay_schedule(0.2, 100), b1=0.7, b2=0.9)
state = optimiser.init(place)
for _ in range(100):
    update, state = optimiser.update(slope(place), state)
    place = place + update

print(f"stated {stated[3]}, found {np.round(place, 2)}, true {anchors[3]}")
assert np.linalg.norm(place - anchors[3]) < 0.1

_, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.plot(*path.T, "k:", label="truth")
for name, end in {"stated": stated[3], "found": place}.items():
    (line,) = ax.plot(*vbs.smooth(moved(end), y).mean[:, ::2].T, lw=1, label=f"anchor as {name}")
    ax.plot(*end, "^", color=line.get_color())
ax.plot(*anchors[:3].T, "k^")
ax.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
ax.legend(frameon=False, ncols=3, loc="lower center")
plt.savefig("misplaced_anchor.png", dpi=100)

"""Track a tag by its ranges to four anchors, and correct the position of one anchor by gradient.

The state is (x, vx, y, vy), with a nearly constant velocity. For each anchor i,

    range[i] = ‖(x, y) − anchor[i]‖ + v[i]

`vbs.ranges` builds this model, which learns its noise and allows for outliers. The last anchor's
stated position is wrong. Its true position is found by maximising the likelihood.
"""

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

# Simulate.
rng = np.random.default_rng(0)
t = np.arange(400) / 4
path = np.c_[10 + 7 * np.sin(t / 5), 6 + 4 * np.sin(t / 3)]
true_anchors = np.array([[0.0, 0], [20, 0], [20, 12], [0, 12]])
true_ranges = np.linalg.norm(path[:, None] - true_anchors, axis=2)
y = true_ranges + 0.05 * rng.normal(size=(400, 4))
y[150:160, 1] += 3  # someone stands in the way

# Build the model, with the last anchor misplaced.
stated_anchors = true_anchors + np.array([[0, 0], [0, 0], [0, 0], [1.2, -0.8]])
model = vbs.ranges(y, stated_anchors, times=t)


def model_with_last_anchor_at(position):
    anchors = model.C.anchors.at[3].set(position)
    return eqx.tree_at(lambda m: m.C.anchors, model, anchors)


def loss(position):
    post = vbs.smooth(model_with_last_anchor_at(position), y, iterations=2)
    return -post.log_likelihood


# Fit the anchor's position, with gradients taken through the smoother.
loss_gradient = jax.jit(jax.grad(loss))
learning_rate = optax.cosine_decay_schedule(0.2, 100)
optimizer = optax.adam(learning_rate, b1=0.7, b2=0.9)
position = stated_anchors[3]
optimizer_state = optimizer.init(position)
for _ in range(100):
    update, optimizer_state = optimizer.update(loss_gradient(position), optimizer_state)
    position = position + update

# Check.
print(f"stated {stated_anchors[3]}, found {np.round(position, 2)}, true {true_anchors[3]}")
assert np.linalg.norm(position - true_anchors[3]) < 0.1

# Smooth and plot the track, before and after the correction.
_, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.plot(*path.T, "k:", label="truth")
for name, anchor in [("stated", stated_anchors[3]), ("found", position)]:
    post = vbs.smooth(model_with_last_anchor_at(anchor), y)
    track = post.mean[:, ::2]  # x and y
    (line,) = ax.plot(*track.T, lw=1, label=f"anchor as {name}")
    ax.plot(*anchor, "^", color=line.get_color())
ax.plot(*true_anchors[:3].T, "k^")
ax.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
ax.legend(frameon=False, ncols=3, loc="lower center")
plt.savefig("misplaced_anchor.png", dpi=100)

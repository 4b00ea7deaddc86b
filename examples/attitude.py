"""Estimate attitude and a gyro's bias from an IMU that is shaken for a while.

The state is a quaternion q, with its scalar last, and the bias b. The gyro's reading is an input:

    q ← normalise(q + Ξ(q) (gyro − b)) + Ξ(q) w[:3]
    b ← b + w[3:]
    y = gravity and the magnetic field in the body frame + v

Q is known. R is learned and may drift, so the accelerometer counts for less while it is shaken.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.linalg import block_diag
from jax.scipy.spatial.transform import Rotation

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

DT = 0.02  # seconds
GRAVITY_AND_FIELD = np.array([[0, 0, 9.81], [0.4, 0, -0.9]])  # in the world frame


def rate_matrix(q):
    """Return Ξ(q), which maps the body's rates to the quaternion's change in one step."""
    x, y, z, w = q
    return DT / 2 * jnp.array([[w, -z, y], [z, w, -x], [-y, x, w], [-x, -y, -z]])


def rotate(x, gyro):
    q = x[:4]
    bias = x[4:]
    rotated = q + rate_matrix(q) @ (gyro - bias)
    return jnp.append(rotated / jnp.linalg.norm(rotated), bias)


def noise_gain(x, _gyro):
    """Return G: the gyro's noise turns the body, and the bias takes a random walk."""
    return block_diag(rate_matrix(x[:4]), jnp.eye(3))


def readings_at_rest(x):
    """Return what the accelerometer and the magnetometer read at rest."""
    body_to_world = Rotation.from_quat(x[:4]).as_matrix()
    return (GRAVITY_AND_FIELD @ body_to_world).ravel()


def imu_model(gyro, R):
    return vbs.Model(
        A=rotate,
        A_inputs=gyro,
        G=noise_gain,
        Q=np.diag([0.01] * 3 + [1e-4] * 3) ** 2,  # from the gyro's data sheet
        C=readings_at_rest,
        R=R,
        m0=[0, 0, 0, 1.0, 0, 0, 0],
        P0=np.diag([0.1] * 4 + [0.03] * 3) ** 2,
    )


# Simulate 30 s, and shake the accelerometer during the middle ten.
t = np.arange(1500) * DT
gyro = np.sin(np.outer(t, [0.5, 0.8, 0.3]))
true_R = np.diag([0.05] * 3 + [0.02] * 3) ** 2
x, y = vbs.simulate(imu_model(gyro, true_R), len(t), jax.random.key(0))
is_shaken = (t > 10) & (t < 20)
shaking = 3 * is_shaken[:, None] * np.sin(np.outer(t, [5, 7, 9]))
y = y.at[:, :3].add(shaking)

# Smooth, with a drifting variance for each of the six channels.
R = vbs.Drifting(np.eye(6), structure="diagonal")
post = vbs.smooth(imu_model(gyro, R), y)

# Check the angle between the estimated attitude and the true one.
estimate = Rotation.from_quat(post.mean[:, :4])
truth = Rotation.from_quat(x[:, :4])
error = np.degrees((estimate.inv() * truth).magnitude())
rmse = np.sqrt(np.mean(error**2))
print(post, f"\nRMSE {rmse:.2f}°")
assert post.converged
assert error.max() < 1

# Plot.
_, (error_ax, noise_ax, bias_ax) = plt.subplots(
    3, figsize=(7, 5.5), sharex=True, layout="constrained"
)
error_ax.plot(t, error)
error_ax.set(ylabel="error (°)")
noise_ax.semilogy(t, np.sqrt(post.R.variances[:, :3]))
noise_ax.set(ylabel="accelerometer's\nlearned noise (m/s²)")
bias_ax.plot(t, post.mean[:, 4:])
bias_ax.plot(t, x[:, 4:], "k:")
bias_ax.set(ylabel="gyro's bias (rad/s)", xlabel="time (s); the truth is dotted")
plt.savefig("attitude.png", dpi=100)

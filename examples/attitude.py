"""Attitude and a gyro's bias from an IMU that is shaken for a while."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.linalg import block_diag
from jax.scipy.spatial.transform import Rotation

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

DT = 0.02
GRAVITY_AND_FIELD = np.array([[0, 0, 9.81], [0.4, 0, -0.9]])


# The state is a quaternion, with its scalar last, and the gyro's bias. The gyro is an input.
def turning(q):
    """From the body's rates to the quaternion's change in one step."""
    x, y, z, w = q
    return DT / 2 * jnp.array([[w, -z, y], [z, w, -x], [-y, x, w], [-x, -y, -z]])


def rotate(x, gyro):
    q = x[:4] + turning(x[:4]) @ (gyro - x[4:])
    return jnp.append(q / jnp.linalg.norm(q), x[4:])


def gain(x, _gyro):
    """The gyro's noise turns the body, and the bias walks."""
    return block_diag(turning(x[:4]), jnp.eye(3))


def directions(x):
    """What the accelerometer and the magnetometer read at rest."""
    return (GRAVITY_AND_FIELD @ Rotation.from_quat(x[:4]).as_matrix()).ravel()


def imu(gyro, R):
    Q = np.diag([0.01] * 3 + [1e-4] * 3) ** 2  # from the gyro's data sheet
    prior = {"m0": [0, 0, 0, 1.0, 0, 0, 0], "P0": np.diag([0.1] * 4 + [0.03] * 3) ** 2}
    return vbs.Model(A=rotate, G=gain, A_inputs=gyro, Q=Q, C=directions, R=R, **prior)


t = np.arange(1500) * DT
gyro = np.sin(np.outer(t, [0.5, 0.8, 0.3]))
x, y = vbs.simulate(imu(gyro, np.diag([0.05] * 3 + [0.02] * 3) ** 2), len(t), jax.random.key(0))
is_shaken = (t > 10) & (t < 20)
y = y.at[:, :3].add(3 * is_shaken[:, None] * np.sin(np.outer(t, [5, 7, 9])))

post = vbs.smooth(imu(gyro, vbs.Drifting(np.eye(6), structure="diagonal")), y)
estimate, truth = Rotation.from_quat(post.mean[:, :4]), Rotation.from_quat(x[:, :4])
error = np.degrees((estimate.inv() * truth).magnitude())
print(post, f"\nRMSE {np.sqrt(np.mean(error**2)):.2f}°")
assert post.converged
assert error.max() < 1

_, axes = plt.subplots(3, figsize=(7, 5.5), sharex=True, layout="constrained")
axes[0].plot(t, error)
axes[0].set(ylabel="error (°)")
axes[1].semilogy(t, np.sqrt(post.R.variances[:, :3]))
axes[1].set(ylabel="accelerometer's\nlearned noise (m/s²)")
axes[2].plot(t, post.mean[:, 4:])
axes[2].plot(t, x[:, 4:], "k:")
axes[2].set(ylabel="gyro's bias (rad/s)", xlabel="time (s); the truth is dotted")
plt.savefig("attitude.png", dpi=100)

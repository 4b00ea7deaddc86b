"""Position a car from real pseudoranges and odometry, starting from rough nominal values.

FOLDER holds berlin_raw.csv and berlin_raw_satellites.csv, a drive through Potsdamer Platz from
TU Chemnitz's smartLoc data. The truth is only read for the score.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxvbs as vbs

GLONASS = 4

# The states are east, north, up, the heading, the clock's error, its rate, and GLONASS's offset.
PRIOR = np.array([100.0, 100, 100, 2, 1000, 100, 100])
PROCESS = np.array([0.3, 0.1, 0.1, 0.01, 1.0, 0.3, 0.01])  # in a second; the first is ahead
RANGE = 3.0


def move(x, inputs):
    dt, speed, turn_rate = inputs
    velocity = speed * jnp.array([jnp.cos(x[3]), jnp.sin(x[3])])
    return x + dt * jnp.array([*velocity, 0, turn_rate, x[5], 0, 0])


def body_frame(x, inputs):
    cos, sin = jnp.cos(x[3]), jnp.sin(x[3])
    return jnp.sqrt(inputs[0]) * jnp.eye(7).at[:2, :2].set(jnp.array([[cos, -sin], [sin, cos]]))


def read(folder):
    """The pseudoranges, the parts of the model but for its noise, and the true places."""
    drive = pd.read_csv(folder / "berlin_raw.csv")
    satellites = pd.read_csv(folder / "berlin_raw_satellites.csv")
    y = drive[[f"p{number}" for number in satellites["id"]]].to_numpy()
    t = drive["t"].to_numpy()
    velocities = satellites[["ve", "vn", "vu"]].to_numpy()
    places = satellites[["e", "n", "u"]].to_numpy()[None] + t[:, None, None] * velocities[None]
    is_glonass = (satellites["system"] == GLONASS).to_numpy(float)

    def pseudoranges(x, places):
        distances = jnp.linalg.norm(places - x[None, :3], axis=1) - jnp.linalg.norm(places, axis=1)
        return distances + x[4] + is_glonass * x[6]

    m0 = np.zeros(7)
    m0[4] = np.nanmedian(y[0])
    odometry = np.c_[np.append(np.diff(t), 0), drive["v"], drive["om"]]
    parts = {"A": move, "G": body_frame, "A_inputs": odometry, "m0": m0, "P0": np.diag(PRIOR**2)}
    return y, parts | {"C": pseudoranges, "C_inputs": places}, drive[["e", "n"]].to_numpy()


def noises(sensors):
    Q, R = np.diag(PROCESS**2), RANGE**2 * np.eye(sensors)

    def drifting(nominal, **options):
        return vbs.Drifting(nominal, structure="diagonal", **options)

    one_size = vbs.Drifting(R, structure="scale")
    tails = vbs.StudentT(drifting(R), per_sensor=True)
    return {
        "both known": {"Q": Q, "R": R},
        "R: one drifting size": {"Q": Q, "R": one_size},
        "R: a size for each satellite": {"Q": Q, "R": drifting(R)},
        "and heavy tails": {"Q": Q, "R": tails},
        "Q: one drifting size": {"Q": vbs.Drifting(Q, structure="scale"), "R": drifting(R)},
        "Q: a size for each entry, within=3": {"Q": drifting(Q, within=3), "R": drifting(R)},
        "Q: a size for each entry": {"Q": drifting(Q), "R": drifting(R)},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", type=int, help="the settings to run; by default all")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    y, parts, truth = read(arguments.folder)
    for row, (name, noise) in enumerate(noises(y.shape[1]).items()):
        if arguments.rows and row not in arguments.rows:
            continue
        post = vbs.smooth(vbs.Model(**parts, **noise), y, max_iterations=300)
        error = np.sqrt(np.mean(np.sum((post.mean[:, :2] - truth) ** 2, axis=1)))
        status = vbs.Status(int(post.status)).name
        print(f"{name}: {error:.1f} m, {status} after {post.iterations} sweeps. {post.diagnosis}")


if __name__ == "__main__":
    main()

"""A peak in a measured spectrum with its errors by name, then one robust fit for each pixel."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import gmm_jax

# K. Eckerle's measurements of transmittance, from NIST's Statistical Reference Datasets.
table = Path(__file__).parents[1] / "benchmarks/problems/nist/Eckerle4.dat"
transmittance, wavelength = np.loadtxt(table, skiprows=60).T


def peak(p, wavelength):
    return p["area"] / p["width"] * jnp.exp(-(((wavelength - p["centre"]) / p["width"]) ** 2) / 2)


start = {"area": 1.5, "centre": 450.0, "width": 5.0}
sol = gmm_jax.least_squares(lambda p: peak(p, wavelength) - transmittance, start)
print(sol)
gmm_jax.plot.fit(peak, wavelength, transmittance, sol)

# A photograph with some dead pixels. A plane through each 5 x 5 window restores its centre.
photo = load_sample_image("flower.jpg").mean(axis=2)[100:150, 200:250] / 255
damaged = np.where(np.random.default_rng(0).random(photo.shape) < 0.1, 0, photo)
windows = np.lib.stride_tricks.sliding_window_view(np.pad(damaged, 2, mode="reflect"), (5, 5))
down, across = np.mgrid[-2:3, -2:3].astype("float32")


def plane(p, window):
    return p[0] + p[1] * down + p[2] * across - window


def restore(window):
    start = jnp.zeros(3).at[0].set(window.mean())
    return gmm_jax.least_squares(plane, start, args=(window,), loss="soft_l1", loss_scale=0.05)


pixels = jax.vmap(restore)(windows.reshape(-1, 5, 5))
restored = pixels.x[:, 0].reshape(photo.shape)
errors = [float(np.sqrt(np.mean((image - photo) ** 2))) for image in (damaged, restored)]
print(f"{pixels.success.sum()} fits lower the error from {errors[0]:.3f} to {errors[1]:.3f}")

images = (damaged, restored, pixels.standard_errors[:, 0].reshape(photo.shape))
for ax, image, title in zip(plt.subplots(1, 3)[1], images, ("damaged", "fit", "standard error")):
    ax.imshow(image, cmap="gray")
    ax.set(title=title, xticks=[], yticks=[])

if __name__ == "__main__":
    plt.show()

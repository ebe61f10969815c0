"""Restore a blurred, noisy photograph with isotropic total variation and pixels in [0, 1]."""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

import gmm_jax

SIDE = 128
image = load_sample_image("flower.jpg")[85:341:2, 190:446:2, 0] / 255
spread = np.exp(-(np.subtract.outer(np.arange(SIDE), np.arange(SIDE)) ** 2) / (2 * 1.5**2))
spread /= spread.sum(1, keepdims=True)
seen = spread @ image @ spread.T + 0.02 * np.random.default_rng(0).normal(size=image.shape)


def misfit(x):
    return jnp.sum((spread @ x @ spread.T - seen) ** 2) / 2


def image_gradient(x):
    down = jnp.diff(x, axis=0, append=x[-1:])
    across = jnp.diff(x, axis=1, append=x[:, -1:])
    return jnp.stack([down, across])


sol = gmm_jax.solve(
    misfit,
    seen,
    prox=gmm_jax.prox.box(0, 1),
    penalties=gmm_jax.penalty(gmm_jax.prox.group_l1(2e-3, axis=0), image_gradient),
    tol=1e-3,
)
errors = [np.sqrt(np.mean((picture - image) ** 2)) for picture in (seen, sol.x)]
print(sol)
print(f"root-mean-square error: {errors[0]:.4f} as seen, {errors[1]:.4f} restored")

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    for ax, title, picture in zip(axes, ("original", "as seen", "restored"), (image, seen, sol.x)):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
        ax.set_title(title)
        ax.axis("off")
    figure.savefig("total_variation.png", dpi=90)
    print("The figure is in total_variation.png.")

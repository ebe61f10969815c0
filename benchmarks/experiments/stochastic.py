"""`stochastic_gmm` beside Adam and MoMo-Adam, on mini-batches of the digits data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import gmm_jax
from benchmarks.problems.standard import table
from benchmarks.report import Options, Page

BATCH, STEPS, SEEDS = 64, 3000, 5
RATES = (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 1.0, 10.0)
OPTIMISERS: dict[str, Callable[[Any], Any]] = {
    "stochastic_gmm": gmm_jax.stochastic_gmm,
    "momo_adam": optax.contrib.momo_adam,
    "adam": lambda rate: optax.with_extra_args_support(optax.adam(rate)),
}
# The widths of the layers, and the weight of the ridge term.
MODELS = {"softmax regression": ((65, 10), 1e-3), "MLP, 32 hidden units": ((65, 32, 10), 1e-4)}


def loss(layers: list[Array], features: Array, labels: Array, ridge: float) -> Array:
    for layer in layers[:-1]:
        features = jnp.tanh(features @ layer)
    fit = optax.softmax_cross_entropy_with_integer_labels(features @ layers[-1], labels)
    return jnp.mean(fit) + ridge / 2 * optax.tree.norm(layers, squared=True)


def _data() -> tuple[Array, Array]:
    features, labels = table("digits", False)
    return jnp.asarray(features / features.max(0).clip(1), "float32"), jnp.asarray(labels, "int32")


def _start(widths: tuple[int, ...], key: Array) -> list[Array]:
    shapes = zip(jax.random.split(key, len(widths)), widths, widths[1:])
    return [jax.random.normal(k, (a, b), "float32") / a**0.5 for k, a, b in shapes]


def excess_losses(model: str, rates: tuple[float, ...], seeds: int, steps: int) -> dict[str, Any]:
    """The loss on all data after training, less its minimum: the median for each rate."""
    (widths, ridge), (features, labels) = MODELS[model], _data()
    keys = jax.random.split(jax.random.key(0), seeds)
    lowest = gmm_jax.solve(loss, _start(widths, keys[0]), args=(features, labels, ridge)).value

    def train(build: Callable[[Any], Any], rate: Array, key: Array) -> Array:
        optimiser, layers = build(rate), _start(widths, key)

        def update(carry: Any, rows: Array) -> Any:
            layers, state = carry
            value, grad = jax.value_and_grad(loss)(layers, features[rows], labels[rows], ridge)
            updates, state = optimiser.update(grad, state, layers, value=value)
            return (optax.apply_updates(layers, updates), state), None

        batches = jax.random.randint(key, (steps, BATCH), 0, len(labels))
        (layers, _), _ = jax.lax.scan(update, (layers, optimiser.init(layers)), batches)
        return loss(layers, features, labels, ridge) - lowest

    run = jax.jit(train, static_argnums=0)
    return {
        name: np.array([np.median([run(build, np.float32(r), k) for k in keys]) for r in rates])
        for name, build in OPTIMISERS.items()
    }


def main(options: Options) -> None:
    seeds, steps = (1, 10) if options.quick else (SEEDS, STEPS)
    page = Page(options, "stochastic", "Mini-batches")
    page.paragraph(
        f"The training loss on scikit-learn's digits after {steps} batches of {BATCH}, less the "
        f"minimum that `solve` finds. Median of {seeds} seeds, in float32, at constant rates."
    )
    for model in list(MODELS)[: 1 if options.quick else None]:
        with jax.enable_x64(False):
            excess = excess_losses(model, RATES, seeds, steps)
        page.table(model, "learning rate", *(f"{rate:g}" for rate in RATES))
        for name, row in excess.items():
            page.row(name, *(f"{value:.1e}" for value in row))
        ours, wide = excess["stochastic_gmm"], np.array(RATES) >= 1e-2
        page.paragraph(
            f"At its default rate of 1, over Adam at its best rate: "
            f"{ours[RATES.index(1.0)] / excess['adam'].min():.2f}. Over momo_adam at rates from "
            f"0.01 to 10, at worst: {np.max((ours / excess['momo_adam'])[wide]):.2f}."
        )

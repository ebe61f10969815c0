"""The paper's methods (21) and (26) in plain NumPy, with its own variables: z_i, f_i and g_i."""

import numpy as np


def frank_wolfe(cuts_at, step, size, delta):
    """(31), counted from k = 1, with the stopping rule (16). Returns x_+ and the step count."""
    weights, k = np.full(size, 1 / size), 0
    while True:
        point = step(weights)
        cuts = cuts_at(point)
        if k > 0 and cuts.max() - weights @ cuts <= delta:
            return point, k
        k += 1
        weights = k / (k + 2) * weights + 2 / (k + 2) * np.eye(size)[cuts.argmax()]


def euclidean(B):
    """The step `y_L^*` and the distance beta of Section 4."""
    return (
        lambda x, g, L: x - np.linalg.solve(B, g) / L,
        lambda x, y: (y - x) @ B @ (y - x) / 2,
    )


def entropy_on_simplex():
    def step(x, g, L):
        y = x * np.exp(-g / L)
        return y / y.sum()

    return step, lambda x, y: y @ np.log(y / x)


def run(oracle, x, geometry, norm, *, steps, memory, replacement, delta, L0, backtrack):
    """Yields x_k, the calls of the oracle and the Frank-Wolfe steps so far, for k = 1, 2, ..."""
    mirror_step, beta = geometry
    bundle, L, calls, dual_steps = [(x, *oracle(x))], L0, 1, 0
    for _ in range(steps):
        z, f, g = map(np.array, zip(*bundle))

        def cuts_at(y, z=z, f=f, g=g):
            return f + np.sum(g * (y - z), axis=1)

        while True:

            def step(weights, x=x, g=g, L=L):
                return mirror_step(x, weights @ g, L)

            y, count = frank_wolfe(cuts_at, step, len(bundle), delta)
            value, gradient = oracle(y)
            calls, dual_steps = calls + 1, dual_steps + count
            if not backtrack or value <= cuts_at(y).max() + L * beta(x, y):
                break
            L *= 2
        x, L = y, L / 2 if backtrack else L
        if len(bundle) == memory:
            del bundle[0 if replacement == "cyclic" else np.argmax([norm(row) for row in g])]
        bundle.append((x, value, gradient))
        yield x, calls, dual_steps

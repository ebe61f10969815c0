"""Fit the rates of an epidemic through diffrax's adaptive solver.

The solver's tolerance is noise in f. Keep it well below the accuracy that you need in x, and say
what that is with `tol`. Otherwise the run may end as `PRECISION_LIMIT`, at the level of the noise.
"""

import diffrax
import jax.numpy as jnp

import gmm_jax

days = jnp.arange(1.0, 15.0)


def change(_, people, rates):
    infections = rates[0] * people[0] * people[1]
    return jnp.stack([-infections, infections - rates[1] * people[1]])


def infected(log_rates):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0.0,
        t1=14.0,
        dt0=0.1,
        y0=jnp.array([0.999, 0.001]),
        args=jnp.exp(log_rates),
        saveat=diffrax.SaveAt(ts=days),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
        max_steps=256,
        throw=False,  # a failed trial gives infinities, from which the fit backs away
    ).ys[:, 1]


truth = jnp.array([1.7, 0.45])
seen = infected(jnp.log(truth))
sol = gmm_jax.solve(
    lambda x: jnp.sum((infected(x) - seen) ** 2), jnp.log(jnp.array([1.2, 0.3])), tol=1e-3
)
print(sol, jnp.exp(sol.x))

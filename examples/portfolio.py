"""The best mean return under a limit on the risk, among Grunfeld's 11 firms from 1935 to 1954."""

import jax.numpy as jnp
from statsmodels.datasets import grunfeld

import gmm_jax

values = grunfeld.load().data.pivot(index="year", columns="firm", values="value")
returns = values.pct_change().dropna().to_numpy()  # of each firm's market value, by year


def loss(weights, returns):
    return -jnp.mean(returns @ weights)


def risk(weights, returns):
    return jnp.std(returns @ weights)


sol = gmm_jax.solve(
    loss,
    jnp.full(11, 1 / 11),
    args=(returns,),
    prox=gmm_jax.prox.simplex(),
    constraints=[
        gmm_jax.constraint(risk, upper=0.15),
        gmm_jax.constraint(jnp.eye(11), upper=0.3),  # no firm gets more than this
    ],
)
print(sol)
for firm, weight in zip(values.columns, sol.x):
    if weight > 0:
        print(f"{firm:20} {weight:.1%}")
print(f"mean return {-sol.value:.1%}; each further 1% of risk would add {sol.multipliers[0]:.2f}%")

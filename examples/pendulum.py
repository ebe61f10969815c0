"""Model predictive control: swing a pendulum up and hold it there, against random pushes.

The motor is too weak to lift it at once. Each plan starts from the last one, in one compiled loop.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import gmm_jax

KNOTS, DT, MOST_TORQUE = 25, 0.1, 6.0


def advance(state, torque):
    angle, speed = state[..., 0], state[..., 1]
    speed += DT * (torque - 9.8 * jnp.sin(angle))
    return jnp.stack([angle + DT * speed, speed], axis=-1)


def cost(z, now):
    angles, speeds = z["states"].T
    return jnp.sum((angles - jnp.pi) ** 2 + 0.1 * speeds**2 + 0.01 * z["torques"] ** 2)


def motion(z, now):
    return z["states"] - advance(jnp.vstack([now, z["states"][:-1]]), z["torques"])


def plan(now, state=None):
    return gmm_jax.solve(
        cost,
        {"states": jnp.zeros((KNOTS, 2)), "torques": jnp.zeros(KNOTS)},
        args=(now,),
        prox={"torques": gmm_jax.prox.box(-MOST_TORQUE, MOST_TORQUE)},
        constraints=gmm_jax.constraint(motion, lower=0, upper=0),
        state=state,
    )


def control(carry, push):
    now, state = carry
    sol = plan(now, state)
    torque = sol.x["torques"][0]
    return (advance(now, torque + push), sol.state), (now, torque, sol.num_evals, sol.success)


at_rest = jnp.zeros(2)
pushes = 0.5 * jax.random.normal(jax.random.key(0), (70,))
path, torques, calls, success = jax.lax.scan(control, (at_rest, plan(at_rest).state), pushes)[1]
print(f"{success.sum()} plans took a median of {jnp.median(calls):.0f} calls")

times = DT * jnp.arange(len(pushes))
above, below = plt.subplots(2, sharex=True)[1]
above.plot(times, path[:, 0])
above.axhline(jnp.pi, color="grey", linestyle=":")
above.set(ylabel="angle")
below.step(times, torques, where="post")
below.set(xlabel="seconds", ylabel="torque")

if __name__ == "__main__":
    plt.show()

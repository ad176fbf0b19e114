"""A solver in JAX, whose automatic adjoint serves as `vjp`. Install JAX first: pip install jax

Steady heat flow in a rod, −(k T')' = 1 with T(0) = T(1) = 0, where ln k is a sum of eight cosines with the weights u.
θ is the precision of seven thermometers, whose readings are synthetic.

    ubdask submit examples/with_jax.py:problem --theta 1e5
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import ubdask

MODES = np.arange(1, 9)
READINGS = [0.0372, 0.0718, 0.1040, 0.1266, 0.1245, 0.1131, 0.0727]


def temperatures(u, cells):
    """For one u. The heat flux is a constant minus x, so two sums solve the equation."""
    x = (jnp.arange(cells) + 0.5) / cells
    resistance = jnp.exp(-jnp.cos(jnp.pi * x[:, None] * MODES) @ (u / MODES)) / cells
    flux = resistance @ x / resistance.sum() - x
    return jnp.cumsum(flux * resistance)[cells // 8 - 1 : -1 : cells // 8]


@cache
def compiled(level):
    # Here and not at the top of the file, which workers do not run.
    jax.config.update("jax_enable_x64", True)
    return jax.jit(jax.vmap(lambda u: temperatures(u, 16 * 2**level)))


def forward(u, level):
    return compiled(level)(u)


def vjp(u, level):
    return jax.vjp(compiled(level), u)


problem = ubdask.Problem(forward, [stats.norm(0, 0.5)] * len(MODES), READINGS, vjp=vjp, theta=1e5, name="rod")

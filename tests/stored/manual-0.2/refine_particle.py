"""Refines a distorted gold particle against its I(q), with gradients from JAX.

The "measurement" is of a particle whose surface has contracted. The start is the bulk lattice
with every atom displaced at random.
"""

import jax
import jax.numpy as jnp
import numpy as np
from ase.cluster import Octahedron
from scipy.optimize import minimize

import gpuice

jax.config.update("jax_enable_x64", True)
particle, q = Octahedron("Au", length=7, cutoff=3), np.linspace(1, 15, 280)
bulk = particle.positions - particle.positions.mean(axis=0)
radii = np.linalg.norm(bulk, axis=1, keepdims=True)
true = bulk * (1 - 0.03 * (radii / radii.max()) ** 2)
weights = gpuice.functional.atom_weights(particle.get_chemical_symbols(), "xray", q)
measured = gpuice.functional.debye(true, q, weights)


@jax.jit
@jax.value_and_grad
def misfit(flat: jax.Array) -> jax.Array:
    intensity = gpuice.functional.debye(flat.reshape(-1, 3), q, weights)
    return jnp.mean((intensity - measured) ** 2 / (measured * (weights**2).sum(axis=0)))


def describe(label: str, positions: np.ndarray) -> None:
    r_factor = np.abs(gpuice.functional.debye(positions, q, weights) / measured - 1).mean()
    distances = [np.linalg.norm(x[:, None] - x, axis=2) for x in (positions, true)]
    print(
        f"{label}: R = {r_factor:.2%}; distances are off by {np.subtract(*distances).std():.3f} Å"
    )


start = bulk + np.random.default_rng(0).normal(0, 0.05, bulk.shape)
fit = minimize(misfit, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 100})
describe("start", start)
describe("refined", fit.x.reshape(-1, 3))

"""The kinds of non-smooth term psi: their values, their proximal steps and their conjugates."""

from gmm_jax._terms.base import Axis, Term, group_sum, pytree, static
from gmm_jax._terms.custom import Custom
from gmm_jax._terms.equality import LinearEquality
from gmm_jax._terms.groups import GroupL1
from gmm_jax._terms.separable import Separable
from gmm_jax._terms.sets import Ball, L1Ball, Simplex, onto_simplex
from gmm_jax._terms.spectral import NuclearNorm, Semidefinite
from gmm_jax._terms.variation import TotalVariation

__all__ = [
    "Axis",
    "Ball",
    "Custom",
    "GroupL1",
    "L1Ball",
    "LinearEquality",
    "NuclearNorm",
    "Semidefinite",
    "Separable",
    "Simplex",
    "Term",
    "TotalVariation",
    "group_sum",
    "onto_simplex",
    "pytree",
    "static",
]

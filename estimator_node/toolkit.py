"""All that a filter of your own may rely on. docs/extending.md has an example."""

from etvbf.arrays import covariance
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE, Design, Estimate
from etvbf.filters.etvbf import ETVBF, EtvbfState
from etvbf.filters.gaussian import condition, log_likelihood, move, predict, symmetric
from etvbf.native.compiler import kernel
from etvbf.native.linalg import determinant, identity_like, inverse, outer, total

__all__ = [
    "BLANK",
    "ETVBF",
    "MEASUREMENT",
    "SILENCE",
    "Design",
    "Estimate",
    "EtvbfState",
    "condition",
    "covariance",
    "determinant",
    "identity_like",
    "inverse",
    "kernel",
    "log_likelihood",
    "move",
    "outer",
    "predict",
    "symmetric",
    "total",
]

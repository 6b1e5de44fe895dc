"""All that a filter of your own may rely on. docs/extending.md has an example."""

from common.arrays import covariance
from estimator_node.filters.base import BLANK, MEASUREMENT, SILENCE, Design, Estimate
from estimator_node.filters.gaussian import condition, predict, symmetric
from estimator_node.native.compiler import kernel
from estimator_node.native.linalg import determinant, identity_like, inverse, outer, total

__all__ = [
    "BLANK",
    "MEASUREMENT",
    "SILENCE",
    "Design",
    "Estimate",
    "condition",
    "covariance",
    "determinant",
    "identity_like",
    "inverse",
    "kernel",
    "outer",
    "predict",
    "symmetric",
    "total",
]

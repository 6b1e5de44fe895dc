"""Special functions for kernels, which cannot call SciPy's and still be cached."""

from common.arrays import Matrix, Numbers, Vector
from estimator_node.native.compiler import kernel
from estimator_node.native.linalg import exp, largest, log, total


@kernel
def digamma(x: Numbers) -> Numbers:
    """ψ to 10⁻¹³: eight steps of ψ(x) = ψ(x + 1) − 1/x, taken in pairs, and then Stirling's series."""
    pair = x * (x + 7.0)
    steps = (2.0 * x + 7.0) * (1.0 / pair + 1.0 / (pair + 6.0) + 1.0 / (pair + 10.0) + 1.0 / (pair + 12.0))
    t = 1.0 / (x + 8.0)
    u = t * t
    series = 1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u * (1 / 132 - u * (691 / 32760)))))
    return log(x + 8.0) - 0.5 * t - u * series - steps  # type: ignore[no-any-return]


@kernel
def softmax(scores: Vector) -> Vector:
    odds = exp(scores - largest(scores))
    return odds / total(odds)


@kernel
def trace_of_product(symmetric: Matrix, other: Matrix) -> float:
    return total(symmetric * other)

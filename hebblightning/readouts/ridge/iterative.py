"""Preconditioned block conjugate gradients, for ridge regression on many examples and features.

Each iteration is one pass over the cached features. Neither the Gram matrix of all examples nor
the scatter matrix of all features is formed. Shapes are given for d features and c outputs.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from hebblightning.readouts.ridge.exact import TINY, Dual, convert_like
from hebblightning.readouts.ridge.holdout import Subset
from hebblightning.support import console

Operator = Callable[[Tensor], Tensor]
"""A symmetric, positive definite linear map, applied to each row of a (c, d) tensor."""

TOLERANCE = 0.02
"""The iteration stops when the preconditioned residual has fallen to this fraction of its start."""
OUTPUT_TOLERANCE = 0.04
"""The same bound for each single output, when a solution is refined."""
MAX_PASSES = 100
RANK_TOLERANCE = 1e-5
"""Combinations of search directions with a smaller relative eigenvalue are dropped as noise."""
MIN_PRECONDITIONER_GAIN = 1e-3
"""The smallest factor on any direction. Below it, rounding could make the factor negative."""


def conjugate_gradients(
    operator: Operator, right_side: Tensor, precondition: Operator, original: Tensor | None = None
) -> tuple[Tensor, bool]:
    """Solve `operator(solution) = right_side` for each row of the (c, d) right side.

    This is the block method: every row steps along the search directions of all rows, which takes
    fewer passes than solving the rows separately.

    Args:
        operator: The matrix of the linear system.
        right_side: The right side of the system.
        precondition: An approximate inverse of `operator`, up to a factor.
        original: If `right_side` is the residual of an earlier solution that is being refined, the
            right side of that solution. The tolerances are then relative to it.

    Returns:
        The solution, and whether it converged within `MAX_PASSES`.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(1, keepdim=True).clamp_min(TINY)

    solution, residual = torch.zeros_like(right_side), right_side
    directions = precondition(residual)
    reference = error = dot(residual, directions)
    output_limits = torch.full_like(error, torch.inf)
    if original is not None:
        # A rare class adds little to the total error, even if the earlier solution never saw it.
        reference = torch.maximum(error, dot(original, precondition(original)))
        output_limits = (OUTPUT_TOLERANCE**2 * reference).clamp_min(TINY)
    total_limit = TOLERANCE**2 * reference.sum()

    for _ in console.track(range(MAX_PASSES), "Solving"):
        if error.max() <= TINY:
            return solution, True
        directions = _orthonormalizer(directions, directions) @ directions
        products = operator(directions)
        # In this basis the directions are conjugate, so the best steps are inner products.
        change = _orthonormalizer(directions, products)
        directions, products = change @ directions, change @ products
        steps = residual @ directions.T
        solution = solution + steps @ directions
        residual = residual - steps @ products
        preconditioned = precondition(residual)
        error = dot(residual, preconditioned)
        if error.sum() <= total_limit and (error <= output_limits).all():
            return solution, True
        directions = preconditioned - preconditioned @ products.T @ directions
    return solution, False


def _orthonormalizer(rows: Tensor, products: Tensor) -> Tensor:
    """Return the (c, c) matrix that orthonormalises rows with inner products `rows @ products.T`.

    The rows may be linearly dependent, as those for one-hot targets always are. The matrix is the
    pseudo-inverse square root of their inner products, which does not depend on the signs of the
    eigenvectors, so that ranks on different hardware agree on it.
    """
    gram = (rows @ products.T).cpu().double()
    diagonal = gram.diagonal()
    scales = diagonal.rsqrt().where(diagonal > TINY, 0)
    eigenvalues, eigenvectors = torch.linalg.eigh(scales[:, None] * (gram + gram.T) / 2 * scales)
    independent = eigenvalues > RANK_TOLERANCE * eigenvalues[-1]
    inverse_roots = eigenvalues.rsqrt().where(independent, 0)
    return convert_like((eigenvectors * inverse_roots) @ eigenvectors.T * scales, rows)


def preconditioner(sample: Tensor, dual: Dual, penalty: float) -> Operator:
    """Return an operator that shrinks the directions in which a sample of features varies most.

    Args:
        sample: The centred (m, d) features of the sample.
        dual: The decomposition of the sample's Gram matrix.
        penalty: The penalty of the whole problem, times the sampled fraction of the examples.
    """
    damping = float(dual.eigenvalues.median()) + penalty * dual.penalty_unit
    leading = dual.eigenvalues > damping / 2
    eigenvalues, eigenvectors = (
        dual.eigenvalues[leading],
        convert_like(dual.eigenvectors[:, leading], sample),
    )
    gains = (damping / (eigenvalues + damping)).clamp_min(MIN_PRECONDITIONER_GAIN)
    reductions = convert_like((1 - gains) / eigenvalues, sample)

    def precondition(rows: Tensor) -> Tensor:
        components = rows @ sample.T @ eigenvectors
        return rows - (components * reductions) @ eigenvectors.T @ sample

    return precondition


def multiply_by_scatter(subset: Subset, rows: Tensor) -> Tensor:
    """Return `rows @ features.T @ features` for the subset's centred features on all ranks."""
    examples, chunks = subset.examples, ((chunk.features, mask) for chunk, mask in subset.chunks())
    return examples.total(examples.backend.scatter_product(chunks, subset.feature_mean, rows))


def correlate_residuals(subset: Subset, weights: Tensor) -> Tensor:
    """Return `(targets - features @ weights.T).T @ features`, with both of them centred.

    The backend computes the products, because it reads cached features without a copy.
    """
    examples, mean = subset.examples, subset.feature_mean
    result, offset, is_zero = torch.zeros_like(weights), weights @ mean, not weights.any()
    for chunk, mask in subset.chunks():
        residuals = chunk.targets - subset.target_mean
        if not is_zero:
            residuals -= examples.backend.linear(chunk.features, None, weights) - offset
        residuals *= mask
        result += examples.backend.linear_gradient(chunk.features, residuals)
        result.addr_(residuals.sum(0), mean, alpha=-1)
    return examples.total(result)

"""How well a given sketch preserves the cost of every rank-k projection of a given matrix.

The cost of a projection P is `|A - A P|_F^2`. Rank-k SVD and k-means both minimise it, so a sketch
that preserves it can stand in for A in either. From Chowdhury, Yang and Drineas, "Structural
Conditions for Projection-Cost Preservation via Randomized Matrix Multiplication".
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lsketch.core.checks import check_count
from lsketch.core.matrices import Matrix, check_finite, largest_magnitude, to_numpy, working_dtype
from lsketch.sketches.base import Sketch, check_height, check_sketch

# Dinkelbach's iteration stops after this many steps, or when the ratio grows by a smaller share.
_MAX_ITERATIONS = 100
_LEAST_PROGRESS = 1e-10
_ROUNDING = 256  # The rounding error of `(S U)' S U` is taken to be this many eps.


class Certificate(NamedTuple):
    """What `certify` returns.

    The theorem, the lemma and the equations are those of
    [Chowdhury, Yang and Drineas](https://arxiv.org/abs/1705.10102).
    """

    error: float
    """For every rank-k projection, the sketched cost is within `1 +- error` times the true one."""
    conditions: tuple[float, ...]
    """The least epsilon with which each condition holds: equations 5 to 8 for Theorem 2, or 56
    and 57 for Lemma 6."""
    theorem: str
    """The result that gave the bound: "Theorem 2" or "Lemma 6"."""
    weighting: str
    """The diagonal matrix in the conditions: "top" (equation 28) or "ridge" (equation 41)."""


def structural_bounds(
    squares: Float[np.ndarray, " r"],
    deviation: Float[np.ndarray, "r r"],
    rank: int,
    weights: Float[np.ndarray, " r"],
    head: int,
    weighting: str,
) -> tuple[Certificate, Certificate]:
    """The bounds of Theorem 2 and of Lemma 6, from the least epsilon for each of their conditions.

    The paper's W is our sketch, its k the `rank`, and `A = U Sigma V'` is the SVD. `squares` is
    the diagonal of `Sigma^2`, and `deviation` is `U' W' W U - I`. `weights` is the diagonal d of
    the paper's Sigma with a tilde, named `weighting`. `head` is its m: the *tail* is the part of A
    beyond the top m singular values. Lemma 6 holds only if W lengthens no vector in the span of U.
    """
    # The conditions are relative to a projection's cost, which is at least `|A - A_k|_F^2`.
    tail = np.sqrt(squares[head:] / (squares[rank:].sum() or 1))
    in_tail = tail[:, None] * deviation[head:, head:] * tail
    weighted = weights[:, None] * deviation

    spectral = float(np.abs(np.linalg.eigvalsh(weighted * weights)).max(initial=0))  # equation 5
    cross = float(np.linalg.norm(weighted[:, head:] * tail))  # equation 6
    frobenius = float(rank**0.5 * np.linalg.norm(in_tail))  # equation 7
    trace = float(abs(np.trace(in_tail)))  # equation 8

    inverse = float(1 / weights[head - 1]) if head else 0.0  # 1 / d_m
    by_theorem = inverse**2 * spectral + 2 * inverse * cross + frobenius + trace
    by_lemma = (inverse * spectral**0.5 + trace**0.5) ** 2
    return (
        Certificate(by_theorem, (spectral, cross, frobenius, trace), "Theorem 2", weighting),
        Certificate(by_lemma, (spectral, trace), "Lemma 6", weighting),
    )


def certify(sketch: Sketch, a: Matrix, *, rank: int) -> Certificate:
    """A proven bound on how far `sketch @ a` distorts the cost of any projection of that rank.

    The cost of a projection P is `|A - A P|_F^2`. Theorem 2 of
    [Chowdhury, Yang and Drineas](https://arxiv.org/abs/1705.10102) bounds its distortion by four
    conditions on the sketch. Their Lemma 6 needs only two, if the sketch lengthens no vector of
    `a`'s column space, as with orthonormal rows. Both are tried with both of the paper's
    weightings, and the best result is returned.

    The paper states its bounds for one epsilon, the largest over the conditions. Here each
    condition keeps its own epsilon, as in the proofs, so the bound is at least as tight. It costs
    a full, dense SVD of `a` in float64, and holds up to the rounding of `sketch @ a`.

    Args:
        sketch: Any sketch of shape (size, n). Its scale matters: learning for `low_rank` ignores
            scale, so such a sketch gets a useful bound only if its rows are made orthonormal.
        a: A real matrix of shape (n, d).
        rank: The rank of the projections, below d.

    Returns:
        A `Certificate`: the bound, and how it was proven.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(4000, 6))
        >>> sketch = lsketch.count_sketch(key, 1000, 4000)
        >>> bound = lsketch.certify(sketch, a, rank=2).error
        >>> 0 < lsketch.solvers.cost_distortion(sketch, a, rank=2) <= bound < 0.5
        True
    """
    squares, deviation, rounding = _in_singular_coordinates(sketch, a, rank)
    is_contraction = np.linalg.eigvalsh(deviation).max(initial=0) <= rounding
    certificates = [
        certificate
        for name, (weights, head) in _weightings(squares, rank).items()
        for certificate in structural_bounds(squares, deviation, rank, weights, head, name)
        if is_contraction or certificate.theorem == "Theorem 2"
    ]
    return min(certificates)  # Tuples compare by their first field, which is the error.


def _weightings(squares: np.ndarray, rank: int) -> dict[str, tuple[np.ndarray, int]]:
    """The paper's weightings, by name. Each is its diagonal d, and its index m.

    d has a weight for each singular direction. The first m directions are the head, and the others
    the tail.
    """
    is_top = np.arange(len(squares)) < rank
    weightings = {"top": (is_top.astype(float), min(rank, len(squares)))}
    if least_cost := squares[rank:].sum():
        ridge = least_cost / rank
        weightings["ridge"] = np.sqrt(squares / (squares + ridge)), int((squares >= ridge).sum())
    return weightings


def cost_distortion(sketch: Sketch, a: Matrix, *, rank: int) -> float:
    """The largest `|sketched cost / true cost - 1|` of any projection of that rank.

    This is the least error in Definition 1 of
    [Chowdhury, Yang and Drineas](https://arxiv.org/abs/1705.10102), which `certify` bounds. It is a
    ratio of traces, whose maximum Dinkelbach's iteration finds with a few eigendecompositions.

    Args:
        sketch: Of shape (size, n). Its scale matters, as in `certify`.
        a: A real matrix of shape (n, d).
        rank: The rank of the projections, below d.
    """
    squares, deviation, _ = _in_singular_coordinates(sketch, a, rank)
    if len(squares) <= rank:  # A projection can then miss any single direction of `a`.
        return float(np.abs(np.linalg.eigvalsh(deviation)).max(initial=0))
    # A projection may also spend its rank on directions in which `a` is zero.
    idle = min(rank, np.shape(a)[1] - len(squares))
    squares = np.pad(squares, (0, idle))
    deviation = np.pad(deviation, (0, idle))
    change = np.sqrt(squares)[:, None] * deviation * np.sqrt(squares)
    return max(_largest_ratio(sign * change, squares, rank) for sign in (1, -1))


def _largest_ratio(change: np.ndarray, squares: np.ndarray, rank: int) -> float:
    """The maximum of `tr(X' change X) / tr(X' diag(squares) X)`, by Dinkelbach's iteration.

    X ranges over the matrices with `len(squares) - rank` orthonormal columns.
    """
    ratio = np.diagonal(change)[rank:].sum() / squares[rank:].sum()
    for _ in range(_MAX_ITERATIONS):
        x = np.linalg.eigh(change - np.diag(ratio * squares)).eigenvectors[:, rank:]
        better = (x * (change @ x)).sum() / (squares @ x**2).sum()
        if better <= ratio + _LEAST_PROGRESS * abs(ratio):
            break
        ratio = better
    return float(ratio)


def _in_singular_coordinates(
    sketch: Sketch, given: Matrix, rank: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The squared singular values, the deviation `(S U)' S U - I`, and its rounding error.

    `U diag(s) V'` is the SVD of A, scaled to a largest entry of one, without its zero values.
    """
    check_sketch(sketch)
    a = to_numpy(given, "a").astype(np.float64)
    check_height(sketch, a)
    if check_count("rank", rank) >= a.shape[1]:
        raise ValueError(
            f"rank must be below a's {a.shape[1]} columns, or no projection has a cost."
        )
    u, s, _ = np.linalg.svd(a / (largest_magnitude(a, "a") or 1), full_matrices=False)
    count = int((s > max(a.shape) * np.finfo(np.float64).eps * s[0]).sum())
    sketched = np.asarray(sketch @ u, np.float64)[:, :count]
    check_finite(sketched, "The sketch")
    rounding = _ROUNDING * float(np.finfo(working_dtype(sketch.dtype)).eps)
    return s[:count] ** 2, sketched.T @ sketched - np.eye(count), rounding

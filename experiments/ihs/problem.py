"""A held-out least-squares problem, and its solver. JAX's x64 mode must be on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict

import lsketch
from experiments.common.embeddings import round_keys
from lsketch import learn, solvers
from lsketch.core.matrices import to_numpy

PROBLEMS = ("unconstrained", "lasso", "nuclear", "newton", "first_order")
WITH_STEP_SIZE = ("newton", "first_order")


class Problem:
    """A system (A, B), with the constraint and the solver that `config.problem` names.

    Attributes:
        best: The least value of the objective `|A X - B|_F^2 / 2` under the constraint.
    """

    def __init__(self, config: ConfigDict, seed: int, a: Any, b: Any, is_permuted: bool) -> None:
        self._kind = config.problem
        self._key = jax.random.key(seed)
        self._rounds = config.rounds
        a, b = (to_numpy(x, "The data").astype(np.float64) for x in (a, b))
        if is_permuted:
            order = np.random.default_rng(seed).permutation(len(a))
            a, b = a[order], b[order]
        self._a = jax.device_put(a)
        self._b = jax.device_put(b)
        unconstrained = np.linalg.lstsq(a, b)[0]
        self._constraint = None
        self.best = float(((a @ unconstrained - b) ** 2).sum() / 2)
        if self._kind == "lasso":
            self._constraint = lsketch.l1_ball(config.radius_share * np.abs(unconstrained).sum())
        if self._kind == "nuclear":
            radius = config.radius_share * np.linalg.norm(unconstrained, "nuc")
            self._constraint = lsketch.nuclear_ball(radius)
        if self._constraint:
            # With the sketch Q', the sketched Hessian is exact, so IHS finds the optimum.
            lossless = lsketch.DenseSketch(jnp.linalg.qr(a).Q.T)
            self.best = float(self.solve(lossless).history[-1])
        if self.best <= np.finfo(float).eps ** 1.5 * (b**2).sum():
            raise ValueError(
                "A held-out system has an exact solution, so an error relative to its least "
                "objective is not defined: check which columns are B, or add noise to B."
            )

    def draw(self, source: Any) -> Any:
        """The sketch argument of `solve`, from a `source` as `sketches_for_rounds` returns it.

        Newton's method takes a sketch for each round, and gradient descent a single one. `ihs`
        takes one learned sketch, or the function itself, with which it draws a new sketch in each
        step.
        """
        if self._kind == "newton":
            is_random = callable(source)
            return list(map(source, round_keys(self._key, self._rounds))) if is_random else source
        if not callable(source):
            return source[0]
        return source(self._key) if self._kind == "first_order" else source

    def match_heavy_rows(self, reference: np.ndarray, size: int) -> lsketch.SparseSketch:
        """A sketch that gives a bucket of its own to the row nearest each row of `reference`.

        `reference` holds the heavy rows of the training matrices, each matrix at unit Frobenius
        norm.
        """
        match_key, sketch_key = jax.random.split(self._key)
        at_unit_scale = self._a / jnp.linalg.norm(self._a)
        rows = learn.match_rows(match_key, jnp.asarray(reference), at_unit_scale)
        return learn.heavy_row_sketch(sketch_key, rows, size=size, n=len(self._a))

    def solve(
        self,
        sketch: Any,
        plain_steps: int | None = None,
        *,
        step_size: float = 1.0,
        guard: bool = False,
    ) -> solvers.Solution:
        """The solution with the solver's defaults, or after `plain_steps` steps if that is given.

        A plain step is the paper's: it has a fixed length, with no line search or stopping test.
        """
        is_plain = plain_steps is not None
        options: dict = {"steps": plain_steps, "tolerance": 0.0} if is_plain else {}
        if is_plain and self._kind in WITH_STEP_SIZE:
            options["step_size"] = step_size
        if self._kind == "first_order":
            return solvers.preconditioned_descent(sketch, self._a, self._b, **options)
        if self._kind == "newton":
            if is_plain:
                options["inner_steps"] = 1
            start = jnp.zeros(self._a.shape[1])
            return solvers.newton(
                sketch, _objective, _hessian_root, start, self._a, self._b, **options
            )
        options |= {"constraint": self._constraint, "line_search": not is_plain, "guard": guard}
        return lsketch.ihs(self._key, sketch, self._a, self._b, **options)


def _objective(x: Array, a: Array, b: Array) -> Array:
    return ((a @ x[:, None] - b) ** 2).sum() / 2


def _hessian_root(x: Array, a: Array, b: Array) -> Array:
    return a

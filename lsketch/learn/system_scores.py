"""The exact gain of moving one non-zero, for regression and embedding.

A move takes the row `[a, f]` of `[Y, B]`, with value v, out of bucket i, and adds it to bucket j
with value t. That adds `outer(d, [a, f])` to the sketched system `W x = F`, with
`d = t e_j - v e_i`, and changes the solution by a matrix of rank two,

    outer(J d, g r - |b|^2 G'd) / D  +  outer(p, d'Hd r + g G'd) / D.

Here `r = f - x'a` is the row's residual, `g = 1 + d'J'a` and `D = |b|^2 d'Hd + g^2`. `SolvedSystem`
defines J, G, H, b and p, which alone depend on whether W is tall or wide. For an embedding the same
formula updates the inverse of `W'W`, with `r = -p`. The losses' gradients use the same matrices.
See docs/explanation/regression.md.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsketch.backend.arrays import matmul
from lsketch.learn.losses import span_of
from lsketch.learn.scores import Moves, Quadratic, evaluate, total_gains
from lsketch.learn.sharding import Axes, mean_over
from lsketch.learn.systems import Systems, width_of

# The new values that are tried for a row: multiples of its present value, and fixed numbers.
_RELATIVE = (1.0, -1.0, 1.5, -1.5, 0.6, -0.6)
_ABSOLUTE = (1.0, -1.0)
_MAX_VALUE = 4.0  # bounds the size of a new value
_WIDE_RIDGE = 100  # keeps `W W'` invertible for a wide system; in units of eps


class SolvedSystem(NamedTuple):
    """The solution of a sketched system, or of many, with the matrices that score its moves."""

    inverse: Float[Array, "*count width size"]
    """J: the pseudo-inverse of W, with a small ridge."""
    root: Float[Array, "*count _ width"]
    """For a row a of Y, `b = root @ a` and `p = root.T @ b`.

    `root.T @ root` is the inverse of `W'W` if W is tall, and `I - J W` if it is wide.
    """
    coupling: Float[Array, "*count size size"]
    """H: `I - W J` if W is tall, and the inverse of `W W'` if it is wide."""
    dual: Float[Array, "*count size responses"]
    """G: `H F`, or `-J'` for an embedding."""
    x: Float[Array, "*count width responses"]
    """The solution, or the inverse of `W'W` for an embedding."""
    metric: Float[Array, "*count width width"]
    """As in `Systems`."""
    error: Float[Array, "*count width responses"]
    """`metric @ x - target`, or `metric @ (x - I)` for an embedding. `loss` is its squared norm."""
    loss: Float[Array, " *count"]


class SystemCurves(NamedTuple):
    """The inner products that make up the change in the loss, most of them quadratics in t.

    The products are between four vectors: `j = metric @ J @ d`, `metric @ p` (called p here),
    `q = G'd` and r. Each field is named after its two vectors, so `jp` is `j'p`. An e between the
    letters stands for `SolvedSystem.error`, so `jeq` is `j' error q`.
    """

    g: Quadratic
    h: Quadratic
    """`d'Hd`."""
    b_squared: Array
    jj: Quadratic
    jp: Quadratic
    pp: Array
    qq: Quadratic
    qr: Quadratic
    rr: Array
    jeq: Quadratic
    jer: Quadratic
    peq: Quadratic
    per: Array

    def at(self, t: Float[Array, "..."]) -> Float[Array, "block size"]:
        """The fall in the loss for the values `t`."""
        g = evaluate(self.g, t)
        h = evaluate(self.h, t)
        jj = evaluate(self.jj, t)
        jp = evaluate(self.jp, t)
        qq = evaluate(self.qq, t)
        qr = evaluate(self.qr, t)
        jeq = evaluate(self.jeq, t)
        jer = evaluate(self.jer, t)
        peq = evaluate(self.peq, t)
        inverse = 1 / (self.b_squared * h + g**2)
        # The error moves by outer(j, s) + outer(p, w), for s = s_q q + s_r r and w = w_q q + w_r r.
        s_q = -self.b_squared * inverse
        s_r = g * inverse
        w_q = g * inverse
        w_r = h * inverse
        linear = s_q * jeq + s_r * jer + w_q * peq + w_r * self.per
        ss = s_q**2 * qq + 2 * s_q * s_r * qr + s_r**2 * self.rr
        sw = s_q * w_q * qq + (s_q * w_r + s_r * w_q) * qr + s_r * w_r * self.rr
        ww = w_q**2 * qq + 2 * w_q * w_r * qr + w_r**2 * self.rr
        return -2 * linear - (jj * ss + 2 * jp * sw + self.pp * ww)


def solve_system(buckets: Float[Array, "size columns"], system: Systems) -> SolvedSystem:
    """Solves the sketched regression `buckets = [W, F]`; for an embedding, inverts `W'W`."""
    size = len(buckets)
    width = width_of(system)
    w, f = buckets[:, :width], buckets[:, width:]
    eps = jnp.finfo(w.dtype).eps
    if size >= width:
        # Y is orthonormal and the values are near one, so the ridge needs no scale of its own.
        span = span_of(jnp.hstack([w.T, jnp.diag(jnp.maximum(system.unused, eps**0.25))]))
        q = span.basis[:, :size]
        inverse = matmul(span.inverse, q)
        root = span.inverse.T
        coupling = jnp.eye(size, dtype=w.dtype) - matmul(q.T, q)
        dual = matmul(coupling, f)
    else:
        span = span_of(jnp.hstack([w, _WIDE_RIDGE * eps * jnp.eye(size, dtype=w.dtype)]))
        q = span.basis[:, :width]
        inverse = matmul(q.T, span.inverse.T)
        root = jnp.eye(span.basis.shape[1], width, dtype=w.dtype) - matmul(span.basis.T, q)
        coupling = matmul(span.inverse, span.inverse.T)
        dual = matmul(span.inverse, matmul(span.inverse.T, f))
    if f.size:
        x = matmul(inverse, f)
        error = matmul(system.metric, x) - system.target
    else:
        x = matmul(root.T, root)
        dual = -inverse.T
        error = matmul(system.metric, x) - system.metric
    return SolvedSystem(
        inverse=inverse,
        root=root,
        coupling=coupling,
        dual=dual,
        x=x,
        metric=system.metric,
        error=error,
        loss=(error**2).sum(),
    )


def loss_gradients(fit: SolvedSystem) -> tuple[Array, Array]:
    """The gradients of `fit.loss` with respect to W and F, for the sketched system `W x = F`.

    The change in x is `J (dF - dW x) + P dW' G`, with J and G from `fit`, and `P = root' root`.
    """
    grad_x = 2 * matmul(fit.metric.T, fit.error)
    grad_f = matmul(fit.inverse.T, grad_x)
    through_p = matmul(fit.root.T, matmul(fit.root, grad_x))
    return matmul(fit.dual, through_p.T) - matmul(grad_f, fit.x.T), grad_f


@dataclasses.dataclass(frozen=True)
class SystemLoss:
    """`regression_loss`, or the square of `embedding_loss`, as an `Objective`."""

    ignores_bucket_scale: bool

    def targets(self, data: Systems, batch: Array, weights: Array) -> Systems:
        """The systems in `batch`, weighted, and without their rows, which `fit` does not read."""
        scale = jnp.sqrt(weights)[:, None, None]
        metric = scale * data.metric[batch]
        target = scale * data.target[batch]
        return Systems(data.rows[batch, :0], metric, target, data.unused[batch])

    def fit(self, buckets: Array, target: Systems) -> SolvedSystem:
        """Solves the sketched system."""
        return solve_system(buckets, target)

    def curves(
        self, fit: SolvedSystem, rows: Array, positions: Int[Array, " block"], values: Array
    ) -> SystemCurves:
        """The inner products from which the gains of all moves follow."""
        a, responses = jnp.split(rows, [len(fit.x)], axis=1)
        b = matmul(a, fit.root.T)
        p = matmul(b, fit.root)
        r = responses - matmul(a, fit.x) if responses.size else -p
        j = matmul(fit.metric, fit.inverse)
        p = matmul(p, fit.metric.T)
        je = matmul(j.T, fit.error)
        pe = matmul(p, fit.error)
        moves = Moves(positions, values)
        c0, c1, c2 = moves.linear(matmul(a, fit.inverse))
        jeq = matmul(je, fit.dual.T)
        return SystemCurves(
            g=(1 + c0, c1, c2),
            h=moves.quadratic(fit.coupling),
            b_squared=(b**2).sum(axis=1, keepdims=True),
            jj=moves.quadratic(matmul(j.T, j)),
            jp=moves.linear(matmul(p, j)),
            pp=(p**2).sum(axis=1, keepdims=True),
            qq=moves.quadratic(matmul(fit.dual, fit.dual.T)),
            qr=moves.linear(matmul(r, fit.dual.T)),
            rr=(r**2).sum(axis=1, keepdims=True),
            jeq=moves.quadratic((jeq + jeq.T) / 2),
            jer=moves.linear(matmul(r, je.T)),
            peq=moves.linear(matmul(pe, fit.dual.T)),
            per=(pe * r).sum(axis=1, keepdims=True),
        )

    def propose(self, curves: SystemCurves, values: Array, axes: Axes) -> Array:
        """The best of a few values: the gain is a quotient of quartics, with no simple maximum."""
        relative = jnp.array(_RELATIVE, values.dtype)[:, None] * values[None, :]
        absolute = jnp.array(_ABSOLUTE, values.dtype)[:, None] * jnp.ones_like(values)[None, :]
        trials = jnp.clip(jnp.concatenate([relative, absolute]), -_MAX_VALUE, _MAX_VALUE)
        gains = mean_over(axes, jax.lax.map(lambda t: total_gains(curves, t[:, None]), trials))
        best = jnp.where(jnp.isfinite(gains), gains, -jnp.inf).argmax(axis=0)
        return jnp.take_along_axis(trials.T, best, axis=1)

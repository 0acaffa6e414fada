"""The exact effect of moving one non-zero on a small regression. See docs/explanation/method.md.

A move adds `outer(d, row)` to the sketched system `W x = F`, with `d = t e_j - v e_i`. That changes
the solution by a matrix of rank two,

    outer(J d, g r - |b|^2 G'd) / D  +  outer(p, d'Hd r + g G'd) / D,

where r is the row's residual, `g = 1 + d'c` and `D = |b|^2 d'Hd + g^2`. Whether W is tall or wide
decides only what J, G, H, b, c and p are. The inverse Gram matrix of an embedding moves alike.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsketch.backend.arrays import matmul
from lsketch.learn.data.systems import Systems, width_of
from lsketch.learn.objectives.fit import span_of
from lsketch.learn.objectives.objective import Moves, Quadratic, evaluate, total_gains
from lsketch.learn.training.sharding import Axes, mean_over

# The values to try, as multiples of a row's present one, and of one.
_RELATIVE = (1.0, -1.0, 1.5, -1.5, 0.6, -0.6)
_ABSOLUTE = (1.0, -1.0)
_MAX_VALUE = 4.0
_WIDE_RIDGE = 100  # in units of eps


class Solved(NamedTuple):
    """One sketched system, and what moves are scored from."""

    inverse: Float[Array, "width size"]
    """J: the pseudo-inverse of W, with a small ridge."""
    root: Float[Array, "_ width"]
    """For a row a of Y, `b = root @ a` and `p = root.T @ b`."""
    coupling: Float[Array, "size size"]
    """H: `I - W J` if W is tall, and the inverse of `W W'` if it is wide."""
    dual: Float[Array, "size responses"]
    """G: `H F`, or `-J'` for an embedding."""
    x: Float[Array, "width responses"]
    """The solution, or the inverse of `W'W` for an embedding."""
    metric: Float[Array, "width width"]
    error: Float[Array, "width responses"]
    """`metric @ x - target`."""
    loss: Float[Array, ""]


class SystemCurves(NamedTuple):
    """The inner products that make up the change in the loss, most of them quadratics in t.

    They are between four vectors: `j = metric @ J @ d`, p times the metric, `q = G'd` and r. A
    field is named after its two: `jp` is `j'p`. An e between them is the present error, so `jeq`
    is `j' error q`.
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

    def at(self, t: Float[Array, "block size"]) -> Float[Array, "block size"]:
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


def solve_system(buckets: Float[Array, "size columns"], system: Systems) -> Solved:
    """Solves the regression that `buckets` sketch; with no B, inverts their Gram matrix."""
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
    return Solved(
        inverse=inverse,
        root=root,
        coupling=coupling,
        dual=dual,
        x=x,
        metric=system.metric,
        error=error,
        loss=(error**2).sum(),
    )


@dataclasses.dataclass(frozen=True)
class SystemLoss:
    """`regression_loss`, or the square of `embedding_loss`, as an `Objective`."""

    ignores_bucket_scale: bool

    def targets(self, data: Systems, batch: Array, weights: Array) -> Systems:
        """The systems without their rows."""
        scale = jnp.sqrt(weights)[:, None, None]
        metric = scale * data.metric[batch]
        target = scale * data.target[batch]
        return Systems(data.rows[batch, :0], metric, target, data.unused[batch])

    def fit(self, buckets: Array, target: Systems) -> Solved:
        """Solves the sketched system."""
        return solve_system(buckets, target)

    def curves(
        self, fit: Solved, rows: Array, positions: Int[Array, " block"], values: Array
    ) -> SystemCurves:
        """The inner products of the change in the solution."""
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

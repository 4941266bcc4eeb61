"""Fitting one cell: sorting its nodes into branches, and giving each a law and a value function.

The sorting alternates between fitting a polynomial V to each branch, on values and derivatives, and
giving each node to the branch that best explains its V and its input. A branch is added while that
lowers the loss, which estimates the excess closed-loop cost that the cell's errors cause.
"""

from dataclasses import dataclass

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.families.fit_data import Indices, Optima
from optihold.runtime.laws.families.piecewise.monomials import Monomials, monomials

# The most branches in a cell. More need fewer cells where many meet, and slow the worst call.
MOST_PIECES = 4
# A cell's coordinates treat no direction as thinner than this share of the widest. Less follows
# thin data more closely, and trusts the fit further off them.
_THINNEST = 0.03
# A slope counts like a further node this many standard deviations away, and a second derivative
# with this weight. More leans on the derivatives, which are the first to go wild at a fold.
_SLOPE_STEP, _HESSIAN_WEIGHT = 0.4, 1e-3
# The pull to zero on terms that one node would not fix, in nodes: for V, and for a law. More is
# steadier, and biased.
_VALUE_RIDGE, _LAW_RIDGE = 0.01, 0.1
# Rounds of sorting, and of fitting saturated inputs and borders. More settle further, more slowly.
_SORTINGS, _PASSES = 4, 2
# In sorting, a saturated node's weight in a law, and the share of the mean error below which a law
# counts as right. Less of the second sorts more by the inputs, and less by V.
_SATURATED_WEIGHT, _RIGHT_ENOUGH = 0.1, 0.1
# A node this many times the usual misfit away has half the weight. Less ignores more of them.
_OUTLIER = 3.0
# A new branch must cut the loss to this share, and an old one stays if it does this well.
_WORTH_ADDING, _WORTH_KEEPING = 0.7, 0.85
# The weight of a saturated node while the fit saturates too: enough to keep it bounded.
_SLACK_WEIGHT = 1e-3
# Passes over saturated nodes, and the factors on a node's weight when the fit falls short of it and
# when not. Larger steps need fewer passes, and swing more.
_ONE_SIDED_PASSES, _FIRMER, _LOOSER = 5, 4, 0.5
# A node's loss grows only slowly beyond this, and its weight in a law is at most this many times
# the usual one. More of either lets a few hard nodes take the room from all the others.
_LARGE_LOSS, _HEAVIEST = 0.02, 30
# Taking a neighbour's branch is charged this share of the most that it could cost beyond the
# estimate. More mistrusts a border that is far from the nodes which show it.
_DOUBT = 0.3
# Nodes within this many usual misfits of a tie count most for V, and the others at least this much.
_NEAR_TIE, _FAR_WEIGHT = 10.0, 0.03


@dataclass(frozen=True)
class Pieces:
    """A cell's branches, as coefficients in its own coordinates.

    Attributes:
        laws, values: shapes (pieces, terms, outputs) and (pieces, terms).
        labels, loss: each node's branch, and its share in the excess cost.
        astray: the part of the whole loss that comes from choosing the wrong branch.
    """

    laws: Array
    values: Array
    labels: Indices
    loss: Array
    astray: float


class Cell:
    """Nodes in coordinates s = (y - centre) @ whitening, in which they have unit spread.

    Only the first `fitted` nodes are fitted, and all are judged. An `anchored` cell holds the
    equilibrium: its first piece has no constant or linear term, and wins there. `axes` are the
    `centre` and `whitening` of an earlier cell, whose pieces then hold for this one.
    """

    def __init__(
        self,
        nodes: Optima,
        fitted: int,
        degrees: tuple[int, int],
        *,
        anchored: bool,
        axes: tuple[Array, Array] | None = None,
    ) -> None:
        count, n = nodes.y.shape
        self.nodes, self.anchored, self._fitted = nodes, anchored, min(fitted, count)
        self.centre, self.whitening = axes or _principal_axes(nodes.y, anchored=anchored)
        back = np.linalg.inv(self.whitening).T
        self._s = (nodes.y - self.centre) @ self.whitening
        self._law_basis, self._value_basis = (monomials(n, degree) for degree in degrees)
        self.terms = monomials(n, max(degrees)).values(self._s)
        self._costate, self._gains = nodes.costate @ back, nodes.gradients[:fitted] @ back
        self._hessian = back.T @ nodes.hessian[:fitted] @ back
        self._value = np.column_stack([nodes.cost, self._costate])
        self._weight = nodes.weight[:fitted] / nodes.weight[:fitted].mean()
        self._hessian_weight = _HESSIAN_WEIGHT * _robust(np.sum(self._hessian**2, axis=(1, 2))) ** 2

    def fit(self, labels: Indices, least_loss: float) -> Pieces:
        """The best pieces, from a first sorting. A piece must save at least `least_loss`.

        `labels` is for the fitted nodes, and -1 stands for no branch yet.
        """
        best = self._pieces(labels, self._fitted)
        count = len(best.laws)
        while len(best.laws) < MOST_PIECES and best.loss.sum() > least_loss:
            more = self._pieces(self._with_new_branch(best), self._fitted)
            if more.loss.sum() + least_loss >= _WORTH_ADDING * best.loss.sum():
                break
            best = more
        while 1 < len(best.laws) <= count:
            smallest = best.labels == np.bincount(best.labels).argmin()
            fewer = self._pieces(np.where(smallest, -1, best.labels), self._fitted)
            if _WORTH_KEEPING * fewer.loss.sum() > best.loss.sum() + least_loss:
                break
            best = fewer
        labels = self._misfits(best.values, len(self._s)).argmin(axis=0)
        labels[: self._fitted] = best.labels
        return self._judged(best.laws, best.values, labels)

    def steepest(self, pieces: Pieces) -> Array:
        """The direction of y along which the misfit changes most: the law's, or V's if astray."""
        nodes, k = self.nodes, self._fitted
        own = pieces.labels[:k], np.arange(k)
        laws = [self._slopes(self._law_basis, it, k)[own] for it in pieces.laws.transpose(2, 0, 1)]
        scale = np.sqrt(nodes.curvature[:k]) * (nodes.side[:k] == 0)
        of_law = (np.stack(laws, axis=1) - self._gains) * scale[..., None]
        of_value = self._slopes(self._value_basis, pieces.values, k)[own] - self._costate[:k]
        moments = np.zeros_like(self.whitening)
        shares = pieces.loss.sum() - pieces.astray, pieces.astray
        for misses, share in zip((of_law, of_value[:, None]), shares, strict=True):
            weight = self._weight * _robust(np.sum(misses**2, axis=(1, 2)))
            part = np.einsum("koi,koj->ij", misses * weight[:, None, None], misses)
            moments += share * part / (np.trace(part) + 1e-300)
        return np.asarray(self.whitening @ np.linalg.eigh(moments)[1][:, -1])

    def _with_new_branch(self, pieces: Pieces) -> Indices:
        """A further label, for the nodes that go better with the worst one than with their own."""
        k = self._fitted
        misfit = self._misfits(pieces.values, k)[pieces.labels, np.arange(k)]
        seed = np.argmax(pieces.loss * misfit)
        # On one branch, the trapezoid rule on ∇²V carries ∇V from node to node.
        way = self._s[:k] - self._s[seed]
        rise = np.einsum("kij,kj->ki", self._hessian + self._hessian[seed], way) / 2
        defect = np.sum((self._costate[:k] - self._costate[seed] - rise) ** 2, axis=1)
        return np.where(_SLOPE_STEP**2 * defect <= misfit, len(pieces.laws), pieces.labels)

    def _pieces(self, labels: Indices, k: int) -> Pieces:
        labels, values, weight, usual = self._sorted(labels)
        own = labels == np.arange(len(values))[:, None]
        laws = self._laws(own)
        if len(values) > 1:
            values = self._sharpened(values, labels, own * weight, usual, laws)
            if self.anchored and values[1:, 0].min() <= values[0, 0]:
                return self._pieces(np.zeros_like(labels), k)
        return self._judged(laws, values, labels)

    def _judged(self, laws: Array, values: Array, labels: Indices) -> Pieces:
        k = len(labels)
        errors, counts = (
            error_costs(self.nodes, self.terms[:k], laws),
            self.nodes.weight[:k] * ~self.nodes.rival[:k],
        )
        loss = errors[labels, np.arange(k)]
        chosen = (values @ self.terms[:k, : values.shape[1]].T).argmin(axis=0)
        wrong = np.flatnonzero((chosen != labels) & (counts > 0))
        gaps = self.gaps(wrong, chosen[wrong], labels, laws)
        loss[wrong] = np.minimum(errors[chosen[wrong], wrong], gaps)
        loss = softened(loss * counts)
        return Pieces(laws, values, labels, loss, float(loss[wrong].sum()))

    def _sorted(self, labels: Indices) -> tuple[Indices, Array, Array, float]:
        """Labels from 0 up, V for each, the nodes' robust weights, and the usual misfit of V."""
        weight, k = self._weight, self._fitted
        for _ in range(_SORTINGS):
            kept = np.flatnonzero(np.bincount(labels + 1)[1:])
            values = self._values(weight * (labels == kept[:, None]))
            misfits = self._misfits(values, k)
            odds = misfits + _median(misfits.min(axis=0))
            if len(kept) > 1:  # In a thin cell along a border, one V fits both sides.
                errors = self._rough_errors(weight * (labels == kept[:, None]))
                least = errors.min(axis=0)
                odds *= errors + _median(least) + _RIGHT_ENOUGH * least.mean()
            before, labels = labels, odds.argmin(axis=0)
            misfit = misfits[labels, np.arange(k)]
            weight = self._weight * _robust(misfit)
            if (before == labels).all():
                break
        kept = np.flatnonzero(np.bincount(labels))
        if self.anchored:
            kept = kept[np.argsort(kept != labels[self.nodes.cost[:k].argmin()], kind="stable")]
        labels = (labels[:, None] == kept).argmax(axis=1)
        return labels, values[kept], weight, _median(misfit) ** 0.5

    def _rough_errors(self, weights: Array) -> Array:
        """What the fitted nodes would lose by a law of one pass, for each row of weights."""
        nodes, k, laws = self.nodes, self._fitted, []
        for output, gains in enumerate(self._gains.transpose(1, 0, 2)):
            free = nodes.side[:k, output] == 0
            odd = np.sum((gains - np.median(gains, axis=0)) ** 2, axis=1)
            levels = weights * np.where(free, 1, _SATURATED_WEIGHT)
            slopes = _SLOPE_STEP**2 * weights * free * _robust(odd)
            laws.append(self._fit_law(output, levels, slopes, 1.0, flat=False))
        return error_costs(nodes, self.terms[:k], np.stack(laws, axis=2))

    def _slopes(self, basis: Monomials, coefficients: Array, k: int) -> Array:
        """The gradients (polynomials, k, n) at the first k nodes."""
        slopes = (basis.derivatives[1] @ coefficients.T).T
        return np.asarray(self.terms[:k, : slopes.shape[1]] @ slopes)

    def _misfits(self, values: Array, k: int) -> Array:
        """For each branch, the squared misfit to V and ∇V at the first k nodes."""
        level = values @ self.terms[:k, : values.shape[1]].T - self.nodes.cost[:k]
        slopes = self._slopes(self._value_basis, values, k) - self._costate[:k]
        return np.asarray(level**2 + _SLOPE_STEP**2 * np.einsum("jki,jki->jk", slopes, slopes))

    def _values(self, weights: Array, floors: tuple[Array, Array] | None = None) -> Array:
        """V for each row of weights. `floors` has weights and values for other branches' nodes."""
        k = self._fitted
        level, wanted = weights, weights * self.nodes.cost[:k]
        if floors:
            level, wanted = level + floors[0], wanted + floors[0] * floors[1]
        slope, second = _SLOPE_STEP**2 * weights, weights * self._hessian_weight
        data = [
            (level, wanted[..., None]),
            (slope, slope[..., None] * self._costate[:k]),
            (second, second[..., None] * self._hessian.reshape(k, -1)),
        ]
        ridge = _VALUE_RIDGE * weights.max(axis=1)[:, None, None] + 1e-200
        return _hermite(self._value_basis, self.terms[:k], data, ridge)

    def _sharpened(
        self, values: Array, labels: Indices, weights: Array, usual: float, laws: Array
    ) -> Array:
        """V fitted again where it matters: next to ties, and where a branch wins wrongly."""
        k = self._fitted
        own, pull, floor = (labels, np.arange(k)), 0 * weights, self.nodes.cost[:k].copy()
        errors = error_costs(self.nodes, self.terms[:k], laws)
        for _ in range(_PASSES):
            lead = values @ self.terms[:k, : values.shape[1]].T
            lead -= lead[own]
            lead[own] = np.inf
            least = lead.min(axis=0)
            nearness = _FAR_WEIGHT + 1 / (1 + (least.clip(0) / (_NEAR_TIE * usual)) ** 2)
            wrong = np.flatnonzero((least < 0) & ~self.nodes.rival[:k])
            chosen = lead[:, wrong].argmin(axis=0)
            gaps = np.minimum(self.gaps(wrong, chosen, labels, laws), errors[chosen, wrong])
            floor[wrong] = self.nodes.cost[wrong] + gaps
            pull[chosen, wrong] += self._weight[wrong] * (gaps > 0)
            values = self._values(weights * nearness, (pull, floor))
        return values

    def gaps(self, rows: Indices, branches: Indices, labels: Indices, laws: Array) -> Array:
        """What some nodes would lose on other branches, by the nearest fitted node of each."""
        if not len(rows):
            return np.zeros(0)
        s, cost, near = self._s, self.nodes.cost, np.zeros_like(rows)
        for branch in np.flatnonzero(np.bincount(branches)):
            theirs, these = np.flatnonzero(labels[: self._fitted] == branch), branches == branch
            distance = (s[theirs] ** 2).sum(axis=1) - 2 * s[rows[these]] @ s[theirs].T
            near[these] = theirs[distance.argmin(axis=1)]
        way = s[rows] - s[near]
        turn = np.einsum("kij,kj->ki", self._hessian[near], way)
        there = cost[near] + np.sum((self._costate[near] + turn / 2) * way, axis=1)
        kink = np.sum((self._costate[near] + turn - self._costate[rows]) ** 2, axis=1)
        doubt = _DOUBT * np.sqrt(kink * np.sum(way**2, axis=1))
        # The other branch's law must also be right this far from its nodes.
        nodes, given = self.nodes, self.terms[rows, None, : laws.shape[1]] @ laws[branches]
        misses = given[:, 0] - nodes.values[near] - np.einsum("koi,ki->ko", self._gains[near], way)
        misses *= misses * nodes.side[near] <= 0
        strayed = np.sum(nodes.curvature[near] * misses**2, axis=1) / 2
        return np.asarray(abs(there - cost[rows]) + doubt + strayed)

    def _laws(self, own: Array) -> Array:
        """A law for each row of `own`, which marks a branch's nodes."""
        return np.stack([self._law(own, i) for i in range(self.nodes.values.shape[1])], axis=2)

    def _law(self, own: Array, output: int) -> Array:
        """One output. A saturated node has its weight only while the fit falls short of it."""
        k, side = self._fitted, self.nodes.side[: self._fitted, output]
        (weight, slack, usual), free = self._law_weights(output), side == 0
        levels = slack = own * slack
        slopes = _SLOPE_STEP**2 * slack
        for done in range(_PASSES if free.all() else _ONE_SIDED_PASSES):
            laws = self._fit_law(output, levels, slopes, usual, flat=self.anchored)
            misses, bends = self._law_misses(output, laws)
            levels = np.where(
                misses * side < 0,
                np.minimum(_FIRMER * levels + usual * own, weight),
                np.maximum(_LOOSER * levels, slack),
            )
            # A rival may be on a branch that has no piece here, and must not bend another.
            trust = np.where(self.nodes.rival[:k], _robust(np.sum(own * misses**2, axis=0)), 1)
            levels *= trust
            if done == 0:
                slopes *= trust
            if done == 0 and free.any():  # Next to a fold, the slopes are unbounded.
                slopes[:, free] *= _robust(np.sum(own * bends, axis=0)[free])
        return laws

    def refitted(self, laws: Array, own: Array, emphasis: Array) -> Array:
        """The laws after one more pass, with factors on the weights of their nodes' inputs."""
        fits = []
        for output, law in enumerate(laws.transpose(2, 0, 1)):
            weight, slack, usual = self._law_weights(output)
            misses, bends = self._law_misses(output, law)
            binds = misses * self.nodes.side[: self._fitted, output] <= 0
            levels = own * np.where(binds, emphasis * weight, slack)
            slopes = own * _SLOPE_STEP**2 * slack * _robust(np.sum(own * bends, axis=0))
            fits.append(self._fit_law(output, levels, slopes, usual, flat=self.anchored))
        return np.stack(fits, axis=2)

    def _law_weights(self, output: int) -> tuple[Array, Array, float]:
        """The nodes' weights, the same while the fit saturates where they do, and the usual one."""
        weight = self._weight * self.nodes.curvature[: self._fitted, output]
        free = self.nodes.side[: self._fitted, output] == 0
        usual = _median(weight[free] if free.any() else weight)
        weight = np.minimum(weight, _HEAVIEST * usual)
        return weight, np.where(free, weight, _SLACK_WEIGHT * np.minimum(weight, usual)), usual

    def _law_misses(self, output: int, laws: Array) -> tuple[Array, Array]:
        """For each law of one output, its error at each node, and the square of its slope's."""
        k, basis = self._fitted, self._law_basis
        misses = laws @ self.terms[:k, : basis.size].T - self.nodes.values[:k, output]
        bends = self._slopes(basis, laws, k) - self._gains[:, output]
        return misses, np.einsum("jki,jki->jk", bends, bends)

    def _fit_law(
        self, output: int, levels: Array, slopes: Array, usual: float, *, flat: bool
    ) -> Array:
        """One output, for each row of weights on the nodes' inputs and on their gains."""
        wanted, gains = self.nodes.values[: self._fitted, output], self._gains[:, output]
        data = [(levels, (levels * wanted)[..., None]), (slopes, slopes[..., None] * gains)]
        terms = self.terms[: self._fitted]
        return _hermite(self._law_basis, terms, data, _LAW_RIDGE * usual, flat=flat)


def _principal_axes(y: Array, *, anchored: bool) -> tuple[Array, Array]:
    centre = np.zeros(y.shape[1]) if anchored else y.mean(axis=0)
    variance, axes = np.linalg.eigh((y - centre).T @ (y - centre) / len(y))
    return centre, axes / (np.sqrt(variance.clip(0) + _THINNEST**2 * variance[-1]) + 1e-9)


def softened(loss: Array) -> Array:
    """Losses that grow only slowly beyond a large one, so that no node rules the others."""
    return _LARGE_LOSS * np.log1p(loss / _LARGE_LOSS)


def softened_slope(loss: Array) -> Array:
    """The derivative of `softened`."""
    return 1 / (1 + loss / _LARGE_LOSS)


def error_costs(nodes: Optima, terms: Array, laws: Array) -> Array:
    """For each law, what its error would cost at the first nodes, whose monomials are `terms`."""
    k = len(terms)
    misses = terms[:, : laws.shape[1]] @ laws - nodes.values[:k]
    misses *= misses * nodes.side[:k] <= 0
    return np.asarray(np.sum(nodes.curvature[:k] * misses**2, axis=2) / 2)


def _hermite(
    basis: Monomials,
    terms: Array,
    data: list[tuple[Array, Array]],
    ridge: float | Array,
    *,
    flat: bool = False,
) -> Array:
    """Several polynomials by least squares on values and derivatives, at the rows of `terms`.

    `data` has for each order the weights (polynomials, k), and the weighted targets with one more
    axis. With `flat`, the first polynomial has no constant or linear term.
    """
    gram, right = np.zeros((len(data[0][0]), basis.size, basis.size)), np.zeros(1)
    for maps, (weights, targets) in zip(basis.derivatives, data, strict=False):
        columns, stacked = terms[:, : maps.shape[1]], maps.reshape(-1, basis.size)
        moments = (columns.T * weights[:, None]) @ columns
        if len(maps) > 1 or maps.shape[1] < basis.size:
            moments = stacked.T @ (moments[:, None] @ maps).reshape(len(gram), *stacked.shape)
        gram += moments
        right = right + (targets.transpose(0, 2, 1) @ columns).reshape(len(gram), -1) @ stacked
    gram += ridge * np.diag(np.where(basis.degrees < len(data), 1e-6, 1))
    if flat:
        low = np.flatnonzero(basis.degrees < 2)
        gram[0, low], gram[0, :, low], right[0, low] = 0, 0, 0
        gram[0, low, low] = 1
    return np.asarray(np.linalg.solve(gram, right[..., None])[..., 0], dtype=np.float64)


def _robust(squares: Array) -> Array:
    """Cauchy's weights for squared misfits."""
    return 1 / (1 + squares / (_OUTLIER**2 * _median(squares)))


def _median(values: Array) -> float:
    """One of the middle values, kept above zero. It takes a tenth of the time of NumPy's."""
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle] + 1e-12 * values.max() + 1e-100)

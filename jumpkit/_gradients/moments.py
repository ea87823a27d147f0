"""Running sums from which a derivative and its standard error follow, in constant memory."""

from typing import Any, NamedTuple

import numpy as np

from jumpkit._native.struct import Floats


class Moments(NamedTuple):
    """Of some paths, each with an objective `f`, a pathwise derivative `d` and a score `s`.

    A path's term is `d + (f - value) * s`. The axes are the time, the objective's numbers, and the
    directions. Squares and products are summed about the means.
    """

    n: int
    value: Floats
    value_squares: Floats
    pathwise: Floats
    score: Floats
    score_squares: Floats
    term: Floats
    term_squares: Floats
    products: Floats  # Of the term and the score.

    @classmethod
    def of(cls, values: Floats, pathwise: Floats | None, scores: Floats | None) -> "Moments":
        """Each array has the paths first. `values` has no directions, and `scores` no numbers."""
        # With the paths last, each sum is over neighbours in memory.
        f = _paths_last(values[..., None])
        d = np.zeros(1) if pathwise is None else _paths_last(pathwise)
        s = np.zeros(len(values)) if scores is None else _paths_last(scores[:, :, None])
        value, f = _centred(f)
        term, terms = _centred(d + f * s)
        score, s = _centred(s)
        sums = _dot(f, f), d.mean(axis=-1), score, _dot(s, s), term, _dot(terms, terms)
        return cls(len(values), value, *sums, _dot(terms, s))

    def merged(self, other: "Moments") -> "Moments":
        """By the pairwise update of Chan, Golub and LeVeque, about the objective's new mean."""
        n = self.n + other.n
        share, weight, gap = other.n / n, self.n * other.n / n, other.value - self.value
        value = self.value + share * gap
        a, b = self._about(value), other._about(value)
        score, term = b.score - a.score, b.term - a.term
        return Moments(
            n,
            value,
            a.value_squares + b.value_squares + weight * gap**2,
            a.pathwise + share * (b.pathwise - a.pathwise),
            a.score + share * score,
            a.score_squares + b.score_squares + weight * score**2,
            a.term + share * term,
            a.term_squares + b.term_squares + weight * term**2,
            a.products + b.products + weight * term * score,
        )

    def _about(self, value: Floats) -> "Moments":
        shift = value - self.value
        return self._replace(
            term=self.term - shift * self.score,
            term_squares=self.term_squares
            - shift * (2 * self.products - shift * self.score_squares),
            products=self.products - shift * self.score_squares,
        )

    def derivative(self) -> Floats:
        """The score's part is a sample covariance, which `n - 1` makes unbiased."""
        return self.pathwise + (self.term - self.pathwise) * (self.n / (self.n - 1))

    def error(self, squares: Floats) -> Floats:
        """The standard error of a mean."""
        return np.sqrt(np.maximum(squares, 0.0) / (self.n * (self.n - 1)))


def _paths_last(x: Floats) -> Floats:
    return np.ascontiguousarray(x.transpose(1, 2, 3, 0))


def _centred(x: Floats) -> tuple[Any, Floats]:
    mean = x.mean(axis=-1, keepdims=True)
    return mean[..., 0], x - mean


def _dot(a: Floats, b: Floats) -> Any:
    return np.einsum("...i,...i->...", a, b)

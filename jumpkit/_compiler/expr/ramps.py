"""Recognise x / (1 - exp(-x)), in the many ways that Hodgkin-Huxley rates are written.

As one operation it is finite at 0, and interval arithmetic bounds it tightly.
"""

import math
from functools import reduce

from jumpkit._compiler.expr.graph import Expr, apply, constant

_DEPTH = 12  # Of the products and sums that are looked into.
_Affine = dict[int, float]  # Coefficients by node key; the constant term is under -1.


class _Product:
    """A number times some factors, over some others."""

    def __init__(self, expression: Expr) -> None:
        self.number = 1.0
        self.above: list[Expr] = []
        self.below: list[Expr] = []
        self._take(expression, 1, _DEPTH)

    def _take(self, node: Expr, power: int, depth: int) -> None:
        if node.is_number and node.payload != 0:
            self.number = self.number * node.payload if power > 0 else self.number / node.payload
        elif depth and node.op == "negative":
            self.number = -self.number
            self._take(node.args[0], power, depth - 1)
        elif depth and node.op in ("multiply", "divide"):
            self._take(node.args[0], power, depth - 1)
            self._take(node.args[1], power if node.op == "multiply" else -power, depth - 1)
        else:
            (self.above if power > 0 else self.below).append(node)


def _affine(node: Expr, depth: int = _DEPTH) -> _Affine:
    if node.is_number:
        return {-1: node.payload}
    if depth and node.op in ("add", "subtract"):
        terms, sign = _affine(node.args[0], depth - 1), 1.0 if node.op == "add" else -1.0
        for key, coefficient in _affine(node.args[1], depth - 1).items():
            terms[key] = terms.get(key, 0.0) + sign * coefficient
        return {key: coefficient for key, coefficient in terms.items() if coefficient}
    product = _Product(node)
    if depth and len(product.above) == 1 and not product.below and product.above[0] is not node:
        return {key: product.number * c for key, c in _affine(product.above[0], depth - 1).items()}
    return {node.key: 1.0}


def _ratio(a: Expr, b: Expr) -> float | None:
    """The number c for which a = c b, if there is one."""
    first, second = _affine(a), _affine(b)
    if first.keys() != second.keys() or not all(second.values()):
        return None
    ratios = [first[key] / second[key] for key in first]
    alike = ratios and all(math.isclose(each, ratios[0], rel_tol=1e-14) for each in ratios)
    return ratios[0] if alike else None


def _exponent(node: Expr) -> tuple[Expr, float] | None:
    """z and c, if `node` is c (exp(z) - 1)."""
    if node.op == "expm1":
        return node.args[0], 1.0
    if node.op not in ("add", "subtract"):
        return None
    terms = _affine(node)
    for side in node.args:
        for factor in _Product(side).above:
            scale = terms.get(factor.key, 0.0)
            if factor.op == "exp" and terms == {factor.key: scale, -1: -scale}:
                return factor.args[0], scale
    return None


def recognise_ramp(node: Expr) -> Expr:
    """`node`, with a vanishing numerator and denominator cancelled if it has them."""
    if node.op != "divide":
        return node
    whole = _Product(node)
    for denominator in whole.below:
        if found := _exponent(denominator):
            z, scale = found
            rest = _Product(z)
            if _cancel(whole, rest):
                # 1 / (exp(z) - 1) = ramp(-z) / z, and what is left of z after cancelling is `rest`.
                above = [*whole.above, *rest.below, apply("ramp", -z)]
                below = [*(each for each in whole.below if each is not denominator), *rest.above]
                below += [denominator] * (sum(each is denominator for each in whole.below) - 1)
                number = constant(whole.number / (scale * rest.number))
                return reduce(Expr.__truediv__, below, reduce(Expr.__mul__, above, number))
    return node


def _cancel(whole: _Product, z: _Product) -> bool:
    """Remove the factors that the two have in common, and say whether there were any."""
    kept = []
    for factor in z.above:
        for position, candidate in enumerate(whole.above):
            if (ratio := _ratio(candidate, factor)) is not None:
                whole.number *= ratio
                del whole.above[position]
                break
        else:
            kept.append(factor)
    cancelled, z.above = len(kept) < len(z.above), kept
    return cancelled

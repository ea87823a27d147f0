"""Hawkes intensities, and bounds on them, as sums over `history`. Numba compiles these closures."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jumpkit._hawkes.kernels import Custom, Exponential, Kernel, PowerLaw, Step
from jumpkit._model.jumps import JumpFamily
from jumpkit._native.struct import Floats

if TYPE_CHECKING:
    from jumpkit._hawkes.process import Hawkes

_EXPONENTIAL, _POWER_LAW, _STEP, _CUSTOM = range(4)
_FORGOTTEN = 60.0  # Decay times, after which an exponential is below 1e-26 of its height.
_BASELINE_PIECES = 256


class _Leading(JumpFamily):
    leads = True


def kernel_envelope(kernel: Step | Custom) -> tuple[Floats, Floats, Floats] | None:
    """Knots, which leave out the lag, and a lower and an upper bound between each two; or None."""
    from jumpkit._compiler.frontend.envelope import envelope

    if isinstance(kernel, Step):
        return np.array(kernel.edges), np.array(kernel.heights), np.array(kernel.heights)
    if kernel.bound is not None:
        return np.array([0.0, kernel.length]), np.array([-kernel.bound]), np.array([kernel.bound])
    function = kernel.function
    bounds = envelope(lambda i, s: function(s), 1, kernel.knots)
    return bounds and (kernel.knots, bounds[0][0], bounds[1][0])


def baseline_envelope(model: "Hawkes") -> tuple[Floats, Floats, Floats] | None:
    """Knots across the span, and bounds on a baseline that varies, as from `envelope`; or None."""
    from jumpkit._compiler.frontend.envelope import envelope

    knots = np.linspace(*model.tspan, _BASELINE_PIECES + 1)
    bounds = envelope(model.baseline, model.n_nodes, knots)
    return bounds and (knots, *bounds)


def _dispatch(kernels: list[Kernel]) -> Any:
    """A function of a kernel's number and a time, for the kernels that are the user's own."""

    def either(number: int, function: Any, rest: Any) -> Any:
        return lambda k, s: function(s) + 0.0 if k == number else rest(k, s)

    def chain(k: int, s: float) -> float:
        return 0.0

    for number, kernel in enumerate(kernels):
        if isinstance(kernel, Custom):
            chain = either(number, kernel.function, chain)
    return chain


def _kernel_ranges(kernels: list[Kernel]) -> tuple[Any, Floats, bool]:
    """A function for the least and most of kernel `k` from `s` to `s + width`; for how long each
    kernel acts; and whether all have bounds. With a width of 0 the function gives the value."""
    kinds, (heights, rates, powers, lags, reach) = [], np.zeros((5, len(kernels)))
    pieces, bounded = [], True
    for k, kernel in enumerate(kernels):
        lags[k], reach[k], heights[k] = kernel.lag, kernel.support, kernel(kernel.lag)
        piece = np.zeros(1), np.zeros(0), np.zeros(0)
        if isinstance(kernel, Exponential):
            kinds.append(_EXPONENTIAL)
            rates[k], reach[k] = kernel.decay, kernel.lag + _FORGOTTEN / kernel.decay
        elif isinstance(kernel, PowerLaw):
            kinds.append(_POWER_LAW)
            rates[k], powers[k] = 1 / kernel.cutoff, kernel.exponent
        else:
            assert isinstance(kernel, Step | Custom)
            kinds.append(_STEP if isinstance(kernel, Step) else _CUSTOM)
            found = kernel_envelope(kernel)
            piece, bounded = found or piece, bounded and found is not None
        pieces.append(np.array([piece[0], [*piece[1], 0.0], [*piece[2], 0.0]]))
    knots, lows, highs = np.hstack(pieces)
    kind, first = np.array(kinds), np.cumsum([0] + [piece.shape[1] for piece in pieces])
    custom = _dispatch(kernels)

    def extremes(k: int, s: float, width: float) -> tuple[float, float]:
        s = s - lags[k]
        if s + width < 0.0:
            return 0.0, 0.0
        if kind[k] <= _POWER_LAW:
            x = rates[k] * max(s, 0.0)
            top = heights[k] * (math.exp(-x) if kind[k] == _EXPONENTIAL else (1 + x) ** -powers[k])
            return (0.0 if width else top), top
        if kind[k] == _CUSTOM and not width:
            value = custom(k, s)
            return value, value
        piece = first[k] + np.searchsorted(knots[first[k] : first[k + 1]], s, "right")
        low, high = (lows[piece - 1], highs[piece - 1]) if piece > first[k] else (0.0, 0.0)
        while piece < first[k + 1] and knots[piece] <= s + width:
            low, high, piece = min(low, lows[piece]), max(high, highs[piece]), piece + 1
        return low, high

    return extremes, reach, bounded


def _window(model: "Hawkes") -> float:
    """Bounds hold for ever if nothing can rise; otherwise a short window keeps them tight."""
    widths = [math.inf]
    for _, kernel in model.terms:
        if isinstance(kernel, Step):
            if kernel.lag or kernel.edges[0] or (np.diff(np.abs(kernel.heights)) > 0).any():
                widths.append(kernel.support / 4)
        elif isinstance(kernel, Custom):
            widths.append(kernel.support / 8)
        elif kernel.lag:
            widths.append(max(kernel.lag / 4, 1 / kernel(kernel.lag)))
    if callable(model.baseline):
        widths.append((model.tspan[1] - model.tspan[0]) / 64 or 1.0)
    return float(min(widths))


def _baseline_range(model: "Hawkes", width: float) -> Any:
    """A function for the least and most of a baseline over a window; or None."""
    levels = model.baseline
    if not callable(levels):
        return lambda i, t: (levels[i], levels[i])
    if (found := baseline_envelope(model)) is None:
        return None
    knots, lows, highs = found

    def extremes(i: int, t: float) -> tuple[float, float]:
        if not knots[0] <= t <= knots[-1]:
            return -math.inf, math.inf
        row, first = i % len(lows), np.searchsorted(knots[:-1], t, "right") - 1
        stop = np.searchsorted(knots, t + width, "right")
        return lows[row, first:stop].min(), highs[row, first:stop].max()

    return extremes


def summing_jumps(model: "Hawkes", baseline: Any, graph: Any) -> JumpFamily:
    """The jumps of any model. A rate costs one term for each event within a kernel's reach."""
    size, link, scale, refractory = (
        model.n_nodes,
        model.link_function,
        model.scale,
        model.refractory,
    )
    extremes, reach, bounded = _kernel_ranges([kernel for _, kernel in model.terms])
    edges = [weights.tocoo() for weights, _ in model.terms]
    targets = np.concatenate([each.row for each in edges])
    order = np.argsort(targets, kind="stable")
    starts = np.searchsorted(targets[order], np.arange(size + 1))
    sources = np.concatenate([each.col for each in edges])[order]
    weights = np.concatenate([each.data for each in edges])[order]
    kernels = np.repeat(np.arange(len(edges)), [each.nnz for each in edges])[order]
    past, past_nodes, past_factors = model.past_events
    past_starts = np.searchsorted(past_nodes, np.arange(size + 1))
    last_past = np.full(size, -math.inf)
    np.maximum.at(last_past, past_nodes, past)
    window, draw, productivity = _window(model), model.marks, model.productivity
    baseline_range = _baseline_range(model, window)

    def strength(history: Any, j: int, event: int) -> Any:
        return productivity(history.marks(j)[event])  # type: ignore[misc]

    factor = strength if productivity else lambda history, j, event: 1.0

    def input_range(i: int, t: float, width: float, history: Any) -> tuple[float, float]:
        least = most = 0.0
        for edge in range(starts[i], starts[i + 1]):
            j, k, low, high = sources[edge], kernels[edge], 0.0, 0.0
            times, earlier = history[j], past_starts[j + 1]
            for event in range(len(times) - 1, past_starts[j] - earlier - 1, -1):
                s = t - (times[event] if event >= 0 else past[earlier + event])
                if s >= reach[k]:
                    break
                gain = factor(history, j, event) if event >= 0 else past_factors[earlier + event]
                bottom, top = extremes(k, max(s, 0.0), width)
                low, high = low + gain * bottom, high + gain * top
            least += min(weights[edge] * low, weights[edge] * high)
            most += max(weights[edge] * low, weights[edge] * high)
        return least, most

    def intensity(i: int, u: Any, p: Any, t: float, history: Any) -> Any:
        own = history[i]
        if refractory[i] and t < (own[-1] if len(own) else last_past[i]) + refractory[i]:
            return 0.0
        return scale[i] * link(baseline(i, t) + input_range(i, t, 0.0, history)[0])

    def upper(i: int, u: Any, p: Any, t: float, history: Any) -> Any:
        (low, high), (least, most) = baseline_range(i, t), input_range(i, t, window, history)
        return scale[i] * max(link(low + least), link(high + most))

    def count_and_mark(i: int, u: Any, p: Any, t: float, rng: Any) -> Any:
        u.N[i] += 1
        return draw(rng)  # type: ignore[misc]

    bounds: Any = {"upper": upper, "window": window} if bounded and baseline_range else {}
    affect: Any = count_and_mark if draw else {"N": 1}
    return _Leading(size, intensity, affect, dependencies=graph, name="node", **bounds)

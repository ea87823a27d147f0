"""Time rescaling: on the clock of its own compensator, each jump is a unit Poisson process."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack, overload

import numpy as np
from scipy import stats

from jumpkit._base.errors import ModelError
from jumpkit._driver.plan import whole_number
from jumpkit._io.plots import axes, plain
from jumpkit._model.problem import JumpProblem
from jumpkit._native.struct import Floats, Ints
from jumpkit._results.events import JumpNames, jump_indices
from jumpkit._results.states import Names
from jumpkit.diagnostics._influence import spans
from jumpkit.diagnostics._measures import rates_along
from jumpkit.diagnostics._observation import Data, Options, observations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_PAIRS = 20  # For the law of a rank correlation to be near enough Student's.
_AT_THE_END = 1e-3  # Of rescaled time.
_MOST_SERIES, _MOST_POINTS = 10, 200


class _Rescaled(NamedTuple):
    names: JumpNames
    jumps: Ints
    times: list[Floats]
    ends: Floats  # The compensators at the end of the last path.


def _rescale(
    data: Data, problem: JumpProblem | None, jumps: Names | None, options: Options
) -> _Rescaled:
    """Join the paths end to end. Pooling their gaps would drop each one's last, which is long."""
    owners, times, ends = [], [], np.zeros(1)
    for seen in observations(data, problem, options):
        log, chosen = seen.events, jump_indices(seen.events.names, jumps)
        counts = log.counts()
        rows = spans((np.cumsum(counts) - counts)[chosen], counts[chosen])
        events = np.argsort(log.jump, kind="stable")[rows]
        values = rates_along(seen).integrals(
            np.append(chosen, log.jump[events]),
            np.append(np.full(len(chosen), seen.end), log.time[events]),
        )
        owners.append(np.repeat(np.arange(len(chosen)), counts[chosen]))
        times.append(np.broadcast_to(ends, len(chosen))[owners[-1]] + values[len(chosen) :])
        ends = ends + values[: len(chosen)]
    owner = np.concatenate(owners)
    joined = np.concatenate(times)[np.argsort(owner, kind="stable")]
    parts = np.split(joined, np.cumsum(np.bincount(owner, minlength=len(chosen))))[:-1]
    return _Rescaled(log.names, chosen, parts, ends)


@overload
def rescaled_times(
    data: Data,
    problem: JumpProblem | None = None,
    *,
    jumps: int | np.integer | str,
    **options: Unpack[Options],
) -> Floats: ...
@overload
def rescaled_times(
    data: Data,
    problem: JumpProblem | None = None,
    *,
    jumps: Iterable[int | np.integer] | list[Any] | tuple[str | int, ...] | None = None,
    **options: Unpack[Options],
) -> list[Floats]: ...
def rescaled_times(
    data: Data,
    problem: JumpProblem | None = None,
    *,
    jumps: Names | None = None,
    **options: Unpack[Options],
) -> Floats | list[Floats]:
    """For each jump, its compensator at its events: under the right model, a unit Poisson process.

    The paths of an ensemble are joined end to end. One jump, not in a list, gives one array.

    Example:
        >>> problem = jk.JumpProblem(jk.Jump(lambda u, p, t: 2 * t, {"N": 1}), {"N": 0}, (0, 3))
        >>> observed = [0.5, 2.0]
        >>> jk.diagnostics.rescaled_times(observed, problem, jumps=0)
        array([0.25, 4. ])
    """
    times = _rescale(data, problem, jumps, options).times
    return times[0] if np.isscalar(jumps) else times


@dataclass(frozen=True, eq=False)
class OgataTests:
    """P-values, with a row for each of `jumps`. One is NaN if there were too few events for it.

    Attributes:
        exponential: Kolmogorov-Smirnov, that the rescaled gaps are exponential with mean 1.
        uniform: Kolmogorov-Smirnov, that the rescaled times are uniform.
        independent: That the gaps have no rank correlation, with a column for each lag from 1.
        count: That the number of events suits the compensator. The others cannot see a jump that
            should have fired and never did.
    """

    jumps: Ints
    exponential: Floats
    uniform: Floats
    independent: Floats
    count: Floats

    @property
    def p_value(self) -> float:
        """For the model as a whole: the least of them all times their number, after Bonferroni."""
        every = np.hstack([self.exponential, self.uniform, self.independent.ravel(), self.count])
        done = every[~np.isnan(every)]
        return min(float(done.min(initial=1.0)) * max(len(done), 1), 1.0)


def ogata_tests(
    data: Data,
    problem: JumpProblem | None = None,
    *,
    jumps: Names | None = None,
    lags: int = 9,
    **options: Unpack[Options],
) -> OgataTests:
    """Test whether each jump's `rescaled_times` are a unit Poisson process.

    The p-values hold for a model that was fixed beforehand. For one fitted to the same events they
    are too large.

    Paper: Ogata's tests, as section 6.2 of Mascart et al. (2023) gives them.

    Example:
        The ticks of a clock are as many as a Poisson process would give, but far too regular.

        >>> problem = jk.JumpProblem(jk.Jump(1.0, {"N": 1}), {"N": 0}, (0, 200))
        >>> tests = jk.diagnostics.ogata_tests(np.arange(0.5, 200), problem)
        >>> tests.count > 0.05, tests.exponential > 0.05
        (array([ True]), array([False]))
        >>> tests.p_value < 1e-6
        True
    """
    lags = whole_number("lags", lags, 0)
    _, chosen, times, ends = _rescale(data, problem, jumps, options)
    counts, distances = np.array([len(each) for each in times]), np.full((2, len(chosen)), np.nan)
    correlations, sizes = np.full((len(chosen), lags), np.nan), np.array([counts, counts])
    for row in np.flatnonzero(counts):
        gaps = np.diff(times[row], prepend=0.0)
        # An event that ends its jump's rate, as a death does, lies at the end and not at random.
        sizes[1, row] -= ends[row] - times[row][-1] < _AT_THE_END
        free = times[row][: sizes[1, row]] / (ends[row] or 1.0)
        distances[:, row] = _distance(-np.expm1(-gaps)), _distance(free) if len(free) else np.nan
        ranks = stats.rankdata(gaps)
        for lag in range(1, min(lags, len(gaps) - _FEWEST_PAIRS) + 1):
            with np.errstate(invalid="ignore"):  # Gaps that are all alike have no correlation.
                correlations[row, lag - 1] = np.corrcoef(ranks[lag:], ranks[:-lag])[0, 1]
    freedom = np.maximum(counts[:, None] - np.arange(1, lags + 1) - 2, 1)
    independent = stats.beta.sf(correlations**2, 0.5, freedom / 2)
    exponential, uniform = stats.kstwo.sf(distances, np.maximum(sizes, 1))
    tail = np.minimum(stats.poisson.cdf(counts, ends), stats.poisson.sf(counts - 1, ends))
    return OgataTests(chosen, exponential, uniform, independent, np.minimum(2 * tail, 1.0))


def _distance(sample: Floats) -> float:
    """Kolmogorov's, from the uniform law."""
    count = len(sample)
    return float(abs(np.sort(sample) - (np.arange(count) + 0.5) / count).max()) + 0.5 / count


def qq_plot(
    data: Data,
    problem: JumpProblem | None = None,
    *,
    jumps: Names | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Draw the quantiles of the rescaled gaps against the exponential law's, and return the axes.

    Up to ten jumps are drawn apart; more are joined end to end. The band holds 95% of each quantile
    under the right model, for the jump that has fewest events.

    Example:
        >>> problem = jk.JumpProblem(jk.Jump(1.0, {"N": 1}), {"N": 0}, (0, 200))
        >>> ax = jk.diagnostics.qq_plot(jk.solve(problem, seed=1))
        >>> ax.get_xlabel()
        'quantile of the exponential law'
    """
    names, chosen, times, ends = _rescale(data, problem, jumps, options)
    if len(chosen) > _MOST_SERIES:
        shifted = [each + shift for each, shift in zip(times, np.cumsum(ends) - ends, strict=True)]
        series = [(f"{len(chosen):,} jumps", np.concatenate(shifted))]
    else:
        series = [(plain(names[jump]), each) for jump, each in zip(chosen, times, strict=True)]
    series = [(label, np.sort(np.diff(each, prepend=0.0))) for label, each in series if len(each)]
    if not series:
        raise ModelError("there are no events to plot. Pick other `jumps`, or a longer span.")
    ax, fewest = axes(ax), min(len(gaps) for _, gaps in series)
    ranks, expected = _order_statistics(fewest)
    low, high = (-np.log(stats.beta.ppf(q, fewest - ranks, ranks + 1)) for q in (0.975, 0.025))
    ax.fill_between(expected, low, high, color="0.88", linewidth=0)
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    for label, gaps in series:
        ranks, expected = _order_statistics(len(gaps))
        ax.plot(expected, gaps[ranks], ".", markersize=4, label=label)
    ax.set(xlabel="quantile of the exponential law", ylabel="quantile of the rescaled gaps")
    ax.legend(loc="upper left", ncols=2 if len(series) > 5 else 1)
    return ax


def _order_statistics(count: int) -> tuple[Ints, Floats]:
    """Ranks that spread evenly along the axis, and their medians under the exponential law."""
    from_top = (
        np.geomspace(count, 1, _MOST_POINTS) if count > _MOST_POINTS else np.arange(count) + 1
    )
    ranks = np.unique(count - np.rint(from_top).astype(np.int64))
    return ranks, -np.log(stats.beta.median(count - ranks, ranks + 1))

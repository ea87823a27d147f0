"""Results from the events that a sampler has made by itself."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jumpkit._driver.plan import DEFAULT_POINTS, Plan, whole_number
from jumpkit._driver.solve import provenance
from jumpkit._engine.playback import Log, Playback, play
from jumpkit._engine.sampling import tally
from jumpkit._results.paths import Paths, solution_of


class Recorder:
    """Checks the options of a sampler that is no aggregator, and makes its result afterwards.

    The result counts each jump's events in `N`. It has no `problem`, since there was none.

    Args:
        name: What the result calls its aggregator.
        paths: For an `Ensemble`, the number of paths; None for a `Solution`.
        seed, saveat: As for `solve`.
    """

    def __init__(
        self,
        name: str,
        n_jumps: int,
        tspan: tuple[float, float],
        *,
        paths: int | None = None,
        seed: Any = None,
        saveat: Any = None,
    ) -> None:
        counter = tally(n_jumps).replace(tspan=tspan)
        self.name, self.tspan = name, counter.tspan
        self.paths = None if paths is None else whole_number("paths", paths, 1)
        if paths is not None and saveat is None:
            saveat = np.linspace(*counter.tspan, DEFAULT_POINTS)
        self._plan = Plan(counter, Playback(False), seed=seed, saveat=saveat, events=True)
        self._plan.check_memory(self.paths or 1)
        self.seed = self._plan.request.seed

    def result(self, log: Log, rejections: Any, figures: Mapping[str, Sequence[Any]]) -> Any:
        """`rejections`, and each of the `figures` for `stats`, has an entry for each path."""
        batch = play(self._plan.problem, Playback(False), self._plan.request, log)
        for failure in batch.failures.values():
            raise failure
        batch.outcomes["rejections"], batch.extras = rejections, dict(figures)
        made = provenance(self._plan)._replace(aggregator=self.name)
        result: Any
        if self.paths is None:
            result = solution_of(made, batch, 0)
        else:
            paths = Paths(made, self.paths)
            paths.add(0, batch)
            result = paths.ensemble(0.0, 0.0)
        result.problem = None
        return result

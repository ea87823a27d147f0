"""The sites of one path: their total rates, and the direct method within each."""

import math
from typing import Self

import numpy as np

from jumpkit import CountError, RateError
from jumpkit.plugin import (
    PLUGIN_FAILURE,
    Floats,
    Indices,
    Program,
    Run,
    Struct,
    inline_kernel,
    kernel,
    log_event,
    rare_kernel,
)
from jumpkit_spatial._chemistry import Chemistry
from jumpkit_spatial._tables import (
    BLAME,
    CHOICE,
    DEGREE,
    DRAW,
    HOLDS,
    KIND,
    OWN,
    SHARED,
    SITE,
    TOTAL,
    Tables,
)


class Sites(Struct):
    """A record for each site at which anything can happen. Schedulers know a site by its key.

    A fine lattice is mostly empty, and waiting for memory would be most of an event's cost. So a
    site gives up its record when its last molecule leaves, often to the site that it enters, and
    the records in use stay few and close together. The run's values are kept in step.

    Attributes:
        keys: Of each site; or, if it has no record, -1 minus its kind.
        spare: The keys that have been given up, `n_spare` of them. All keys are below `n_keys`.
        touched: The slots that the last event changed.
        source, target: The keys whose records it changed, which may be the same.
        overdrawn: The species that a reaction took below zero, or -1.
    """

    tables: Tables
    records: Floats
    keys: Indices
    spare: Indices
    out: Floats
    touched: Indices
    n_spare: int = 0
    n_keys: int = 0
    source: int = 0
    target: int = 0
    overdrawn: int = -1

    @classmethod
    def of(cls, chemistry: Chemistry, program: Program) -> Self:
        tables = program.once(Tables, lambda: Tables.of(chemistry, program))
        keys, spare = np.zeros((2, tables.n_sites), np.int32)
        sites = cls(
            tables=tables,
            records=np.zeros(tables.n_sites * tables.width),
            keys=keys,
            spare=spare,
            out=np.zeros(SHARED + len(tables.shared)),
            touched=np.zeros(tables.n_species + 2, np.int32),
        )
        vars(sites)["chemistry"] = chemistry
        return sites

    def failure(self, run: Run) -> Exception:
        """The error for a channel, `run.culprit`, that went wrong at the site `run.other`."""
        chemistry: Chemistry = vars(self)["chemistry"]
        names = [chemistry.local.jump_name(k) for k in range(chemistry.local.n_jumps)]
        name = [*names, *(f"{each} hops" for each in chemistry.hopping)][run.culprit]
        cell = [int(k) for k in np.unravel_index(int(run.other), chemistry.space.shape)]
        error: Exception
        if self.overdrawn >= 0:
            error = CountError(
                f"{name!r} took the count '{chemistry.species[self.overdrawn]}{cell}' to "
                f"{run.value:g} at t={run.t:g}. Make the rate zero when there is nothing to take."
            )
        else:
            error = RateError(
                f"jump {name!r} had rate {run.value:g} at site {cell} at t={run.t:g}. A rate must "
                "be finite and not negative: check its formula and parameters."
            )
        vars(error)["jump"] = name
        return error

    @inline_kernel
    def _record(self, key: int) -> Floats:
        return self.records[key * self.tables.width : (key + 1) * self.tables.width]

    @inline_kernel
    def _place(self, key: int) -> Floats:
        """The part of a record that follows the counts."""
        return self._record(key)[self.tables.n_species :]

    @inline_kernel
    def _run(self, run: Run, routine: int, key: int) -> float:
        return self.tables.routines.run(routine, self._record(key), run.t, self.out, run.frame)

    @kernel
    def read(self, run: Run) -> None:
        """Make the records afresh from the run's values, which a callback may have changed."""
        tables, values = self.tables, run.values
        self.n_spare, self.n_keys, self.overdrawn = 0, 0, -1
        for k in range(len(tables.shared)):
            self.out[SHARED + k] = values[tables.shared[k]]
        for site in range(tables.n_sites):
            key = self._open(run, site, tables.kinds[site])
            # A site that is active even when empty holds on to its record.
            self._place(key)[HOLDS] = 0.0 if self._run(run, TOTAL, key) == 0.0 else 1.0
            for species in range(tables.n_species):
                self._add(run, key, species, values[species * tables.n_sites + site])
            self._release(key)

    @inline_kernel
    def _open(self, run: Run, site: int, kind: int) -> int:
        """Give an empty site a record, and return its key."""
        if self.n_spare:
            self.n_spare -= 1
            key = int(self.spare[self.n_spare])
        else:
            key, self.n_keys = self.n_keys, self.n_keys + 1
            for column in range(self.tables.width):
                self._record(key)[column] = 0.0
        tables, place, self.keys[site] = self.tables, self._place(key), key
        place[SITE], place[KIND], place[DEGREE] = site, kind, len(tables.offsets[kind])
        for k in range(len(tables.sitewise)):
            place[OWN + k] = run.values[tables.sitewise[k] + site]
        for row in range(len(tables.edge_slots)):
            leaving = 0.0
            for edge in range(tables.first_edges[site], tables.first_edges[site + 1]):
                rate = self._edge_rate(run, row, edge)
                leaving += rate if rate >= 0.0 else -math.inf
            place[OWN + len(tables.sitewise) + row] = leaving
        return key

    @inline_kernel
    def _release(self, key: int) -> None:
        """Take back a record if nothing holds it. Its counts and its total are then zero."""
        place = self._place(key)
        if place[HOLDS] == 0.0:
            self.keys[int(place[SITE])] = -1 - int(place[KIND])
            self.spare[self.n_spare] = key
            self.n_spare += 1

    @inline_kernel
    def _add(self, run: Run, key: int, species: int, amount: float) -> int:
        """Change a count, and return its slot."""
        record, place = self._record(key), self._place(key)
        slot = species * self.tables.n_sites + int(place[SITE])
        run.values[slot] = record[species] = record[species] + amount
        place[HOLDS] += amount
        return slot

    @inline_kernel
    def _edge_rate(self, run: Run, row: int, edge: int) -> float:
        tables = self.tables
        parameter: float = run.values[tables.edge_slots[row] + tables.edge_strides[row] * edge]
        return parameter * float(tables.factors[row * tables.n_edges + edge])

    @inline_kernel
    def total(self, run: Run, key: int) -> float:
        """The rate of all events at a site. One that is not valid ends the run, and gives 0."""
        total = self._run(run, TOTAL, key)
        return abs(total) if total < math.inf else self.blame(run, key)

    @rare_kernel
    def blame(self, run: Run, key: int) -> float:
        """End the run, on account of the worst rate at a site."""
        channel = int(self._run(run, BLAME, key))
        run.fail(PLUGIN_FAILURE, channel, self.out[DRAW], self._place(key)[SITE])
        return 0.0

    @inline_kernel
    def fire(self, run: Run, key: int) -> None:
        """Choose an event at a site whose total is positive, apply it and log it."""
        tables = self.tables
        self.out[DRAW], self.source, self.target = run.rng.random(), key, key
        channel = int(self._run(run, CHOICE, key))
        if channel < tables.n_reactions:
            self._react(run, key, channel)
        elif channel < tables.n_reactions + len(tables.movers):  # Only underflow leads past it.
            self._hop(run, key, channel - tables.n_reactions)

    @inline_kernel
    def _react(self, run: Run, key: int, reaction: int) -> None:
        tables, record, site = self.tables, self._record(key), int(self._place(key)[SITE])
        changed, first = tables.changed[reaction], tables.changed.starts[reaction]
        for k in range(len(changed)):
            self.touched[k] = self._add(run, key, changed[k], tables.amounts[first + k])
            if record[changed[k]] < 0.0:
                self.overdrawn = changed[k]
                return run.fail(PLUGIN_FAILURE, reaction, record[changed[k]], float(site))
        self._release(key)
        run.count(1)
        return log_event(run, reaction * tables.n_sites + site, self.touched[: len(changed)])

    @inline_kernel
    def _hop(self, run: Run, key: int, mover: int) -> None:
        tables, place = self.tables, self._place(key)
        site, side = int(place[SITE]), self._side(run, place, tables.uneven[mover])
        neighbour = site + tables.offsets[int(place[KIND])][side]
        self.touched[0] = self._add(run, key, tables.movers[mover], -1.0)
        self._release(key)
        known = self.keys[neighbour]
        self.target = known if known >= 0 else self._open(run, neighbour, -1 - known)
        self.touched[1] = self._add(run, self.target, tables.movers[mover], 1.0)
        run.count(1)
        hops = tables.n_reactions * tables.n_sites + mover * tables.n_edges
        log_event(run, hops + tables.first_edges[site] + side, self.touched[:2])

    @inline_kernel
    def _side(self, run: Run, place: Floats, row: int) -> int:
        """Which of a site's edges a molecule takes."""
        if row < 0:
            return int(run.rng.random() * place[DEGREE])
        level = run.rng.random() * place[OWN + len(self.tables.sitewise) + row]
        first, side, reached = self.tables.first_edges[int(place[SITE])], -1, 0.0
        while reached <= level and side + 1 < place[DEGREE]:
            side += 1
            reached += self._edge_rate(run, row, first + side)
        return side

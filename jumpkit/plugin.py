"""All that a plugin may use of the core. `docs/plugins.md` is the guide."""

from jumpkit._base.errors import unknown_name
from jumpkit._base.interrupts import aside
from jumpkit._compiler.codegen.emit import Body, Routines, emit, emit_one, emit_packed
from jumpkit._compiler.codegen.rank import entry, rank
from jumpkit._compiler.codegen.series import emit_series
from jumpkit._compiler.codegen.vectors import roughly
from jumpkit._compiler.expr.calculus import jacobian
from jumpkit._compiler.expr.enclosure import enclose
from jumpkit._compiler.expr.evaluation import evaluate
from jumpkit._compiler.expr.facts import jumps_with, reads_any, slots_named, slots_read
from jumpkit._compiler.expr.graph import (
    OPERATIONS,
    TIME,
    Expr,
    apply,
    argument,
    constant,
    load,
    rebuild,
    rewrite,
    walk,
    where,
)
from jumpkit._compiler.expr.interval_rules import Interval
from jumpkit._compiler.expr.tables import region_read
from jumpkit._compiler.frontend.jax import double_precision
from jumpkit._compiler.frontend.python import calling_python, fail_with
from jumpkit._compiler.frontend.source import Role, Source
from jumpkit._compiler.program.bounds import LOW, RANGES, UNTIL, Enclosures, enclosures
from jumpkit._compiler.program.callbacks import Triggers
from jumpkit._compiler.program.dependencies import Dependencies
from jumpkit._compiler.program.effects import COUNT, Effects, Pairs
from jumpkit._compiler.program.leaks import leaks_of
from jumpkit._compiler.program.linearity import Forms
from jumpkit._compiler.program.member_sums import MemberSums, member_sums
from jumpkit._compiler.program.program import Program, System, compile_problem
from jumpkit._compiler.program.sums import without_shared_sums
from jumpkit._driver.logs import Recorder
from jumpkit._driver.registry import integrator_for, register
from jumpkit._engine.affects import add_increments
from jumpkit._engine.aggregator import Aggregator
from jumpkit._engine.groups import Groups, RunningSum
from jumpkit._engine.playback import Log
from jumpkit._engine.poles import STEEP, UNRESOLVED_MASS
from jumpkit._engine.queue import Heap, TimeQueue
from jumpkit._engine.recording import log_event, log_row, log_values
from jumpkit._engine.request import Batch, Request
from jumpkit._engine.run import REJECTED, RENEWED, RESOLUTION, Run
from jumpkit._engine.sampling import Sampler, count_event, count_events, give_mark, once
from jumpkit._engine.state import slack_at
from jumpkit._engine.stepper import Scheduler
from jumpkit._engine.tables import FINISHED, PLUGIN_FAILURE, note_finished, note_stopped
from jumpkit._engine.thinning import STEADY, Bounds
from jumpkit._hawkes.history import baseline_envelope, kernel_envelope
from jumpkit._model.graphs import read_graph
from jumpkit._model.types import (
    Array,
    Graph,
    Namespace,
    Seed,
    Span,
    Times,
    UserFunction,
    Value,
    Values,
)
from jumpkit._native.cache import compiled, ledger
from jumpkit._native.containers import FloatList, IntList, Marked, Rows
from jumpkit._native.frame import ROUTINE, Frame
from jumpkit._native.primitives import (
    BLOCK,
    block_add,
    block_count,
    block_find,
    block_is_within,
    block_min,
    call,
    from_bits,
    prefetch,
    to_bits,
)
from jumpkit._native.random import Random, exponential_of, next_word, uniform_of
from jumpkit._native.struct import (
    Flags,
    Floats,
    Indices,
    Ints,
    Struct,
    aligned,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit._ode.closed_forms import flow_after, flow_courses, has_closed_form
from jumpkit._ode.decay import after
from jumpkit._ode.flow import MAX_DEGREE, Flow
from jumpkit._ode.integrators import Integrator
from jumpkit._ode.leaks import Leaks, parts_of
from jumpkit.hooks import hookimpl

_FOR_AUTHORS = [
    "Aggregator",
    "Bounds",
    "Flags",
    "FloatList",
    "Floats",
    "Flow",
    "Indices",
    "IntList",
    "Integrator",
    "Ints",
    "Log",
    "PLUGIN_FAILURE",
    "Program",
    "REJECTED",
    "RENEWED",
    "Recorder",
    "Run",
    "Sampler",
    "Scheduler",
    "Struct",
    "TimeQueue",
    "compile_problem",
    "hookimpl",
    "inline_kernel",
    "kernel",
    "once",
    "rare_kernel",
    "read_graph",
    "register",
]
"""What `docs/plugins.md` describes."""

_INNER_PARTS = [
    "BLOCK",
    "Batch",
    "Body",
    "COUNT",
    "Dependencies",
    "Effects",
    "Enclosures",
    "Expr",
    "FINISHED",
    "Forms",
    "Frame",
    "Groups",
    "Heap",
    "Interval",
    "LOW",
    "Leaks",
    "MAX_DEGREE",
    "Marked",
    "MemberSums",
    "OPERATIONS",
    "Pairs",
    "RANGES",
    "RESOLUTION",
    "ROUTINE",
    "Random",
    "Request",
    "Role",
    "Routines",
    "Rows",
    "RunningSum",
    "STEADY",
    "STEEP",
    "Source",
    "System",
    "TIME",
    "Triggers",
    "UNRESOLVED_MASS",
    "UNTIL",
    "add_increments",
    "after",
    "aligned",
    "apply",
    "argument",
    "aside",
    "baseline_envelope",
    "block_add",
    "block_count",
    "block_find",
    "block_is_within",
    "block_min",
    "call",
    "calling_python",
    "compiled",
    "constant",
    "count_event",
    "count_events",
    "double_precision",
    "emit",
    "emit_one",
    "emit_packed",
    "emit_series",
    "enclose",
    "enclosures",
    "entry",
    "evaluate",
    "exponential_of",
    "fail_with",
    "flow_after",
    "flow_courses",
    "from_bits",
    "give_mark",
    "has_closed_form",
    "integrator_for",
    "jacobian",
    "jumps_with",
    "kernel_envelope",
    "leaks_of",
    "ledger",
    "load",
    "log_event",
    "log_row",
    "log_values",
    "member_sums",
    "next_word",
    "note_finished",
    "note_stopped",
    "parts_of",
    "prefetch",
    "rank",
    "reads_any",
    "rebuild",
    "region_read",
    "rewrite",
    "roughly",
    "slack_at",
    "slots_named",
    "slots_read",
    "to_bits",
    "uniform_of",
    "unknown_name",
    "walk",
    "where",
    "without_shared_sums",
]
"""The engine's inner parts, with which the built-in plugins gain their speed."""

_TYPES = ["Array", "Graph", "Namespace", "Seed", "Span", "Times", "UserFunction", "Value", "Values"]
"""For annotations."""

__all__ = [*_FOR_AUTHORS, *_INNER_PARTS, *_TYPES]

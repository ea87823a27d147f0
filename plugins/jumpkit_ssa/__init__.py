"""Exact aggregators for rates that stay constant between events."""

from jumpkit.plugin import Aggregator, Groups, hookimpl
from jumpkit_ssa._calendar import CCNRM
from jumpkit_ssa._composition import DirectCR
from jumpkit_ssa._direct import Direct
from jumpkit_ssa._first_reaction import FRM
from jumpkit_ssa._next_reaction import NRM
from jumpkit_ssa._rejection import RSSA, RSSACR
from jumpkit_ssa._shared_sums import SharedSums
from jumpkit_ssa._sorting import SortingDirect
from jumpkit_ssa._uniform import RDirect

__all__ = [
    "CCNRM",
    "FRM",
    "NRM",
    "RSSA",
    "RSSACR",
    "Direct",
    "DirectCR",
    "Groups",
    "RDirect",
    "SharedSums",
    "SortingDirect",
]


@hookimpl
def jumpkit_aggregators() -> list[type[Aggregator]]:
    return [Direct, FRM, NRM, SortingDirect, DirectCR, RDirect, RSSA, RSSACR, CCNRM, SharedSums]

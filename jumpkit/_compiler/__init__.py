"""From a problem's functions to expression graphs, and from those to facts and machine code."""

from jumpkit._compiler.expr import special  # noqa: F401  (fills the table that `Expr` reads)

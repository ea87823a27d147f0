"""A name that the pickled results of release 0.1 hold."""

from jumpkit import JumpProblem

Counting = JumpProblem

"""The scoreboard's cases, by kind.

To add a case, append a `Case` to the `KINDS` of one of the modules here. The peers' errors were
recorded with seed 0, so report that seed, and tune on others.

The real data are not part of sktt. ``doc/benchmarks.rst`` names their sources and the peers.
"""

from cases import arrays, functions, measured, sampling

KINDS = functions.KINDS | measured.KINDS | arrays.KINDS | sampling.KINDS

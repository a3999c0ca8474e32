"""The scoreboard's cases, by kind.

To add a case, append a `Case` to the `KINDS` of one of the modules here. The peers' errors were
recorded with seed 0, so report that seed, and tune on others.
"""

from cases import arrays, functions, measured, sampling

KINDS = functions.KINDS | measured.KINDS | arrays.KINDS | sampling.KINDS

"""The scoreboard's cases, by kind. Seed 0 is that of the protocols and of the recorded peers."""

from cases import arrays, functions, measured, sampling

KINDS = functions.KINDS | measured.KINDS | arrays.KINDS | sampling.KINDS

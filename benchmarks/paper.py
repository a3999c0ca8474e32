"""Run every experiment of Grasedyck, Kluge and Krämer, and print their figures beside ours.

Each trial is stored in benchmarks/results as it ends, so a run that was stopped resumes.
"""

import argparse

from common import run_sections
from paper_experiments import plots, tables

SECTIONS = {
    "over_d": tables.over_d,
    "over_r": tables.over_r,
    "over_n": tables.over_n,
    "over_density": tables.over_density,
    "over_r_and_density": tables.over_r_and_density,
    "near_best": tables.near_best,
    "domino_table": tables.domino_table,
    "time_per_sweep": plots.time_per_sweep,
    "domino_races": plots.domino_races,
    "gap": plots.gap,
    "pde": plots.pde,
    "phases": plots.phases,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few trials of the fast rows")
    parser.add_argument("--highest-rank", type=int, default=8, help="for the inverse norm")
    parser.add_argument("--phase-trials", type=int, default=20, help="for each cell of phases")
    parser.add_argument("--phase-samples", type=int, default=10**6, help="skip cells with more")
    run_sections(parser, SECTIONS)

"""Run every accuracy benchmark, and print each error over that of the best recorded peer.

The cases come in kinds, which ``cases/`` defines. Besides the error, a line has the share of the
truth within the 90% intervals, the error that the model expected over the real one, and seconds.
"""

import argparse
import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
from cases import KINDS
from cases.case import Case, Result
from common import RESULTS, geometric_mean, quietly, save_figure

# Errors below this are all as good as exact, so such a case is never lost.
_EXACT = 1e-5
# In a mean, a ratio counts as at least this, so that a case that is won by far hides no other.
_MIN_RATIO = 0.05

#: One line of the scoreboard: the fields of a `Result`, and the peer's error under "peer".
Row = dict[str, float]
#: The rows of a whole run, by kind and then by case. It is saved as JSON.
Board = dict[str, dict[str, Row]]


def ratio_to_peer(row: Row) -> float:
    ratio = row["error"] / row["peer"]
    if row["error"] <= _EXACT:
        return min(ratio, 1.0)
    return ratio


def clipped_ratios(rows: Iterable[Row]) -> list[float]:
    return [max(ratio_to_peer(row), _MIN_RATIO) for row in rows]


def mean_ratio(rows: Iterable[Row]) -> float:
    return geometric_mean(clipped_ratios(rows))


def run_case(case: Case, folder: str | None, seeds: list[int]) -> Row | None:
    """Return a case's means over the seeds, or None if its data are absent."""
    try:
        results = [quietly(case.run, folder, seed) for seed in seeds]
    except FileNotFoundError:
        return None
    errors, seconds, covered, expected = np.transpose(results)
    # An error of exactly zero has no logarithm.
    tiny = 1e-300
    mean = Result(
        error=geometric_mean(errors + tiny),
        seconds=seconds.mean(),
        covered=covered.mean(),
        expected=geometric_mean(expected + tiny),
    )
    return mean._asdict() | {"peer": case.peer_error}


def run_kinds(
    options: argparse.Namespace,
) -> Iterator[tuple[str, Iterable[tuple[str, Row | None]]]]:
    """Yield each kind, with the names and the rows of its cases as these arrive.

    All kinds draw on one stream of rows, so read each to its end before going on to the next.
    """
    cases_by_kind = {}
    for kind in options.kinds or KINDS:
        cases_by_kind[kind] = [case for case in KINDS[kind] if case.is_quick or not options.quick]
    rows = joblib.Parallel(options.jobs, return_as="generator", batch_size=1)(
        joblib.delayed(run_case)(case, options.data, options.seeds)
        for cases in cases_by_kind.values()
        for case in cases
    )
    for kind, cases in cases_by_kind.items():
        yield kind, ((case.name, next(rows)) for case in cases)


def print_case(name: str, row: Row, earlier: Row | None) -> None:
    """Print one case, and how it has changed if an earlier run has it too."""
    line = f"  {name:30} {row['error']:9.3g} {ratio_to_peer(row):7.2f}"
    line += f" {row['covered']:7.0%} {row['expected'] / row['error']:8.2f} {row['seconds']:7.1f}"
    if earlier is not None:
        line += f"   error x{row['error'] / earlier['error']:.2f}"
        line += f", time x{row['seconds'] / earlier['seconds']:.2f}"
    # A figure that a case does not report is left blank.
    print(line.replace("nan%", "    ").replace("nan", "   "), flush=True)


def print_summary(kind: str, rows: dict[str, Row], earlier: dict[str, Row]) -> None:
    """Print a kind's mean and worst ratio, and its change over the cases that both runs have."""
    worst = max(rows, key=lambda name: ratio_to_peer(rows[name]))
    seconds = sum(row["seconds"] for row in rows.values())
    line = f"{kind}: mean {mean_ratio(rows.values()):.3f}, "
    line += f"worst {ratio_to_peer(rows[worst]):.2f} ({worst}), {seconds:.0f} s"

    shared = [name for name in rows if name in earlier]
    if shared:
        now = mean_ratio(rows[name] for name in shared)
        before = mean_ratio(earlier[name] for name in shared)
        slowdowns = [rows[name]["seconds"] / earlier[name]["seconds"] for name in shared]
        line += f"; against before x{now / before:.3f}, time x{geometric_mean(slowdowns):.2f}"
    print(line + "\n", flush=True)


def print_board(
    kinds: Iterable[tuple[str, Iterable[tuple[str, Row | None]]]], earlier: Board
) -> Board:
    """Print the rows as they arrive, and return those that were not skipped."""
    print(f"{'':32} {'error':>9} {'/ peer':>7} {'covered':>7} {'expected':>8} {'seconds':>7}")
    board: Board = {}
    for kind, named_rows in kinds:
        earlier_rows = earlier.get(kind, {})
        rows = {}
        for name, row in named_rows:
            if row is None:
                print(f"  {name:30} skipped: its data are absent; give their folder as --data")
                continue
            rows[name] = row
            print_case(name, row, earlier_rows.get(name))
        if rows:
            board[kind] = rows
            print_summary(kind, rows, earlier_rows)
    return board


def draw(board: Board) -> None:
    """Write the manual's figure, which has a dot for each case and a bar for each kind's mean."""
    figure, ax = plt.subplots(figsize=(7, 0.8 + 0.3 * len(board)), layout="constrained")
    for kind, rows in board.items():
        ratios = clipped_ratios(rows.values())
        ax.semilogx(ratios, [kind] * len(ratios), "o", color="C0", alpha=0.5)
        ax.plot(geometric_mean(ratios), kind, "k|", markersize=14)
    ax.axvline(1, color="grey")
    ax.set(xlabel=f"each case's error over its peer's (at least {_MIN_RATIO}), and the mean")
    ax.invert_yaxis()
    save_figure(figure, "scoreboard")


def read_board(path: str) -> Board:
    return json.loads(Path(path).read_text())


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help=f"any of: {', '.join(KINDS)}")
    parser.add_argument("--data", help="folder with the real data")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="tune on others than 0")
    parser.add_argument("--quick", action="store_true", help="leave out the slow cases")
    parser.add_argument("--jobs", type=int, default=1, help="with more, seconds are only a guide")
    parser.add_argument("--save", default=RESULTS / "scoreboard.json", help="where the run goes")
    parser.add_argument("--against", help="a saved run to compare with")
    parser.add_argument("--show", help="a saved run to print, in place of a new one")
    parser.add_argument("--draw", action="store_true", help="write the figure for the manual")
    options = parser.parse_args()
    for kind in options.kinds:
        if kind not in KINDS:
            parser.error(f"no kind {kind!r}; choose from {', '.join(KINDS)}")
    return options


def main() -> None:
    options = parse_options()
    earlier = read_board(options.against) if options.against else {}
    if options.show:
        saved = read_board(options.show)
        board = print_board(((kind, rows.items()) for kind, rows in saved.items()), earlier)
    else:
        board = print_board(run_kinds(options), earlier)
        path = Path(options.save)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(board, indent=1))
    if options.draw:
        draw(board)


if __name__ == "__main__":
    main()

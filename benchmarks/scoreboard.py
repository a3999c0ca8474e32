"""Every accuracy benchmark, as errors over those of the best recorded peer."""

import argparse
import json
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
from cases import KINDS
from cases.case import Result
from common import RESULTS, geometric_mean, quietly, save_figure

# Errors below this are all as good as exact, and a case that is won by far counts as this share.
EXACT, LEAST_RATIO = 1e-5, 0.05


def ratio(error, peer):
    return error / peer if error > EXACT else min(error / peer, 1.0)


def attempt(case, folder, seeds):
    """The mean over the seeds, which is geometric for errors; None if the data are absent."""
    try:
        found = np.array([quietly(case.run, folder, seed) for seed in seeds])
    except FileNotFoundError:
        return None
    error, expected = geometric_mean(found[:, [0, 3]] + 1e-300)
    return Result(error, *found[:, 1:3].mean(axis=0), expected)._asdict() | {"peer": case.peer}


def mean_ratio(rows):
    return geometric_mean([max(ratio(row["error"], row["peer"]), LEAST_RATIO) for row in rows])


def print_case(name, row, before):
    line = f"  {name:30} {row['error']:9.3g} {ratio(row['error'], row['peer']):7.2f}"
    line += f" {row['covered']:7.0%} {row['expected'] / row['error']:8.2f} {row['seconds']:7.1f}"
    if before:
        line += f"   error x{row['error'] / before['error']:.2f}"
        line += f", time x{row['seconds'] / before['seconds']:.2f}"
    print(line.replace("nan%", "    ").replace("nan", "   "), flush=True)


def print_kind(kind, rows, before):
    worst = max(rows, key=lambda name: ratio(rows[name]["error"], rows[name]["peer"]))
    line = f"{kind}: mean {mean_ratio(rows.values()):.3f}, worst "
    line += f"{ratio(rows[worst]['error'], rows[worst]['peer']):.2f} ({worst}), "
    line += f"{sum(row['seconds'] for row in rows.values()):.0f} s"
    if both := [name for name in rows if name in before]:
        now, then = ([each[name] for name in both] for each in (rows, before))
        slowdown = geometric_mean([a["seconds"] / b["seconds"] for a, b in zip(now, then)])
        line += f"; against before x{mean_ratio(now) / mean_ratio(then):.3f}, time x{slowdown:.2f}"
    print(line + "\n", flush=True)


def measured(arguments):
    """Yield each kind, with its cases' names and rows as they arrive."""
    by_kind = {
        kind: [case for case in KINDS[kind] if case.is_quick or not arguments.quick]
        for kind in arguments.kinds or KINDS
    }
    results = joblib.Parallel(arguments.jobs, return_as="generator", batch_size=1)(
        joblib.delayed(attempt)(case, arguments.data, arguments.seeds)
        for cases in by_kind.values()
        for case in cases
    )
    for kind, cases in by_kind.items():
        yield kind, ((case.name, next(results)) for case in cases)


def draw(board):
    figure, ax = plt.subplots(figsize=(7, 0.8 + 0.3 * len(board)), layout="constrained")
    for kind, rows in board.items():
        ratios = [max(ratio(row["error"], row["peer"]), LEAST_RATIO) for row in rows.values()]
        ax.semilogx(ratios, [kind] * len(ratios), "o", color="C0", alpha=0.5)
        ax.plot(mean_ratio(rows.values()), kind, "k|", markersize=14)
    ax.axvline(1, color="grey")
    ax.set(xlabel=f"each case's error over its peer's (at least {LEAST_RATIO}), and the mean")
    ax.invert_yaxis()
    save_figure(figure, "scoreboard")


def read(path):
    return json.loads(Path(path).read_text()) if path else {}


def main():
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
    arguments = parser.parse_args()
    for kind in set(arguments.kinds) - set(KINDS):
        parser.error(f"no kind {kind!r}; choose from {', '.join(KINDS)}")
    earlier, board = read(arguments.against), {}
    saved = [(kind, rows.items()) for kind, rows in read(arguments.show).items()]
    print(f"{'':32} {'error':>9} {'/ peer':>7} {'covered':>7} {'expected':>8} {'seconds':>7}")
    for kind, results in saved or measured(arguments):
        before = earlier.get(kind, {})
        for name, row in results:
            if row is None:
                print(f"  {name:30} skipped: its data are absent; give their folder as --data")
                continue
            board.setdefault(kind, {})[name] = row
            print_case(name, row, before.get(name))
        if kind in board:
            print_kind(kind, board[kind], before)
    if arguments.draw:
        draw(board)
    if not saved:
        Path(arguments.save).parent.mkdir(parents=True, exist_ok=True)
        Path(arguments.save).write_text(json.dumps(board, indent=1))


if __name__ == "__main__":
    main()

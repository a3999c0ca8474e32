"""Draw points that agree with given ones in some columns, from a distribution that rows show.

The *partner* of a row has the row's own values in the *known* columns, and other values that could
occur with these. No model of the distribution is needed. The other columns are regressed on the
known ones, and the partner gets the row's predictions plus the residuals of a *donor*: another row
whose predictions are much the same (Little 1988). So a linear relation that all rows obey, such as
the fixed sum of a blend, holds for the partners too, unless they are clipped to the rows' ranges.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree
from scipy.stats import rankdata

from sktt._utils.typing import Flags, Floats, Ints

# A donor is one of the so many rows with the nearest predictions. With fewer, the same partners
# come up again and again, and with more, the donors are less like the row.
_N_DONORS = 5
# The search may return donors that are up to (1 + this) times as far off as the true nearest ones.
# That is much faster in many dimensions, and a donor needs only to be similar.
_SEARCH_TOLERANCE = 1
# The standard deviation of the noise that breaks ties among predictions, which are in standard
# deviations of the columns. It is far above round-off, and far below any difference that matters.
_TIE_BREAKING_STD = 1e-6

# The degree of the regression is chosen so that it has about so many rows for each feature. With
# fewer it would overfit, and leave residuals that are too small.
_ROWS_PER_FEATURE = 20
# The degree is at most this, however many rows there are. Each one adds a feature for each column.
_MAX_DEGREE = 4
# Only so many labels of a column get a feature: the most frequent ones.
_MAX_LABEL_FEATURES = 30
# This ridge keeps the regression solvable if features are collinear, as the indicators of a column
# are. The features have a variance of 1, so it changes no prediction noticeably.
_RIDGE = 1e-9


class PartnerSampler:
    """Draws partners for the rows of `points` (n, d). `is_label` (d,) marks the columns of labels.

    The regression works on *features*, which are standardised functions of one column each.
    """

    def __init__(self, points: Floats, is_label: Flags) -> None:
        self._points = points
        self._is_label = is_label
        n, d = points.shape
        degree = int(np.clip(n / _ROWS_PER_FEATURE / d, 1, _MAX_DEGREE))
        features_by_column = [
            _label_features(column) if holds_labels else _numeric_features(column, degree)
            for column, holds_labels in zip(points.T, is_label)
        ]
        # The features of all columns, of shape (n, n_features), and their covariance matrix.
        self._features = np.hstack(features_by_column)
        self._covariance = self._features.T @ self._features / n

        # The column that each feature belongs to, of shape (n_features,).
        n_features_by_column = [features.shape[1] for features in features_by_column]
        self._column_of_feature = np.repeat(np.arange(d), n_features_by_column)
        # Whether a feature is predicted if its column is not known. That holds for all indicators
        # of labels, and for the first feature of a numeric column, which is the column itself.
        is_first_of_column = np.diff(self._column_of_feature, prepend=-1) > 0
        self._is_target = is_first_of_column | is_label[self._column_of_feature]

    def draw(self, rows: Ints, is_known: Flags, rng: np.random.Generator) -> Floats:
        """Return a partner (len(rows), d) for each of the `rows`, which may repeat.

        `is_known` (d,) marks the columns that a partner shares with its row.
        """
        points = self._points

        # 1. Predict the other columns from the known ones, in all rows.
        is_predictor = is_known[self._column_of_feature]
        is_predicted = self._is_target & ~is_predictor
        predictions = self._regress(is_predictor, is_predicted)

        # 2. Take the other columns from donors with similar predictions.
        donors = _draw_donors(predictions, rows, rng)
        partners = np.where(is_known, points[rows], points[donors])

        # 3. Labels stay the donor's. Numbers move from the donor's prediction to the row's own.
        is_moved = ~is_known & ~self._is_label
        is_numeric_prediction = ~self._is_label[self._column_of_feature[is_predicted]]
        numeric_predictions = predictions[:, is_numeric_prediction]
        standardised_moves = numeric_predictions[rows] - numeric_predictions[donors]
        partners[:, is_moved] += standardised_moves * points[:, is_moved].std(axis=0)
        return np.clip(partners, points.min(axis=0), points.max(axis=0))

    def _regress(self, is_predictor: Flags, is_predicted: Flags) -> Floats:
        """Return the least-squares predictions (n, n_predicted) of some features from others."""
        predictor_covariance = self._covariance[np.ix_(is_predictor, is_predictor)]
        normal_matrix = predictor_covariance + _RIDGE * np.eye(len(predictor_covariance))
        right_sides = self._covariance[np.ix_(is_predictor, is_predicted)]
        return self._features[:, is_predictor] @ np.linalg.solve(normal_matrix, right_sides)


def _draw_donors(predictions: Floats, rows: Ints, rng: np.random.Generator) -> Ints:
    """Return for each of the `rows` a random other row with similar `predictions` (n, m)."""
    # Known labels give many rows the same predictions. Without noise, the search would return the
    # same few of them for all.
    locations = predictions + _TIE_BREAKING_STD * rng.standard_normal(predictions.shape)
    tree = cKDTree(locations, balanced_tree=False)
    distinct_rows, position_of_row = np.unique(rows, return_inverse=True)
    # The nearest neighbour of a row is the row itself, which is passed over.
    _, neighbours = tree.query(locations[distinct_rows], k=1 + _N_DONORS, eps=_SEARCH_TOLERANCE)
    choices = 1 + rng.integers(_N_DONORS, size=len(rows))
    return neighbours[position_of_row, choices]


def _label_features(column: Floats) -> Floats:
    """Return the standardised indicators (n, m) of the most frequent labels of a column."""
    levels, counts = np.unique(column, return_counts=True)
    frequent_levels = levels[np.argsort(-counts)[:_MAX_LABEL_FEATURES]]
    indicators = column[:, None] == frequent_levels
    return _standardise(indicators.astype(float))


def _numeric_features(column: Floats, degree: int) -> Floats:
    """Return the standardised column and then curved functions of it, of shape (n, degree).

    These are the Legendre polynomials from degree 2 on, in the ranks of the values. Ranks are even
    whatever the distribution is, so no far value can dominate them.
    """
    centred_ranks = 2 * rankdata(column) / (len(column) + 1) - 1
    curves = np.polynomial.legendre.legvander(centred_ranks, degree)[:, 2:]
    largest = np.abs(column).max()
    if largest > 0:  # Scaling keeps the squares from overflowing.
        column = column / largest
    return _standardise(np.column_stack([column, curves]))


def _standardise(features: Floats) -> Floats:
    """Return the columns of `features` with a mean of 0 and a variance of 1, or 0 if constant."""
    centred = features - features.mean(axis=0)
    is_varying = np.ptp(centred, axis=0) > 0
    return centred / np.where(is_varying, centred.std(axis=0), np.inf)

import pytest
import sklearn
from sklearn.utils.estimator_checks import parametrize_with_checks

from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor


def expected_failures(estimator):
    if not isinstance(estimator, TTCompletion | TTCompletionCV):
        return {}
    failures = {
        "check_sample_weight_equivalence_on_dense_data": (
            "passes fractions, which are not indices; see test_weights_count_like_repeats"
        )
    }
    if sklearn.__version__.startswith("1.6."):
        failures["check_positive_only_tag_during_fit"] = "the check itself fails on integer X"
    return failures


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        TTCompletion(),
        TTCompletion(2, solver="als", alpha=0),
        TTCompletionCV(),
        TTRegressor(),
        BayesianTTRegressor(),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)

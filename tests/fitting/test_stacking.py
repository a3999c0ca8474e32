import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sktt._fitting.stacking import stacking_weights

ERRORS = np.random.default_rng(0).normal(size=(3, 400))


def test_independent_errors_get_shares_by_their_precisions():
    assert_allclose(stacking_weights(ERRORS * [[1], [1], [2**0.5]]), [0.4, 0.4, 0.2], atol=0.06)


def test_a_far_better_candidate_gets_everything():
    assert stacking_weights(ERRORS * [[1], [0.01], [1]]).tolist() == [0, 1, 0]
    assert stacking_weights(ERRORS * [[1], [1], [0]]).tolist() == [0, 0, 1]


def test_twins_share_alike():
    assert_allclose(stacking_weights(ERRORS[[0, 0]]), 0.5, atol=1e-3)


def test_the_safest_gains_more_where_few_groups_judge():
    errors, plain = ERRORS[:2] + ERRORS[2].reshape(2, -1)[:, :8].repeat(50, axis=1), np.arange(400)
    shares = [stacking_weights(errors, groups=plain // size, safest=0)[0] for size in (1, 50)]
    assert stacking_weights(errors)[0] < shares[0] < shares[1]


@given(st.floats(-100, 100), st.permutations(range(3)))
def test_units_and_order_do_not_matter(log_unit, order):
    errors = ERRORS * [[1], [1.5], [2]]
    assert_allclose(
        stacking_weights(errors[order] * 10**log_unit), stacking_weights(errors)[order], atol=1e-6
    )

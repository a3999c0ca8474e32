"""What each kind of ``random_state`` means."""

import numpy as np
import pytest

from sktt._utils.random import as_generator, fixed_seed


@pytest.fixture
def global_state(monkeypatch):
    """Give NumPy a seeded global state of its own for one test."""
    random_state = np.random.RandomState(5)
    monkeypatch.setattr(np.random.mtrand, "_rand", random_state)
    return random_state


def test_a_generator_is_used_itself():
    generator = np.random.default_rng(0)
    assert as_generator(generator) is generator


def test_an_integer_stands_for_the_random_state_with_that_seed():
    first_draw = as_generator(3).random()
    assert as_generator(3).random() == first_draw
    assert as_generator(np.int64(3)).random() == first_draw
    assert as_generator(np.random.RandomState(3)).random() == first_draw
    assert as_generator(4).random() != first_draw


def test_draws_without_a_seed_follow_the_global_state(global_state):
    first_draw = as_generator(None).random()
    assert first_draw == as_generator(5).random()
    assert as_generator(None).random() != first_draw


def test_fits_without_a_seed_leave_the_global_state_alone(global_state):
    assert fixed_seed(None) == fixed_seed(None) == 0
    assert global_state.random() == np.random.RandomState(5).random()


def test_each_integer_gives_fits_a_seed_of_its_own():
    seeds = [fixed_seed(number) for number in range(50)]
    assert seeds == [fixed_seed(number) for number in range(50)]
    assert len({fixed_seed(None), *seeds}) == 51
    assert all(type(seed) is int and 0 <= seed < 2**63 for seed in seeds)


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng])
def test_an_instance_gives_a_new_seed_on_each_use(make):
    instance = make(0)
    first_seed = fixed_seed(instance)
    assert fixed_seed(instance) != first_seed
    assert fixed_seed(make(0)) == first_seed


@pytest.mark.parametrize("function", [as_generator, fixed_seed])
@pytest.mark.parametrize("random_state", ["0", 0.5, -1, 2**32])
def test_what_scikit_learn_refuses_as_a_seed_is_refused(function, random_state):
    with pytest.raises(ValueError, match="[Ss]eed"):
        function(random_state)

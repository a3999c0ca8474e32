"""The conversion of a model's parts to plain data and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sktt._utils import state
from sktt._utils.state import KIND, from_plain, plain_part, public, stored, to_plain


@dataclass(frozen=True)
class Leaf:
    weight: float

    @cached_property
    def _doubled(self):
        return 2 * self.weight


@dataclass
class Branch:
    children: object


@pytest.fixture(autouse=True)
def registered_classes(monkeypatch):
    """Register the classes above for one test, so that they never join sktt's own format."""
    monkeypatch.setattr(state, "_by_class", {})
    monkeypatch.setattr(state, "_by_kind", {})
    stored("leaf", keys={"weight": "share"})(Leaf)
    stored("branch")(Branch)


def test_a_part_is_stored_under_its_kind_and_its_released_keys():
    assert to_plain(Leaf(0.5)) == {KIND: "leaf", "share": 0.5}
    assert from_plain(plain_part("leaf", share=0.5)) == Leaf(0.5)


def test_parts_are_converted_at_any_depth_and_containers_keep_their_types():
    model = {"tree": Branch([Leaf(1), (Leaf(2), None), {3: Leaf(3)}])}
    leaves = [plain_part("leaf", share=share) for share in (1, 2, 3)]
    plain = {"tree": plain_part("branch", children=[leaves[0], (leaves[1], None), {3: leaves[2]}])}
    assert to_plain(model) == plain
    assert from_plain(plain) == model


def test_neither_direction_changes_its_argument():
    branch = Branch([Leaf(1)])
    plain = to_plain(branch)
    from_plain(plain)
    assert branch == Branch([Leaf(1)])
    assert plain == plain_part("branch", children=[plain_part("leaf", share=1)])


def test_caches_are_left_out_and_computed_again():
    leaf = Leaf(2)
    assert leaf._doubled == 4
    plain = to_plain(leaf)
    assert plain.keys() == {KIND, "share"}
    assert from_plain(plain)._doubled == 4


def test_a_part_is_rebuilt_without_its_constructor():
    @stored("guarded")
    class Guarded:
        def __init__(self):
            raise AssertionError("The constructor was called.")

    # A field may be called `kind`, like the first argument of `plain_part`.
    part = from_plain(plain_part("guarded", kind="real"))
    assert type(part) is Guarded
    assert vars(part) == {"kind": "real"}


def test_other_objects_pass_through_as_they_are():
    class UsersList(list):
        pass

    class UsersLeaf(Leaf):
        pass

    for value in np.arange(3.0), len, UsersList([Leaf(1)]), UsersLeaf(1):
        assert to_plain(value) is value
        assert from_plain(value) is value


def test_an_unknown_kind_is_refused():
    with pytest.raises(KeyError, match="twig"):
        from_plain(plain_part("twig"))


def test_unaligned_arrays_are_copied():
    unaligned = np.zeros(25, np.uint8)[1:].view(np.float64)
    unaligned[:] = [1, 2, 3]
    assert not unaligned.flags.aligned
    [array] = from_plain(plain_part("branch", children=[unaligned])).children
    assert array.flags.aligned
    assert_array_equal(array, [1, 2, 3])


def test_a_public_class_belongs_to_the_top_module():
    @public
    class Estimator:
        pass

    assert Estimator.__module__ == "sktt"

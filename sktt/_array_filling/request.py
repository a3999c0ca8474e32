"""What a call of `complete` asks for, and what either way of filling gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from sktt._completion.estimator import TTCompletion
from sktt._completion.options import CompletionOptions
from sktt._utils.typing import Floats

# The parameters of `TTCompletion` that say how to run a fit, and nothing of the model.
_RUN_PARAMETERS = frozenset({"n_threads", "random_state", "verbose"})


@dataclass(frozen=True)
class FillRequest:
    """The checked parameters of `complete`, for one array."""

    #: The parameters of `TTCompletion`, with the array's shape and the defaults filled in.
    options: CompletionOptions
    #: The names of the parameters that the user has set.
    explicit_names: frozenset[str]
    return_std: bool

    @classmethod
    def from_params(
        cls, params: dict[str, Any], shape: tuple[int, ...], *, return_std: bool
    ) -> FillRequest:
        """Check the user's `params`, with the errors that `TTCompletion` has for them."""
        options = CompletionOptions.from_estimator(TTCompletion(shape=shape, **params))
        return cls(options, frozenset(params), return_std)

    @property
    def describes_train(self) -> bool:
        """Whether the user has said anything of the model, and so wants that one train."""
        return not self.explicit_names <= _RUN_PARAMETERS


class HoleValues(NamedTuple):
    """The result of a fill, as vectors with an item for each hole."""

    mean: Floats
    #: The standard deviation of each value's error. It may be None unless it was asked for.
    std: Floats | None

"""The linear map from the values of the fitted models to the outputs of the response.

It is stored as the two steps in which it was fitted,

    component[c]  =  offset[c]  +  unit[c] * model[c]                         (`Component`)
    output[o]     =  centres[o]  +  sum_c component[c] * mixing[c, o]         (`Mixture`)

and `OutputMap` joins them into one. A response with one output is one component with a mixing of 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktt._surrogate.model import ComponentModel
from sktt._utils.state import stored
from sktt._utils.typing import Floats


@stored("component")
@dataclass(frozen=True)
class Component:
    """One fitted function of the columns, ``offset + unit * model``."""

    #: The model, which was fitted to values that were scaled to a range of 1.
    model: ComponentModel
    #: The component's value where the model's is 0.
    offset: float
    #: The change of the component when the model's value rises by 1. It is 0 for a constant,
    #: and negative if the values were mirrored, so that their long tail points upwards.
    unit: float

    def mean(self, points: Floats) -> Floats:
        """Return the component's prediction at points (n, d), of shape (n,)."""
        return self.offset + self.unit * self.model.mean(points)


@stored("mixture", keys={"unexplained_std": "rest"})
@dataclass(frozen=True)
class Mixture:
    """The outputs as linear combinations of the components, in the user's units."""

    #: The value of each output where all components are 0, of shape (n_outputs,).
    centres: Floats
    #: The factor of each component in each output, of shape (n_components, n_outputs).
    mixing: Floats
    #: For each output, the standard deviation of the part that no component holds. It widens the
    #: error bars.
    unexplained_std: Floats

    @classmethod
    def identity(cls) -> Mixture:
        """Return the mixture of a response whose only output is its only component."""
        return cls(centres=np.zeros(1), mixing=np.ones((1, 1)), unexplained_std=np.zeros(1))


class OutputMap(NamedTuple):
    """The map ``outputs = offset + unit * (model_values @ mixing)``.

    The size of each output is taken out into its `unit`, so that no entry of `mixing` or of
    `unexplained_std` exceeds 1 in size. Variances can then be computed from their squares without
    overflow, however large the response is.
    """

    #: The value of each output where all models are 0, in the user's units, of shape (n_outputs,).
    offset: Floats
    #: The scale of each output, in the user's units, of shape (n_outputs,). It is not negative.
    unit: Floats
    #: The factor of each model in each output over its unit, of shape (n_components, n_outputs).
    mixing: Floats
    #: The standard deviation of what no model holds of each output, over the output's unit.
    unexplained_std: Floats

    @classmethod
    def from_components(cls, components: list[Component], mixture: Mixture) -> OutputMap:
        """Join the offsets and units of the components with the mixture that follows them."""
        offsets_and_units = np.array([(part.offset, part.unit) for part in components])
        component_offsets, component_units = offsets_and_units.T
        offset = mixture.centres + component_offsets @ mixture.mixing
        mixing = mixture.mixing * component_units[:, None]
        unit = np.maximum(np.abs(mixing).max(axis=0), mixture.unexplained_std)
        divisors = np.where(unit > 0, unit, 1)
        return cls(offset, unit, mixing / divisors, mixture.unexplained_std / divisors)

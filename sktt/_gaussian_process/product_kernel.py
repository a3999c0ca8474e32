"""The product kernel, to which a train with normal cores tends as its rank grows.

With K_k the kernel of column k (see `column_kernel`), and all products taken entry by entry,

    K  =  1  +  c (prod_k (1 + a_k K_k) - 1)  +  sum_k b_k K_k.

The product holds the interactions of all orders. The *product amplitude* a_k says how strongly
column k takes part in them, and the *product scale* c how much they matter together. The sum lets a
column matter without interacting, by its *sum amplitude* b_k. The leading 1 is the variance of an
unknown constant, which the centred K_k cannot express.

Only the product comes from the train: if its cores are independent and have mean 0, its covariance
has one factor per column.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._gaussian_process.column_kernel import ColumnKernel
from sktt._gaussian_process.evidence import LOG_NOISE, WARP_STRENGTH
from sktt._gaussian_process.nodes import Nodes
from sktt._gaussian_process.tuning import (
    FIRST_LOG_NOISE,
    LOG_FAINT,
    ParameterPrior,
    PerColumnPrior,
    ScalarPrior,
)
from sktt._utils.state import stored
from sktt._utils.typing import Flags, Floats

# The seven parameters of each column. Columns may differ by orders of magnitude in how much they
# matter, and less in their shapes.
_COLUMN_PRIORS = (
    # The logarithms of the amplitudes a and b.
    PerColumnPrior(mean=-2.0, common_std=10, own_std=6, lowest=-30, highest=10),
    PerColumnPrior(mean=-3.0, common_std=10, own_std=6, lowest=-30, highest=10),
    # The logarithm of the length scale, and its drift.
    PerColumnPrior(mean=1.0, common_std=1.5, own_std=0.7, lowest=-5, highest=5),
    PerColumnPrior(mean=0.0, common_std=0.02, own_std=0.2, lowest=-1, highest=1),
    # The logarithms of the *rough weights*: those of Matérn 5/2, Matérn 3/2 and independent nodes.
    PerColumnPrior(mean=0.0, common_std=4, own_std=2, lowest=-25, highest=8),
    PerColumnPrior(mean=-4.0, common_std=5, own_std=2, lowest=-25, highest=8),
    PerColumnPrior(mean=-4.0, common_std=4, own_std=3, lowest=-25, highest=8),
)
# The prior means of those parameters, of shape (7, 1).
_COLUMN_MEANS = np.array([[prior.mean] for prior in _COLUMN_PRIORS])

# The rows of `ProductKernel.column_parameters`.
_LOG_PRODUCT_AMPLITUDE = 0
_LOG_SUM_AMPLITUDE = 1
_LOG_LENGTH = 2
_LOG_MATERN52_WEIGHT = 4
_LOG_AMPLITUDES = slice(0, _LOG_LENGTH)
_SHAPE_PARAMETERS = slice(_LOG_LENGTH, None)
_LOG_ROUGH_WEIGHTS = slice(_LOG_MATERN52_WEIGHT, None)

# `ProductKernel.shared_parameters` has log c here, and then the noise and the warp's strength.
_LOG_PRODUCT_SCALE = 0
_N_SHARED_PARAMETERS = 3

_LOG_PRODUCT_SCALE_PRIOR = ScalarPrior(mean=0.0, std=4, lowest=-25, highest=4)
# The limits of this prior hold c at next to 0, which leaves the sum alone.
_NO_PRODUCT_PRIOR = ScalarPrior(mean=-25.0, std=4, lowest=-25, highest=-25)

# A search begins with product amplitudes that add up to 1, and sum amplitudes that add up to this.
_FIRST_TOTAL_SUM_AMPLITUDE = 0.3
# A *smooth* kernel is one whose rough weights are lower by this logarithm than those of a *rough*
# one, which the priors above describe. It is then all but Gaussian.
_SMOOTH_LOG_WEIGHT_DROP = 16
# The logarithm of the longest length scale from which the start of a smooth kernel is derived.
_MAX_LOG_LENGTH_TO_SMOOTH = 2
# A length scale counts as short below this logarithm, a fifth of the column's standard deviation.
_SHORT_LOG_LENGTH = -1.5
# The logarithm of an amplitude far below round-off.
_LOG_NO_EFFECT = -80


@stored("kernel", keys={"column_parameters": "columns", "shared_parameters": "shared"})
@dataclass(frozen=True)
class ProductKernel:
    """The parameters of a product kernel, with those of the noise and the warp."""

    #: Of shape (7, d): log a, log b, and then the five shape parameters of `column_kernel`.
    column_parameters: Floats
    #: Of shape (3,): log c, the logarithm of the noise variance, and the warp's strength.
    shared_parameters: Floats

    @classmethod
    def first_guess(cls, n_columns: int) -> ProductKernel:
        """Return a rough kernel without a warp, in which all columns matter alike."""
        column_parameters = np.repeat(_COLUMN_MEANS, n_columns, axis=1)
        amplitudes = [[1 / n_columns], [_FIRST_TOTAL_SUM_AMPLITUDE / n_columns]]
        column_parameters[_LOG_AMPLITUDES] = np.log(amplitudes)
        return cls(column_parameters, np.array([0.0, FIRST_LOG_NOISE, 0.0]))

    @classmethod
    def from_vector(cls, parameters: Floats) -> ProductKernel:
        """Undo `to_vector`."""
        column_parameters = parameters[:-_N_SHARED_PARAMETERS].reshape(len(_COLUMN_PRIORS), -1)
        return cls(column_parameters, parameters[-_N_SHARED_PARAMETERS:])

    def to_vector(self) -> Floats:
        """Return all parameters in one vector of length ``7 d + 3``, as tuning takes them."""
        return np.append(self.column_parameters, self.shared_parameters)

    @property
    def amplitudes(self) -> Floats:
        """The product amplitudes a and the sum amplitudes b, as the rows of a (2, d) array."""
        return np.exp(self.column_parameters[_LOG_AMPLITUDES])

    @property
    def product_scale(self) -> float:
        """The factor c on the product."""
        return np.exp(self.shared_parameters[_LOG_PRODUCT_SCALE])

    @property
    def noise_variance(self) -> float:
        return float(np.exp(self.shared_parameters[LOG_NOISE]))

    @property
    def warp_strength(self) -> float:
        return self.shared_parameters[WARP_STRENGTH]

    def node_matrices_and_derivatives(self, column_kernels: Sequence[ColumnKernel]) -> list[Floats]:
        """Return each column's node matrix, stacked with its derivatives by the shape."""
        shapes = self.column_parameters[_SHAPE_PARAMETERS].T
        return [
            column_kernel.matrix_and_derivatives(shape_parameters)
            for column_kernel, shape_parameters in zip(column_kernels, shapes)
        ]

    def combine(self, column_covariances: Iterable[Floats]) -> tuple[Floats, Floats]:
        """Return the kernel K and the term ``prod_k (1 + a_k K_k) - 1`` in it, from the K_k.

        The K_k are arrays of any one shape. They are used one at a time, so a generator saves
        memory. The product is built up less 1, which keeps its digits if the amplitudes are small.
        """
        product_less_one: Any = 0.0
        additive: Any = 0.0
        for covariance, (a, b) in zip(column_covariances, self.amplitudes.T):
            additive = additive + b * covariance
            product_less_one = product_less_one + a * covariance * (1 + product_less_one)
        return 1 + self.product_scale * product_less_one + additive, product_less_one

    def prior(self, *, is_warped: bool, is_additive: bool) -> ParameterPrior:
        """Return the prior for a search that starts from this kernel.

        It is centred on the rough kernels or on the smooth ones, whichever this one is nearer to.
        With `is_additive`, it allows no interactions.
        """
        per_column = list(_COLUMN_PRIORS)
        departures = (
            self.column_parameters[_LOG_MATERN52_WEIGHT] - _COLUMN_MEANS[_LOG_MATERN52_WEIGHT]
        )
        is_smooth = departures.mean() < -_SMOOTH_LOG_WEIGHT_DROP / 2
        if is_smooth:
            per_column[_LOG_ROUGH_WEIGHTS] = [
                prior._replace(mean=prior.mean - _SMOOTH_LOG_WEIGHT_DROP)
                for prior in per_column[_LOG_ROUGH_WEIGHTS]
            ]
        scale_prior = _NO_PRODUCT_PRIOR if is_additive else _LOG_PRODUCT_SCALE_PRIOR
        n_columns = self.column_parameters.shape[1]
        return ParameterPrior.from_parts(per_column, [scale_prior], n_columns, is_warped=is_warped)

    def with_short_lengths(self, log_lengths: Floats) -> ProductKernel:
        """Return a start that takes over the short ones of `log_lengths`, which has one per column.

        A short length scale belongs to waves, which a descent from a long one would take for noise.
        """
        column_parameters = self.column_parameters.copy()
        is_short = log_lengths < _SHORT_LOG_LENGTH
        column_parameters[_LOG_LENGTH, is_short] = log_lengths[is_short]
        return ProductKernel(column_parameters, self.shared_parameters)

    def smoothed(self) -> ProductKernel:
        """Return a similar smooth kernel as a start, since no descent from a rough one finds it."""
        column_parameters = self.column_parameters.copy()
        # A Gaussian kernel bends as much as a Matérn kernel of twice its length scale.
        log_lengths = np.minimum(column_parameters[_LOG_LENGTH], _MAX_LOG_LENGTH_TO_SMOOTH)
        column_parameters[_LOG_LENGTH] = log_lengths - np.log(2)
        column_parameters[_LOG_ROUGH_WEIGHTS] = (
            _COLUMN_MEANS[_LOG_ROUGH_WEIGHTS] - _SMOOTH_LOG_WEIGHT_DROP
        )
        column_parameters[_LOG_AMPLITUDES] = np.maximum(
            column_parameters[_LOG_AMPLITUDES], LOG_FAINT
        )
        shared_parameters = self.shared_parameters.copy()
        shared_parameters[LOG_NOISE] = max(shared_parameters[LOG_NOISE], LOG_FAINT)
        return ProductKernel(column_parameters, shared_parameters)

    def loosened(self) -> ProductKernel:
        """Return a start for a related response, which may depend on other columns.

        Faint amplitudes are raised towards the largest, so that every column still has a gradient.
        The start also has more noise, and no warp.
        """
        column_parameters = self.column_parameters.copy()
        log_amplitudes = self.column_parameters[_LOG_AMPLITUDES]
        # No a stays below e**-6 times the largest a, and likewise for b.
        lowest = log_amplitudes.max(axis=1, keepdims=True) + LOG_FAINT / 2
        column_parameters[_LOG_AMPLITUDES] = np.maximum(log_amplitudes, lowest)
        shared_parameters = self.shared_parameters.copy()
        shared_parameters[LOG_NOISE] += 1
        shared_parameters[WARP_STRENGTH] = 0.0
        return ProductKernel(column_parameters, shared_parameters)

    def without_columns(self, is_dropped: Flags) -> ProductKernel:
        """Return the kernel in which the columns with `is_dropped` have no effect."""
        column_parameters = self.column_parameters.copy()
        column_parameters[_LOG_AMPLITUDES, is_dropped] = _LOG_NO_EFFECT
        return ProductKernel(column_parameters, self.shared_parameters)


class ProductKernelFamily:
    """The product kernels at fixed samples, as tuning takes them (a `KernelFamily`).

    `nodes` has an entry for each column of `points`, which has the shape (n_samples, d).
    """

    def __init__(self, nodes: Sequence[Nodes], points: Floats) -> None:
        #: For each column, the samples' interpolation weights, of shape (n_samples, n_nodes).
        self.features = [nodes[k].features(points[:, k]) for k in range(len(nodes))]
        self.column_kernels = [ColumnKernel(nodes[k], self.features[k]) for k in range(len(nodes))]

    def covariance(self, parameters: Floats) -> ProductCovariance:
        return ProductCovariance(self, ProductKernel.from_vector(parameters))


class ProductCovariance:
    """One product kernel between the samples, with its derivatives (a `SampleCovariance`)."""

    def __init__(self, family: ProductKernelFamily, kernel: ProductKernel) -> None:
        self._kernel = kernel
        self._features = family.features
        self._node_stacks = kernel.node_matrices_and_derivatives(family.column_kernels)
        self._column_covariances = [
            features @ stack[0] @ features.T
            for features, stack in zip(self._features, self._node_stacks)
        ]
        self.matrix, self._product_less_one = kernel.combine(self._column_covariances)

    def derivative_terms(self, inverse: Floats, dual: Floats) -> tuple[Floats, Floats]:
        """Return ``trace(inverse @ K_i)`` and ``K_i @ dual`` for the columns' parameters and log c.

        K_i is the derivative of the matrix by parameter i. The shapes are (7 d + 1,) and
        (7 d + 1, n_samples).
        """
        scale = self._kernel.product_scale
        scaled_product = scale * (1 + self._product_less_one)
        n_per_column, n_columns = self._kernel.column_parameters.shape
        traces = np.zeros((n_per_column, n_columns))
        dual_images = np.zeros((n_per_column, n_columns, len(dual)))
        for k in range(n_columns):
            traces[:, k], dual_images[:, k] = self._column_terms(k, scaled_product, inverse, dual)

        scale_trace = scale * np.vdot(inverse, self._product_less_one)
        scale_image = (scale * self._product_less_one) @ dual
        return np.append(traces, scale_trace), np.vstack([*dual_images, scale_image])

    def _column_terms(
        self, k: int, scaled_product: Floats, inverse: Floats, dual: Floats
    ) -> tuple[Floats, Floats]:
        """Return the traces (7,) and the images of `dual` (7, n_samples) for column k's parameters.

        Each of their derivatives has the form ``S * (F @ M @ F.T)``. F holds the column's features,
        M is its node matrix or a derivative of that, and S is how strongly K responds to K_k:
        through the product for log a, through the sum for log b, and through both for a shape
        parameter. So S and F are first contracted down to the nodes, where each M costs little.
        """
        features = self._features[k]
        node_stack = self._node_stacks[k]
        a, b = self._kernel.amplitudes[:, k]

        # Through the product, S is c a times the factors of all other columns. Through the sum, b.
        # Dividing the whole product by this column's factor saves multiplying the others anew. K_k
        # has negative entries, so that factor can be 0, and the tiny term then prevents 0 / 0.
        product_response = scaled_product / (1 / a + self._column_covariances[k] + 1e-300)

        # The trace is the inner product of M with F.T @ (inverse * S) @ F.
        trace_via_product = features.T @ ((inverse * product_response) @ features)
        trace_via_sum = (b * features.T) @ (inverse @ features)

        # The image is the row sums of (F @ M) * (S @ diag(dual) @ F).
        weighted_features = features * dual[:, None]
        image_via_product = product_response @ weighted_features
        image_via_sum = b * weighted_features.sum(axis=0)
        sections = features @ node_stack

        traces = np.zeros(len(_COLUMN_PRIORS))
        images = np.zeros((len(_COLUMN_PRIORS), len(dual)))
        traces[_LOG_PRODUCT_AMPLITUDE] = np.vdot(trace_via_product, node_stack[0])
        images[_LOG_PRODUCT_AMPLITUDE] = (sections[0] * image_via_product).sum(axis=1)
        traces[_LOG_SUM_AMPLITUDE] = np.vdot(trace_via_sum, node_stack[0])
        images[_LOG_SUM_AMPLITUDE] = (sections[0] * image_via_sum).sum(axis=1)

        # Shape parameters that do not apply to this column keep their zeros.
        n_shape_parameters = len(node_stack) - 1
        shape_rows = slice(_LOG_LENGTH, _LOG_LENGTH + n_shape_parameters)
        traces[shape_rows] = np.tensordot(node_stack[1:], trace_via_product + trace_via_sum)
        images[shape_rows] = np.einsum(
            "snp,np->sn", sections[1:], image_via_product + image_via_sum
        )
        return traces, images

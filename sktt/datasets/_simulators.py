"""Standard test functions for surrogates, and uniform samples of their domains."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch, check_array

from sktt._input.parameters import check_number, check_option
from sktt._utils.random import as_generator
from sktt._utils.typing import Floats, Seed

_DOMAINS = {
    "borehole": {
        "rw": (0.05, 0.15),
        "r": (100, 50_000),
        "Tu": (63_070, 115_600),
        "Hu": (990, 1110),
        "Tl": (63.1, 116),
        "Hl": (700, 820),
        "L": (1120, 1680),
        "Kw": (9855, 12_045),
    },
    "piston": {
        "M": (30, 60),
        "S": (0.005, 0.02),
        "V0": (0.002, 0.01),
        "k": (1000, 5000),
        "P0": (90_000, 110_000),
        "Ta": (290, 296),
        "T0": (340, 360),
    },
    "otl_circuit": {
        "Rb1": (50, 150),
        "Rb2": (25, 70),
        "Rf": (0.5, 3),
        "Rc1": (1.2, 2.5),
        "Rc2": (0.25, 1.2),
        "beta": (50, 300),
    },
    "ishigami": dict.fromkeys(("x1", "x2", "x3"), (-np.pi, np.pi)),
}


def _parameters(X: ArrayLike, name: str) -> Floats:
    table, names = check_array(X, dtype=np.float64), list(_DOMAINS[name])
    if table.shape[1] != len(names):
        raise ValueError(f"{name} takes the {len(names)} columns {names}, got {table.shape[1]}.")
    return table.T


def borehole(X: ArrayLike) -> Floats:
    """Return the flow of water through a borehole between two aquifers, in m³ per year.

    Parameters
    ----------
    X : array-like of shape (n_samples, 8)
        rw, r, Tu, Hu, Tl, Hl, L and Kw.

    Returns
    -------
    ndarray of shape (n_samples,)
    """
    rw, r, tu, hu, tl, hl, length, kw = _parameters(X, "borehole")
    return (
        2 * np.pi * tu * (hu - hl) / (np.log(r / rw) * (1 + tu / tl) + 2 * length * tu / rw**2 / kw)
    )


def piston(X: ArrayLike) -> Floats:
    """Return the time that a piston takes for one cycle, in seconds.

    Parameters
    ----------
    X : array-like of shape (n_samples, 7)
        M, S, V0, k, P0, Ta and T0.

    Returns
    -------
    ndarray of shape (n_samples,)
    """
    mass, area, v0, k, p0, ta, t0 = _parameters(X, "piston")
    force, gas = p0 * area + 19.62 * mass - k * v0 / area, p0 * v0 * ta / t0
    volume = area / (2 * k) * (np.sqrt(force**2 + 4 * k * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (k + area**2 * gas / volume**2))


def otl_circuit(X: ArrayLike) -> Floats:
    """Return the midpoint voltage of an output-transformerless push-pull circuit.

    Parameters
    ----------
    X : array-like of shape (n_samples, 6)
        Rb1, Rb2, Rf, Rc1, Rc2 and beta.

    Returns
    -------
    ndarray of shape (n_samples,)
    """
    rb1, rb2, rf, rc1, rc2, beta = _parameters(X, "otl_circuit")
    base, gain = 12 * rb2 / (rb1 + rb2), beta * (rc2 + 9)
    return ((base + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def ishigami(X: ArrayLike) -> Floats:
    """Return ``sin(x1) + 7 * sin(x2)**2 + 0.1 * x3**4 * sin(x1)``.

    Parameters
    ----------
    X : array-like of shape (n_samples, 3)
        x1, x2 and x3.

    Returns
    -------
    ndarray of shape (n_samples,)
    """
    x1, x2, x3 = _parameters(X, "ishigami")
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2


def sample_simulator(name: str, n_samples: int = 1000, random_state: Seed = None) -> Bunch:
    """Sample a test function uniformly over its usual domain.

    Parameters
    ----------
    name : {"borehole", "piston", "otl_circuit", "ishigami"}
        The function.
    n_samples : int, default=1000
        The number of samples.
    random_state : int, RandomState or Generator, default=None
        Seeds the draw.

    Returns
    -------
    Bunch
        With `data` of shape (n_samples, d), `target` of shape (n_samples,), `bounds` of shape
        (d, 2) and `feature_names`.
    """
    functions = {each.__name__: each for each in (borehole, piston, otl_circuit, ishigami)}
    check_option("name", name, list(functions))
    n_samples = check_number("n_samples", n_samples, 1, integer=True)
    bounds = np.array(list(_DOMAINS[name].values()), float)
    X = as_generator(random_state).uniform(bounds[:, 0], bounds[:, 1], (n_samples, len(bounds)))
    return Bunch(
        data=X, target=functions[name](X), bounds=bounds, feature_names=list(_DOMAINS[name])
    )

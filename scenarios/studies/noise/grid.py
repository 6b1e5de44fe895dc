"""The points of the noise experiment: each filter at each true Q and R."""

from typing import Any

import numpy as np

from common.settings.files import Values, resolve
from common.settings.rules import NOISE
from etvbf.filters.settings import FilterSettings

BEST, FIXED, ETVBF, WIDE_BANK, IMM = "known noise", "CLSET-KF", "ETVBF", "ETVBF, wider bank", "imm"
# These suit the default guesses, q = 4 and r = 150. They are scaled to the guesses of any other scenario.
TRUE_Q = (0.1, 0.4, 1.5, 6, 15, 40, 150, 400)
TRUE_R = (5, 15, 50, 150, 500, 1500, 5000)
# The wider bank has this many entries, and reaches by these factors below and above the scenario's own.
WIDER_ENTRIES, WIDER_BELOW, WIDER_ABOVE = 5, 10, 100


def size_of(covariance: Any) -> float:
    """The number that a covariance was given as, or else the mean of its diagonal."""
    return float(np.atleast_2d(covariance).diagonal().mean())


def noise_points(values: Values) -> list[Values]:
    """The keys of each point. The true Q and R are multiples of the identity."""
    scenario = resolve(values, NOISE)
    given, default = scenario.filter, FilterSettings()
    smallest, largest = min(map(size_of, given.q_bank)), max(map(size_of, given.q_bank))
    wider_bank = np.geomspace(smallest / WIDER_BELOW, largest * WIDER_ABOVE, WIDER_ENTRIES)
    with_wider_bank: Values = {"filter.name": "etvbf", "filter.q_bank": list(map(_rounded, wider_bank))}
    # The weights of the scenario's own bank may not fit a bank of another length.
    for key in ("bank_dof", "bank_prior"):
        if isinstance(value := getattr(given, key), list):
            with_wider_bank[f"filter.{key}"] = float(np.mean(value))
    filters: list[Values] = [
        {"filter.name": "known-noise"},
        {"filter.name": "clset-kf"},
        {"filter.name": "etvbf"},
        with_wider_bank,
        {"filter.name": "imm"},
    ]
    Q_scale = (size_of(given.q) or largest) / size_of(default.q)
    R_scale = size_of(given.r) / size_of(default.r)
    # The filter changes fastest, because consecutive points with the same vehicle share their random numbers.
    return [
        {"model.Q": _rounded(Q_scale * Q), "model.R": _rounded(R_scale * R)} | keys
        for R in TRUE_R
        for Q in TRUE_Q
        for keys in filters
    ]


def filter_of(point: Values) -> str:
    """The name under which a point's filter is shown."""
    names = {"known-noise": BEST, "clset-kf": FIXED, "etvbf": ETVBF, "imm": IMM}
    return WIDE_BANK if "filter.q_bank" in point else names[point["filter.name"]]


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")

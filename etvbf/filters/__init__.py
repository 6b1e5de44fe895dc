"""The filters, one file each, and the table that finds one by name."""

from etvbf.errors import InputError
from etvbf.filters.base import Design
from etvbf.plugins import load

FILTERS = {
    "etvbf": "etvbf.filters.etvbf:ETVBF",
    "vbf": "etvbf.filters.etvbf:VBF",
    "clset-kf": "etvbf.filters.kalman:CLSET_KF",
    "known-noise": "etvbf.filters.kalman:KNOWN_NOISE",
    "vbakf": "etvbf.filters.vbakf:VBAKF",
    "vbakf-ggm": "etvbf.filters.vbakf_ggm:VBAKF_GGM",
    "imm": "etvbf.filters.imm:IMM",
}
FILTERS_WITHOUT_TRIGGER = ("vbf", "vbakf", "vbakf-ggm")


def design_named(name: str) -> Design:
    """A built-in filter, or one of the user's own."""
    design = load("filter.name", name, FILTERS)
    if not isinstance(design, Design):
        raise InputError(f"filter.name: {name} is not a Design")
    return design

"""The ways of sending. Each is one file, named for its feedback mode, that holds both ends' halves."""

import importlib
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from common.schemes.base import Scheme

FeedbackMode = Literal["every-step", "on-change", "none"]


def scheme_named(mode: FeedbackMode) -> "Scheme":
    scheme: Scheme = importlib.import_module(f"{__name__}.{mode.replace('-', '_')}").SCHEME
    return scheme

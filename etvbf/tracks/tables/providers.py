"""A phone logs fixes from its receiver, from the network and from a blend of both. Woven together, they zigzag."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import lru_cache
from math import isnan, nan

from etvbf.tracks.reading import Fix, Reading, Skip
from etvbf.tracks.tables.columns import Column, vocabulary
from etvbf.tracks.tables.table import Table

_NAMES = vocabulary("provider source src")
_QUALIFIERS = vocabulary("location loc position pos fix type name")
_PROVIDERS = tuple(  # the best first
    map(vocabulary, ("gps gnss satellite", "fused flp", "network nlp net wifi wi wlan cell cellular gsm lbs passive"))
)
_NEARBY = 300.0  # seconds
_MOST_HELD = 100_000


def provider_column(table: Table) -> Column | None:
    wanted = table.reading.settings.provider
    named = (column for column in table.columns if column.words & _NAMES and column.words <= _NAMES | _QUALIFIERS)
    column = max(named, key=lambda column: "provider" in column.words, default=None)
    if wanted and wanted.lower() == "all":
        return None
    if wanted and not column:
        raise table.reading.error(f"no provider column to find {wanted} in; leave track.provider unset")
    return column


def of_best_provider(fixes: Iterable[tuple[str, Fix]], reading: Reading) -> Iterator[Fix]:
    """Leaves out a fix if a better provider has one within five minutes. A live feed cannot look ahead for it."""
    if wanted := reading.settings.provider:
        for provider, fix in fixes:
            if provider.strip().casefold() == wanted.casefold():
                yield fix
            else:
                reading.skip(Skip.OTHER_PROVIDER)
        return
    heard = [nan] * len(_PROVIDERS)  # when each last gave a fix
    held: deque[tuple[str, Fix]] = deque()
    left_out: set[int | None] = set()

    def is_outdone(provider: str, fix: Fix) -> bool:
        rank = _rank(provider)
        if not (rank and any(abs(fix[0] - time) <= _NEARBY for time in heard[:rank])):
            return False
        reading.skip(Skip.OTHER_PROVIDER)
        if rank not in left_out:
            left_out.add(rank)
            reading.note(
                f"Fixes from provider {provider.strip():.40} were left out where a better provider has fixes; "
                "track.provider=all reads them."
            )
        return True

    for provider, fix in fixes:
        while held and (abs(fix[0] - held[0][1][0]) > _NEARBY or len(held) > _MOST_HELD):
            if not is_outdone(*(oldest := held.popleft())):
                yield oldest[1]
        if isnan(fix[0] + fix[1] + fix[2]) or fix[1] == fix[2] == 0:
            yield fix  # to be counted for what it lacks
        elif not is_outdone(provider, fix):
            if (rank := _rank(provider)) is not None:
                heard[rank] = fix[0]
            if reading.live:
                yield fix
            else:
                held.append((provider, fix))
    yield from (fix for provider, fix in held if not is_outdone(provider, fix))


@lru_cache(maxsize=64)
def _rank(provider: str) -> int | None:
    words = vocabulary(provider)
    return next((rank for rank, names in enumerate(_PROVIDERS) if words & names), None)

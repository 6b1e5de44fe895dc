"""From pieces of text to lines, in bounded memory."""

from collections.abc import Iterable, Iterator

from etvbf.tracks.reading import Reading, Skip

LONGEST_LINE = 2**16
PADDING = "\0\x1a"  # what a logger's unused flash and DOS leave at the end of a file


def split_lines(pieces: Iterable[str], reading: Reading) -> Iterator[str]:
    """Each line with its line end, so that a reader can tell a last line that may have been cut."""
    rest = ""
    for piece in pieces:
        *lines, rest = (rest + piece).split("\n")
        for line in lines:
            if len(line) > LONGEST_LINE:
                reading.skip(Skip.LONG_LINE)
            else:
                yield line.strip(PADDING) + "\n"
        rest = rest[: LONGEST_LINE + 1]  # enough to know, when it ends, that it was too long
    if len(rest := rest.strip(PADDING)) > LONGEST_LINE:
        reading.skip(Skip.LONG_LINE)
    elif rest and Skip.CUT_FILE not in reading.skipped:
        yield rest

"""From bytes to lines, in bounded memory."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from etvbf.text import decode_chunks
from etvbf.tracks.source import Skip, Source

LARGEST_FILE = 2**30
LONGEST_LINE = 2**16
_CHUNK = 2**16
_PADDING = "\0\x1a"  # what a logger's unused flash and DOS leave at the end of a file

_NOT_TEXT = {
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "compressed; unpack it first",
    rb"PK\x03\x04": "a ZIP archive or a workbook; unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb"(?s).{8}\.FIT": "a FIT file; export it as GPX",
}


def file_text(path: Path, source: Source) -> Iterator[str]:
    """The text of a file, a piece at a time."""
    try:
        with path.open("rb") as file:
            _check_size(path.stat().st_size, source)
            head = file.read(_CHUNK)
            _check_kind(head, source)
            yield from decode_chunks(_limited(chain([head], _chunks(file)), source))
    except OSError as error:
        raise source.error(f"cannot read it ({error.strerror}); check the path") from None


def stream_text(file: BinaryIO) -> Iterator[str]:
    return decode_chunks(_chunks(file))


def split_lines(pieces: Iterable[str], source: Source) -> Iterator[str]:
    """Each line with its line end, so that a reader can tell a last line that may have been cut."""
    rest = ""
    for piece in pieces:
        *lines, rest = (rest + piece).split("\n")
        for line in lines:
            if len(line) > LONGEST_LINE:
                source.skip(Skip.LONG_LINE)
            else:
                yield line.strip(_PADDING) + "\n"
        rest = rest[: LONGEST_LINE + 1]  # enough to know, when it ends, that it was too long
    if len(rest := rest.strip(_PADDING)) > LONGEST_LINE:
        source.skip(Skip.LONG_LINE)
    elif rest:
        yield rest


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    read = getattr(file, "read1", file.read)  # a buffered `read` would wait for the whole chunk
    while chunk := read(_CHUNK):
        yield chunk


def _limited(chunks: Iterable[bytes], source: Source) -> Iterator[bytes]:
    """A named pipe has no size until it has been read."""
    size = 0
    for chunk in chunks:
        size += len(chunk)
        _check_size(size, source)
        yield chunk


def _check_size(size: int, source: Source) -> None:
    if size > LARGEST_FILE:
        raise source.error(f"larger than the limit of {LARGEST_FILE / 2**30:g} GiB; split it")


def _check_kind(head: bytes, source: Source) -> None:
    for signature, advice in _NOT_TEXT.items():
        if re.match(signature, head):
            raise source.error(f"this is {advice}")

"""The bytes of a track, out of gzip and KMZ, a chunk at a time."""

import io
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

from etvbf.errors import InputError
from etvbf.tracks.reading import Reading

LARGEST_FILE = 2**30
_CHUNK = 2**16
_HEAD = 12  # bytes: enough for any signature, and no more than a header and a row

_ZIP_ADVICE = "a ZIP archive or a workbook that cannot be read as KMZ; unpack it, or save the sheet as CSV"
_UNREADABLE = {
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "compressed, but not by gzip alone; unpack it",
    rb"PK\x03\x04": _ZIP_ADVICE,
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
}


class ChunkFile(io.RawIOBase):
    """Chunks as a file, for a library that wants one."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._rest = iter(chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size


def file_bytes(path: Path, reading: Reading) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            _check_size(path.stat().st_size, reading)
            yield from unpacked(file, reading)
    except OSError as error:
        raise reading.error(f"cannot read it ({error.strerror}); check the path") from None


def unpacked(file: IO[bytes], reading: Reading) -> Iterator[bytes]:
    head, chunks = with_head(_chunks(file, reading))
    if head.startswith(b"\x1f\x8b\x08"):
        head, chunks = with_head(_from_gzip(chunks, reading))
    if head.startswith(b"PK\x03\x04") and not reading.live:
        head, chunks = with_head(_from_kmz(chunks, reading))
    for signature, advice in _UNREADABLE.items():
        if re.match(signature, head):
            raise reading.error(f"this is {advice}")
    return chunks


def with_head(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first bytes, and all the chunks, those bytes included."""
    head = b""
    while len(head) < _HEAD and (chunk := next(chunks, b"")):
        head += chunk
    return head, chain([head], chunks)


def _chunks(file: io.BufferedIOBase | IO[bytes], reading: Reading) -> Iterator[bytes]:
    """A named pipe or a packed file has no size until it has been read."""
    read = getattr(file, "read1", file.read)  # a buffered `read` would wait for the whole chunk
    size = 0
    while chunk := read(_CHUNK):
        size += len(chunk)
        _check_size(size, reading)
        yield chunk


def _check_size(size: int, reading: Reading) -> None:
    if size > LARGEST_FILE and not reading.live:
        raise reading.error(f"larger than the limit of {LARGEST_FILE / 2**30:g} GiB; split it")


def _from_gzip(chunks: Iterator[bytes], reading: Reading) -> Iterator[bytes]:
    import gzip

    try:
        with gzip.GzipFile(fileobj=io.BufferedReader(ChunkFile(chunks))) as file:
            yield from _chunks(file, reading)
    except EOFError:
        reading.found_cut()
    except (gzip.BadGzipFile, zlib.error) as error:
        raise reading.error(f"damaged gzip data ({error}); copy or export it again") from None


def _from_kmz(chunks: Iterator[bytes], reading: Reading) -> Iterator[bytes]:
    import tempfile
    import zipfile

    with tempfile.SpooledTemporaryFile(2**24) as copy:  # a ZIP archive is read from its end
        for chunk in chunks:
            copy.write(chunk)
        try:
            with zipfile.ZipFile(copy) as archive:
                documents = [member for member in archive.infolist() if member.filename.lower().endswith(".kml")]
                # The other methods of compression cannot be unpacked a piece at a time.
                if documents and documents[0].compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    if len(documents) > 1:
                        reading.note(f"Of the archive's {len(documents):,} KML files, only the first was read.")
                    with archive.open(documents[0]) as file:
                        yield from _chunks(file, reading)
                    return
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
            raise reading.error("this ZIP archive or workbook is damaged or locked; export it again") from None
    raise reading.error(f"this is {_ZIP_ADVICE}")

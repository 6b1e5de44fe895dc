"""Bytes to text, however an editor, a spreadsheet or a receiver saved them."""

import codecs
import io
from collections.abc import Iterable, Iterator
from itertools import chain

from etvbf.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_MARK = "\ufeff"
_END_OF_FILE = "\x1a"  # Ctrl-Z, which DOS tools append
_FEWEST_BYTES_TO_TELL = 8
_BYTES_TO_INSPECT = 4096


def decode_text(data: bytes, name: str) -> str:
    """The text of a whole file, with no byte-order mark and with LF line ends."""
    text = "".join(decode_chunks([data])).rstrip("\0" + _END_OF_FILE)
    if "\0" in text:
        raise InputError(f"{name}: this is not a text file; save it as UTF-8 text")
    return text


def decode_chunks(chunks: Iterable[bytes]) -> Iterator[str]:
    """Decode as the bytes come. This never fails, since receivers mix binary frames with their text."""
    chunks = iter(chunks)
    head = b""
    while len(head) < _FEWEST_BYTES_TO_TELL and (chunk := next(chunks, b"")):
        head += chunk
    encoding = _encoding_of(head[:_BYTES_TO_INSPECT])
    decoder = codecs.getincrementaldecoder(encoding)("etvbf-legacy" if encoding == "utf-8" else "replace")
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    for chunk in chain([head], chunks):
        yield newlines.decode(chunk).replace(_MARK, "")  # files joined end to end have marks inside
    yield newlines.decode(b"", final=True)


def _encoding_of(head: bytes) -> str:
    for encoding in _WIDE_ENCODINGS:
        if head.startswith(_MARK.encode(encoding)):
            return encoding
    return next((encoding for encoding in _WIDE_ENCODINGS if _reads_as_text(head, encoding)), "utf-8")


def _reads_as_text(head: bytes, encoding: str) -> bool:
    """Only the right wide encoding yields ASCII: mostly that, or some lines of it among clean text."""
    text = head.decode(encoding, "replace")
    plain = sum(" " <= letter <= "~" or letter in "\t\r\n" for letter in text)
    is_clean = "\ufffd" not in text[:-1] and "".join(text.split()).isprintable()
    return 2 * plain > len(text) or (is_clean and "\n" in text and plain >= _FEWEST_BYTES_TO_TELL)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Digits and punctuation are the same in all legacy code pages, so the commonest stands for them."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("etvbf-legacy", _as_windows_1252)

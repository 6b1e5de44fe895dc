"""The one XML reader, with its limits. The formats built on XML take its elements one by one.

Expat streams the file. A document tree would take gigabytes for a million points, and give none of them
when one is bad or the logger lost power before the closing tags.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from xml.parsers import expat

from etvbf.tracks.journey import Journey
from etvbf.tracks.lines import PADDING
from etvbf.tracks.reading import Fix, Reading, listing

DEEPEST = 64
LONGEST_TOKEN = 2**22  # bytes; a parser scans an unfinished tag or string again with each piece
_LONGEST_TEXT = 256


class XmlFormat(ABC):
    """Elements are named in lower case and without a prefix. `path` holds those around the one at hand."""

    name: str
    containers: frozenset[str]  # the elements to call `open` and `close` for
    texts: frozenset[str]  # and those to call `text` for

    def __init__(self, path: list[str], root: dict[str, str], reading: Reading) -> None:
        self.root = root  # its attributes
        self.path, self.reading, self.journey = path, reading, Journey(reading)
        self.ready: list[Iterable[Fix]] = []

    @abstractmethod
    def open(self, element: str, attributes: dict[str, str]) -> None: ...

    @abstractmethod
    def text(self, element: str, text: str) -> None: ...

    @abstractmethod
    def close(self, element: str) -> None: ...

    def last_fixes(self) -> Iterable[Fix]:
        """Those that had to wait for the end of the file."""
        return ()


def read_xml(text: Iterable[str], formats: Mapping[str, type[XmlFormat]], reading: Reading) -> Iterator[Fix]:
    """`formats` are by their root element."""
    reading.epoch = 0.0
    parser = _Parser(formats, reading)
    for piece in text:
        parser.feed(piece)
        yield from parser.take()
    parser.finish()
    yield from parser.take()
    if parser.format:
        yield from parser.format.last_fixes()
        parser.format.journey.check()


class _Parser:
    def __init__(self, formats: Mapping[str, type[XmlFormat]], reading: Reading) -> None:
        self.format: XmlFormat | None = None
        self._formats, self._reading = formats, reading
        self._path: list[str] = []
        self._text = ""
        self._bytes_fed = 0
        self._expat = expat.ParserCreate("utf-8")  # already decoded, whatever the file declares
        self._expat.StartElementHandler = self._open_root
        self._expat.EntityDeclHandler = self._expat.AttlistDeclHandler = self._refuse_declaration

    def feed(self, piece: str) -> None:
        data = piece.rstrip(PADDING).encode()
        self._bytes_fed += len(data)
        try:
            self._expat.Parse(data)
        except expat.ExpatError as error:
            raise self._reading.error(f"broken XML ({error}); mend that line or export it again") from None
        if self._bytes_fed - self._expat.CurrentByteIndex > LONGEST_TOKEN:
            raise self._reading.error(f"an XML tag is over {LONGEST_TOKEN >> 20} MiB long; export it again")

    def finish(self) -> None:
        try:
            self._expat.Parse(b"", True)
        except expat.ExpatError:
            self._reading.found_cut()

    def take(self) -> Iterator[Fix]:
        if self.format:
            for fixes in self.format.ready:
                yield from fixes
            self.format.ready.clear()

    def _open_root(self, tag: str, root_attributes: dict[str, str]) -> None:
        if (root := _element(tag)) not in self._formats:
            raise self._reading.unknown_format(f"this XML is <{listing([tag])}>")
        path, parser = self._path, self._expat
        self.format = format = self._formats[root](path, root_attributes, self._reading)
        self._reading.format = format.name
        containers, texts = format.containers, format.texts
        path.append(root)

        def opened(tag: str, attributes: dict[str, str]) -> None:
            if len(path) > DEEPEST:
                raise self._reading.error(f"XML nested more than {DEEPEST} deep; export it again")
            if (element := _element(tag)) in texts:
                self._text = ""
                parser.CharacterDataHandler = self._add_text
            elif element in containers:
                format.open(element, attributes)
            path.append(element)

        def closed(_: str) -> None:
            if (element := path.pop()) in texts:
                parser.CharacterDataHandler = None
                format.text(element, self._text.strip())
            elif element in containers:
                format.close(element)

        parser.StartElementHandler, parser.EndElementHandler = opened, closed

    def _add_text(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:_LONGEST_TEXT]

    def _refuse_declaration(self, *_: object) -> None:
        raise self._reading.error("it declares XML entities or attributes; remove its DOCTYPE")


@lru_cache(maxsize=64)
def _element(tag: str) -> str:
    return tag.rpartition(":")[2].lower()

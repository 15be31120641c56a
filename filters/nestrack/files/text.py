"""Turn a byte stream into text, a piece at a time, in the encoding that it marks.

Unmarked text is taken as UTF-8, and a byte that doesn't fit is kept as a lone surrogate. Digits
and separators are the same in all the usual code pages, so such bytes matter only in a name.
"""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from nestrack.files.base import Remarks, quote

LONGEST_LINE = 4 << 20
UNDECODED = re.compile("[\udc80-\udcff]")

_CHUNK = 1 << 16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b\x08": "compressed with gzip",
    b"%PDF": "a PDF",
    b"\x89HDF": "HDF5",
    b"\x93NUMPY": "a NumPy array",
}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""")


def read_start(stream: IO[bytes]) -> bytes:
    """Return enough bytes to tell a file's kind and encoding."""
    read, data = getattr(stream, "read1", stream.read), b""
    while len(data) < 128 and b"\n" not in data[3:] and (more := read(_CHUNK)):
        data += more
    return data


class Text:
    """The text of a stream, with every line end as \\n. It never waits for more than it needs."""

    def __init__(
        self, stream: IO[bytes], encoding: str | None, remarks: Remarks, start: bytes = b""
    ) -> None:
        """`start` is what `read_start` has taken from the stream, if anything."""
        self._remarks = remarks
        self._chunks = self._decode(stream, start, encoding)
        self.head = ""

    def extend_head(self) -> bool:
        """Add to `head`, the text that was looked at but not yet taken. False at the end."""
        chunk = next(self._chunks, "")
        self.head += chunk
        return bool(chunk)

    def chunks(self) -> Iterator[str]:
        """Yield the rest of the text in pieces, none of them empty."""
        head, self.head = self.head, ""
        if head:
            yield head
        yield from self._chunks

    def lines(self) -> Iterator[str]:
        """Yield the rest of the lines, each with its line end if it has one."""
        rest, count = "", 0
        for chunk in self.chunks():
            *whole, rest = (rest + chunk).split("\n")
            for line in whole:
                yield line + "\n"
            count += len(whole)
            if len(rest) > LONGEST_LINE:
                raise self._remarks.error("the line is over 4 MB; is this a text file?", count + 1)
        if rest:
            yield rest

    def _decode(self, stream: IO[bytes], data: bytes, encoding: str | None) -> Iterator[str]:
        read = getattr(stream, "read1", stream.read)
        data = data or read_start(stream)
        for magic, kind in _NOT_TEXT.items():
            if data.startswith(magic):
                raise self._remarks.error(f"the file is {kind}; save it as CSV or plain text")
        encoding = _marked(data) or encoding or _declared(data) or "utf-8"
        try:
            "a".encode(encoding)  # Refuses codecs that aren't for text, such as zlib.
            decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
        except (LookupError, ValueError):
            raise self._remarks.error(f"{quote(encoding)} is not a known encoding") from None
        newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
        while True:
            try:
                # Files that were joined together have byte-order marks in the middle.
                text = newlines.decode(data, final=not data).replace("\ufeff", "")
            except UnicodeError:
                raise self._remarks.error(f"the file is not valid {encoding}") from None
            if text:
                yield text
            if not data:
                return
            data = read(_CHUNK)


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"(?:[\t-~]\0){4}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[\t-~]){4}", data) else None


def _declared(data: bytes) -> str | None:
    match = _DECLARED.match(data)
    # A declaration that could be read as ASCII is wrong to say UTF-16, as .NET's often do.
    if not match or match[1].lower().startswith((b"utf-16", b"utf-32")):
        return None
    return match[1].decode()


def legacy_readings(text: str) -> Iterator[str]:
    """Yield what text with undecoded bytes says in each of the common Windows code pages."""
    if UNDECODED.search(text):
        for page in ("cp1252", "cp1250", "cp1251", "cp1253", "gbk", "cp932", "cp949"):
            with suppress(UnicodeError):
                yield text.encode(errors="surrogateescape").decode(page)

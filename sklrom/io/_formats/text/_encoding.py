"""Text in any usual encoding, as UTF-8 with plain line ends, spaces and signs."""

import codecs
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

from sklrom.io._errors import reading, unreadable

# The mark of little-endian UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1250", "cp1253", "cp1254"),
    *("mac_roman", "cp850", "cp437"),
)
_PLAIN = {
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{NO-BREAK SPACE}": " ",
    "\N{NARROW NO-BREAK SPACE}": " ",
    "\N{THIN SPACE}": " ",
    "\N{IDEOGRAPHIC SPACE}": " ",
    "\N{MINUS SIGN}": "-",
    # The full-width forms that East Asian keyboards type.
    **{chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.+-()[]"},
}
_SPECIAL = re.compile("|".join(_PLAIN).encode())


def folded(name: str) -> str:
    """`name` without regard to letter case, spacing or the way its accents are stored."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by its mark or by the zero byte beside each digit."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes, expected: Collection[str]) -> tuple[str, bool]:
    """The code page that spells most of the `expected` names, and whether none spells any."""
    names = [folded(name) for name in expected if not name.isascii()]
    found = {}
    for encoding in _CODE_PAGES:
        try:
            head = folded(data.decode(encoding)[:100_000])
        except UnicodeDecodeError:
            continue
        found[encoding] = sum(name in head for name in names)
        if found[encoding] == len(names):
            break
    best = max(found, key=found.__getitem__)
    return best, found[best] == 0


def start_of(path: Path) -> bytes:
    """Enough of a file to recognise its format. Plain letters come out right in any encoding."""
    with path.open("rb") as stream:
        return (
            stream.read(4096)
            .replace(b"\0", b"")
            .replace(b"\r", b"\n")
            .lstrip(b"\xef\xbb\xbf\xfe\xff")
        )


def read_utf8(path: Path, expected: Collection[str] = ()) -> tuple[bytes, str | None]:
    """Give the text of `path`, and its code page if that is a guess.

    A file does not say which code page it is in. Numbers are the same in all of them, and the
    names that the caller expects decide the rest.
    """
    guess = None
    with reading(path, "text"):
        data = path.read_bytes()
        if encoding := _wide_encoding(data):
            data = data.decode(encoding).encode()
    if b"\0" in data:
        raise unreadable(path, "a text table", "it holds binary data")
    if not data.isascii():
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            data.decode()
        except UnicodeDecodeError:
            encoding, guessed = _code_page(data, expected)
            data, guess = data.decode(encoding).encode(), encoding if guessed else None
        data = _SPECIAL.sub(lambda match: _PLAIN[match[0].decode()].encode(), data)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a"), guess

"""A file's bytes as text, whichever way they were encoded."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from peerflow.formats.files import first_bytes, read_bytes
from peerflow.model.errors import ModelError, warn

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp936", "cp949", "cp950"]
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]|\x1a$")
_SPACES = re.compile("[\xa0\u2002-\u200a\u202f]")


def read_text(path: Path, largest: int) -> str:
    return plain(decoded(path, read_bytes(path, largest)))


def read_xml(path: Path, largest: int) -> str:
    """Return XML that declares itself as UTF-8, and can pull in nothing from outside."""
    data = read_bytes(path, largest)
    if declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']((?i:iso|windows|cp)[-\w]*)""", data):
        with suppress(LookupError, ValueError):
            data = data.decode(declared[1].decode()).encode()
    if re.search(r"<!(DOCTYPE|ENTITY)", text := decoded(path, data)):
        raise ModelError(f"{path}: a DOCTYPE or an ENTITY could pull in other files, and is not read. Remove it.")
    return '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"^[\s\ufeff]*<\?xml[^>]*>", "", text)


def fit_for_xml(text: str) -> str:
    """Put a space for each character that XML cannot hold."""
    return re.sub("[\0-\b\v\f\x0e-\x1f\ufffe\uffff]", " ", text)


def first_characters(path: Path) -> str:
    """Return the ASCII near the start of a file, in any encoding; or "" if it cannot be read."""
    data = first_bytes(path, 4_000).replace(b"\0", b"").replace(b"\xa0", b" ")  # This ends a no-break space.
    return data.decode("ascii", errors="ignore").replace("\r", "\n")


def decoded(path: Path, data: bytes) -> str:
    """Return the text, in which any line ending has become a newline."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "") or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding or not (text := _by_code_page(path, data)):
            raise ModelError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
    if "\0" in text:
        raise ModelError(f"{path}: this is not text. Save the file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain(text: str) -> str:
    """Return text in which what looks the same is the same: accents, and unbreakable or invisible spaces."""
    return text if text.isascii() else unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", text)))


def _unmarked_utf16(data: bytes) -> str:
    start = data[:400]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) <= len(start) // 4:
        return ""
    return "utf-16-be" if even > odd else "utf-16-le"


def _by_code_page(path: Path, data: bytes) -> str:
    """Return the text in a Windows code page, or "". A file does not say which, so a guess is reported."""
    loose = data.decode(errors="replace")
    if b"\0" in data or len(re.findall(r"[^\0-\x7f\ufffd]", loose)) >= loose.count("\ufffd"):
        return ""  # It is not text, or it is damaged UTF-8.
    page = "cp1252"
    text = data.decode("cp1252", errors="replace")
    if re.search(r"\ufffd|[^\0-\x7f\xa0]{4}", text):  # No Western language has such words.
        from charset_normalizer import from_bytes

        if (best := from_bytes(data, cp_isolation=_CODE_PAGES).best()) is None:
            return ""
        page = best.encoding
        text = str(best)
    if letter := re.search(r"[^\0-\x7f\W]", text):
        line = text.count("\n", 0, letter.start()) + 1
        around = text[max(letter.start() - 20, 0) : letter.end() + 20]
        word = next(word for word in re.findall(r"\w+", around) if not word.isascii())
        warn(
            f'{path} is not UTF-8, so it is read in the Windows code page {page}, where line {line} has "{word}". If '
            "that is wrong, save the file as UTF-8."
        )
    return text

"""Text as people's computers save it: UTF-8, UTF-16 or cp1252, with or without a mark."""

import codecs
import json
import re

# Bytes from 0xC0 up. Those below are signs, such as degrees and micro, which code pages share.
_GUESSED_LETTER = re.compile("[\udcc0-\udcff]")


def encoding_of(head: bytes) -> str:
    """Name the codec for text that begins with `head`. Use it with errors=FALLBACK."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    sample = head[:400]
    for name, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if sample[high::2].count(0) > 0.4 * len(sample) and not sample[low::2].count(0):
            return name
    return "utf-8-sig"


def decode(data: bytes) -> str:
    """Decode a whole file."""
    return data.decode(encoding_of(data), FALLBACK)


def code_page_warning(name: object, data: bytes) -> str | None:
    """Say where letters had to be guessed: nothing in a file tells one code page from another."""
    if encoding_of(data) != "utf-8-sig" or data.isascii():
        return None
    for number, line in enumerate(data.splitlines(), 1):
        if _GUESSED_LETTER.search(line.decode(errors="surrogateescape")):
            return (
                f"{name}, line {number}: not UTF-8, so it was read as cp1252 (Western European): "
                f"{decode(line).strip()[:60]!r}. If that is wrong, save the file as UTF-8."
            )
    return None


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


FALLBACK = "truephase-cp1252"
"""An error handler that reads bytes that are not UTF-8 as cp1252."""
codecs.register_error(FALLBACK, _as_cp1252)


def toml_string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)

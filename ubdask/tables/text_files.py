"""Open a user's file and decode it as people save it."""

import codecs
import os
import re

from ubdask.errors import InputError

MAX_FILE_BYTES = 256 * 2**20

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def read_text(path: str | os.PathLike[str]) -> str:
    """The file's text, without a byte-order mark and with every line ending in `\\n`."""
    return decode_text(read_bytes(path), os.fspath(path))


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    source = os.fspath(path)
    if os.path.isdir(source):
        raise InputError(f"{source} is a folder; give the path of a file")
    try:
        with open(source, "rb") as file:
            # A pipe has no size to check first, so the read is bounded too.
            if os.fstat(file.fileno()).st_size <= MAX_FILE_BYTES:
                content = file.read(MAX_FILE_BYTES + 1)
                if len(content) <= MAX_FILE_BYTES:
                    return content
    except FileNotFoundError:
        looked_in = os.path.dirname(os.path.abspath(source))
        raise InputError(f"{source}: no such file (looked in {looked_in})") from None
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{source!r} is not a valid path: {error}") from None
    raise InputError(f"{source} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")


def decode_text(content: bytes, source: str) -> str:
    encoding = _wide_encoding(content)
    text = _decode_wide(content, encoding, source) if encoding else _decode_narrow(content)
    # Ctrl-Z ends DOS files; CR CR LF is what a program writes when Windows translates its CR LF.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\n" not in text:
        text = re.sub("[\x85\u2028\u2029]", "\n", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{source}, line {line}: zero bytes, so the file is damaged or is not text; save it again as UTF-8 text"
        )
    return text


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _WIDE_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, the zero bytes that pad ASCII characters give the width and the byte order.
    sample = content[:65536]
    zeros = [sample[offset::4].count(0) / max(len(sample[offset::4]), 1) for offset in range(4)]
    if zeros[3] == 1 and zeros[2] > 0.5 > zeros[0]:
        return "utf-32-le"
    if zeros[0] == 1 and zeros[1] > 0.5 > zeros[3]:
        return "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if max(even, odd) > max(0.2, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_wide(content: bytes, encoding: str, source: str) -> str:
    problem = InputError(
        f"{source} starts as {encoding[:6].upper()} text but is cut short, damaged or continued in "
        "another encoding; save it again as UTF-8 text"
    )
    # Rows appended in ASCII would decode without error, as one line of CJK characters.
    if re.search(rb"[\t -~]{2}\r?\n\Z", content[-4:]):
        raise problem
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        raise problem from None


def _decode_narrow(content: bytes) -> str:
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and separators, so a wrong guess garbles only words.
        return content.decode("cp1252", errors="replace")

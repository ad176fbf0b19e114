"""Open a user's file and decode it as people save it."""

import codecs
import math
import os
import re
import string

import charset_normalizer

from ubdask.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
# Latin-1 takes any bytes, and stands for Windows-1252, which lacks five.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "latin_1"]
CODE_PAGE = "cp1252"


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


def encoding_of(content: bytes) -> str:
    """Python's name for one of Unicode's encodings, or else `CODE_PAGE`."""
    readings = charset_normalizer.from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, language_threshold=math.inf, preemptive_behaviour=False
    )
    # The library's own ranking is for prose, and garbles the °C over a short column of numbers.
    possible = sorted((name for each in readings for name in each.could_be_from_charset), key=_ENCODINGS.index)
    return max(possible, key=lambda name: _plainness(content.decode(name))).replace("latin_1", CODE_PAGE)


def _plainness(text: str) -> float:
    """The share of printable ASCII, less that of control characters."""
    in_ascii = text.encode("ascii", "ignore")
    return (len(in_ascii) - 2 * len(in_ascii.translate(None, string.printable.encode()))) / (len(text) or 1)


def is_wide(encoding: str) -> bool:
    return encoding not in ("utf_8", CODE_PAGE)


def decode_text(content: bytes, source: str) -> str:
    content = content.removeprefix(codecs.BOM_UTF8)
    encoding = encoding_of(content)
    # Rows appended in ASCII decode without error, as one line of CJK characters, and would pass for a footnote.
    if is_wide(encoding) and re.search(rb"[\t -~]{2}\r?\n\Z", content[-4:]):
        raise InputError(f"{source} starts as Unicode but goes on in another encoding; save it again as UTF-8 text")
    # Code pages agree on digits and separators, so a wrong one garbles only words.
    text = content.decode(encoding, errors="replace")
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

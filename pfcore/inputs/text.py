"""Find the files that users name, and read text in any ordinary encoding and with any line end."""

import codecs
import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path, PurePath
from unicodedata import normalize

from pfcore.errors import PfcoreError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document of the old kind, or one with a password",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF document",
    b"{\\rtf": "rich text",
}
_CODE_PAGES = (
    *(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950, 850)),
    "mac-roman",
)
# A Path keeps only one of the two slashes. One letter is a Windows drive, and "::" chains URLs in fsspec.
_URL = re.compile(r"\s*(?:\w+::)*([A-Za-z][A-Za-z0-9+.-]+):/")


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """The bytes of a file, at most `limit` of them."""
    try:
        with path.open("rb") as file:
            return file.read(limit)
    except FileNotFoundError:
        _refuse_url(str(path))
        raise PfcoreError(f"no such file{_nearest_file(path)}") from None
    except IsADirectoryError:
        raise PfcoreError("is a folder; name the file in it") from None
    except OSError as error:
        raise PfcoreError(f"cannot be read: {error.strerror}") from None


def locate(name: str, folder: Path) -> Path:
    """The file that a study in `folder` calls `name`, which may have been typed on Windows."""
    slashed = name.replace("\\", "/")
    # macOS and Linux spell an accent in a file's name differently.
    for spelling in (name, normalize("NFD", slashed), normalize("NFC", slashed)):
        try:
            path = folder / Path(spelling).expanduser()
            if path.exists():
                return path
        except (OSError, RuntimeError) as error:
            _refuse_url(name)  # a signed URL is too long for a file's name
            raise PfcoreError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    _refuse_url(name)
    raise PfcoreError(f"no such file in {folder}{_nearest_file(path)}")


def _refuse_url(name: str) -> None:
    if url := _URL.match(name):
        advice = "give its path" if url[1].lower() == "file" else "download it, and give the path of the copy"
        raise PfcoreError(f"is a URL ({url[1]}://), and pfcore reads only local files; {advice}")


def _nearest_file(path: Path) -> str:
    try:
        names = {other.name.lower(): other.name for other in path.parent.iterdir()}
    except (OSError, ValueError):
        return ""
    nearest = get_close_matches(path.name.lower(), names, n=1, cutoff=0.8)
    return f'; did you mean "{names[nearest[0]]}"?' if nearest else ""


def decode(data: bytes, encoding: str | None = None, expected: Iterable[str] = ()) -> tuple[str, bool]:
    """The text, with every line end as a newline, and whether its code page had to be guessed.

    Of the code pages, the first is taken in which all the `expected` words appear.
    """
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise PfcoreError(f"is {kind}, not plain text; save it as text (a table as CSV)")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise PfcoreError(f"line {line}: is not valid {encoding}; save the file again as UTF-8") from None
        text, guessed = data.decode(_code_page(data, list(expected)), "replace"), True
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise PfcoreError(
            f"line {line}: holds a zero byte, so it is damaged or no text; save it again as UTF-8"
        )
    if "\r" in text:
        # Python's csv module, used without newline="" on Windows, ends lines in \r\r\n.
        text = text.replace("\r\r\n", "\n") if text.count("\r\r\n") == text.count("\n") else text
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a"), guessed


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(data: bytes, expected: list[str]) -> str:
    for page in _CODE_PAGES:
        head = data[:100_000].decode(page, "replace").casefold()
        if all(word.casefold() in head for word in expected if not word.isascii()):
            return page
    return _CODE_PAGES[0]


def looks_western(text: str) -> bool:
    """Whether Windows-1252 was a fair guess: other code pages come out as runs of accents, or as signs."""
    return not re.search(r"[^\x00-\x7f]{3}|[^\x00-\x7f\xc0-\xff\xa0°±²µ€–—\u2018\u2019“”…œ]", text)


def without_root(name: str) -> str:
    """A file's name as results record it: an absolute path would tie them to one machine."""
    return PurePath(name).name if PurePath(name).is_absolute() else name

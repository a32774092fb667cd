"""Text that is not Unicode. Western European text is read, and any other is refused by name, never garbled."""

import codecs
import itertools
import re
import sys
from pathlib import Path

from thalweg.errors import InputError

# ruff: noqa: RUF001
_COMMENT = re.compile(r"(?:^|(?<=\s))#.*", re.MULTILINE)
_WORD = re.compile(r"[A-Za-z\udc80-\udcff]*[\udc80-\udcff][A-Za-z\udc80-\udcff]*")
_LETTERS = "a-zà-öø-ÿßœšž"
# What Windows-1252 makes of other alphabets: rows of accented letters, and signs where a letter belongs.
_GARBLED = re.compile(
    rf"\ufffd|[À-ÖØ-öø-ÿ]{{4}}|^[À-ÖØ-öø-ÿ]{{2,}}$(?<!çà)|[ƒ„†‡ˆ‰‹›˜¤¦¨¬¯¸¹¼½¾¥¶](?=[^\W\d])"
    rf"|(?<=[^\W\d])[ƒ‡ˆ‰˜¤¦¨¬¯¸¹¼½¾¿¡]|(?<=[{_LETTERS}])[³±](?=[{_LETTERS}])|[^\x00-\x7f]{{5}}|\xa0[ª¢£¤¥§¨©«¬®¯]|[¡®]{{2}}",
)
MOST_WORDS_CHECKED = 10_000


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("thalweg-cp1252", _as_windows)


def from_utf8_or_windows(raw: bytes, path: Path) -> str:
    """A file may mix the two. Short words cannot always be told apart, so one that was read that way is shown."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        escaped = raw.decode(errors="surrogateescape")
    has_comments = path.suffix.lower() in (".yaml", ".yml")
    found = itertools.islice(_WORD.finditer(_COMMENT.sub("", escaped) if has_comments else escaped), MOST_WORDS_CHECKED)
    words = [word[0].encode(errors="surrogateescape").decode("cp1252", errors="replace") for word in found]
    if any(map(_GARBLED.search, words)):
        raise InputError(f"{path} is neither UTF-8 nor Windows-1252{_guess(raw)}. Save it as UTF-8.")
    if words:
        print(f"thalweg: {path} is not UTF-8, and is read as Windows-1252, as in '{words[0]:.40}'.", file=sys.stderr)
    return raw.decode(errors="thalweg-cp1252")


def _guess(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(raw[: 2**16]).best()
    return f", and may be {best.encoding}" if best and not best.encoding.startswith(("cp1252", "utf")) else ""

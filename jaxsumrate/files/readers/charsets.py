"""From bytes to text, with a caution where the encoding is a guess.

A table has only a few letters outside ASCII, too few for detectors that are trained on prose.
Each code page is scored instead by how surprising its reading is as a list of names. The costs
are rough negative log-probabilities, in nats a character.
"""

import codecs
import itertools
import re
import unicodedata
from typing import NamedTuple

_ADVICE = "if the labels look wrong, save the file as UTF-8"
_CODE_PAGES = {
    "cp1252": "Windows-1252 (Western)",
    "cp1251": "Windows-1251 (Cyrillic)",
    "gb18030": "GBK (Chinese)",
    "cp932": "Shift-JIS (Japanese)",
}
_SCAN_BYTES = 4096  # looked at in one step, so that runs of plain numbers are passed quickly
_SAMPLE_BYTES = 8192  # of words outside ASCII: plenty to tell the code pages apart

_FREQUENT_LETTER, _LETTER, _SIGN = 3.0, 4.5, 6.0  # one of about 20, 90 and 400
_FREQUENT_IDEOGRAPH, _RARE, _IMPOSSIBLE = 8.0, 13.0, 30.0  # the first is one of about 3000
_ODD_NEIGHBOUR = 3.0  # added for a change of script or a capital within a word
_FREQUENT_LETTERS = "оеаинтсрвлкмдпуб" + "äöüéèåß"
_USUAL_SIGNS = "\N{NO-BREAK SPACE}°µ²³±×§€£№–—‘’“”„«»…"
# The two-byte codes of punctuation, kana and everyday ideographs, which each standard lists first.
_EVERYDAY_CODES = {
    "gb18030": re.compile(rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]"),
    "cp932": re.compile(rb"[\x81-\x83\x87-\x98].", re.DOTALL),
}
# As in München: these letters have the same byte in all the Latin code pages of Windows, and no
# other script would put a lone character of its own in the middle of a Latin word.
_PLAINLY_WESTERN = re.compile(rb"[!-~]*[A-Za-z](?:[\xdf\xe4\xe9\xf6\xfc]{1,2}[a-z]+)+[!-~]*")


class Decoded(NamedTuple):
    """Text, and a caution if its characters outside ASCII may not be those that were meant."""

    text: str
    caution: str | None = None


def decode(data: bytes, is_whole: bool = True) -> Decoded:
    """The text, by its byte-order mark, its pattern of zero bytes, UTF-8, or else a code page.

    Args:
        data: a file's contents.
        is_whole: if not, they are only its start, and may end within a character.
    """

    def strictly(encoding: str) -> str:
        return codecs.getincrementaldecoder(encoding)().decode(data, final=is_whole)

    if encoding := _wide_encoding(data):
        try:
            decoded = Decoded(strictly(encoding))
        except UnicodeDecodeError:
            raise ValueError(f"it starts as {encoding} text, but is truncated or damaged") from None
        _require_text(decoded.text)
        return decoded
    _require_text(data)
    if data.isascii():
        return Decoded(data.decode("ascii"))
    is_marked = data.startswith(codecs.BOM_UTF8)
    words = _words_outside_ascii(data)
    # "|" may be a delimiter as well as the second byte of a character.
    parts = [part for word in words for part in word.split(b"|") if not part.isascii()]
    try:
        text = strictly("utf-8-sig" if is_marked else "utf-8")
    except UnicodeDecodeError:
        if is_marked or _is_mostly_utf8(parts):
            text = data.decode("utf-8-sig", errors="replace")
            return Decoded(text, f"it was read as UTF-8, though some bytes are not: {_ADVICE}")
    else:
        if is_marked or not _is_utf8_by_chance(parts):
            return Decoded(text)
        guess = f"it was read as UTF-8, but could be {_CODE_PAGES[_likeliest_code_page(words)]}"
        return Decoded(text, f"{guess}: {_ADVICE}")

    if all(map(_PLAINLY_WESTERN.fullmatch, parts)):
        return Decoded(data.decode("cp1252", errors="replace"))
    encoding = _likeliest_code_page(words)
    caution = f"it is not UTF-8, and was read as {_CODE_PAGES[encoding]} by a guess: {_ADVICE}"
    return Decoded(data.decode(encoding, errors="replace"), caution)


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None


def _require_text(content: str | bytes) -> None:
    # One search for each control character is many times faster than a regular expression.
    for code in range(ord("\t")):
        if chr(code) in content if isinstance(content, str) else code in content:
            raise ValueError("it is neither text nor a .npy, .npz, .mat or .xlsx file")


def _words_outside_ascii(data: bytes) -> list[bytes]:
    """A sample of them. Bytes below "@" end a word, as none is the second byte of a character."""
    words: dict[bytes, None] = {}
    start = size = 0
    while start < len(data) and size < _SAMPLE_BYTES:
        piece = data[start : start + _SCAN_BYTES]
        if not piece.isascii():
            if start + _SCAN_BYTES < len(data):  # leave a word that is cut for the next piece
                piece = piece.rstrip(bytes(range(ord("@"), 256))) or piece
            found = [word for word in re.findall(rb"[@-\xff]+", piece) if not word.isascii()]
            words |= dict.fromkeys(found)
            size += sum(map(len, found))
        start += len(piece)
    return list(words)


def _likeliest_code_page(words: list[bytes]) -> str:
    return min(_CODE_PAGES, key=lambda encoding: sum(_cost(word, encoding) for word in words))


def _cost(word: bytes, encoding: str) -> float:
    text = word.decode(encoding, errors="replace")
    cost = sum(_character_cost(character, encoding) for character in text)
    for before, after in itertools.pairwise(text):
        if not (before.isalpha() and after.isalpha()) or (before + after).isascii():
            continue
        if encoding == "cp1252":  # accents are seldom side by side
            cost += _ODD_NEIGHBOUR * (not before.isascii() and not after.isascii())
        else:
            cost += _ODD_NEIGHBOUR * (before.isascii() != after.isascii())
        cost += _ODD_NEIGHBOUR * (before.islower() and after.isupper())
    return cost


def _character_cost(character: str, encoding: str) -> float:
    if character.isascii():
        return _FREQUENT_LETTER if character.isalpha() else _LETTER
    if unicodedata.category(character) in ("Cc", "Cn", "Co") or character == "\ufffd":
        return _IMPOSSIBLE
    code = character.encode(encoding)
    if len(code) > 1:
        return _FREQUENT_IDEOGRAPH if _EVERYDAY_CODES[encoding].fullmatch(code) else _RARE
    if encoding == "cp932" or character in _USUAL_SIGNS:  # the former are half-width katakana
        return _SIGN
    if character.lower() in _FREQUENT_LETTERS:
        return _FREQUENT_LETTER
    if code >= b"\xc0":  # where both code pages keep their alphabets
        return _LETTER
    return _SIGN if character.isalpha() else _RARE


def _is_utf8_by_chance(words: list[bytes]) -> bool:
    """Whether valid UTF-8 may be a legacy code page, as with one everyday GBK character in five."""
    try:
        b" ".join(words).decode("gb2312")  # also holds for the like pairs of the other code pages
    except UnicodeDecodeError:
        return False
    texts = [word.decode("utf-8", errors="replace") for word in words]
    lone_letters = {_script(text) for text in texts if len(text) == 1 and text.isalpha()}
    return len(lone_letters) > 1 or not all(map(_is_natural, texts))


def _is_mostly_utf8(words: list[bytes]) -> bool:
    texts = [word.decode("utf-8", errors="replace") for word in words]
    return 2 * sum("\ufffd" not in text and _is_natural(text) for text in texts) > len(texts)


def _is_natural(word: str) -> bool:
    """Whether a word keeps to the everyday letters of one script."""
    if word.isascii() or min(character for character in word if not character.isascii()) > "\u07ff":
        return True  # three bytes or more seldom fit UTF-8's pattern by chance
    letters = re.sub(f"[{_USUAL_SIGNS}]|[^A-Za-z\x80-\U0010ffff]", "", word)
    latin = r"(?=.*[A-Za-z])[A-Za-zÀ-žơưȘ-țə\u0300-\u030c\u1e00-\u1eff]+"
    greek, cyrillic = r"[A-Za-z]*[Ά-ΡΣ-ώ]+[A-Za-z]*", r"[Ѐ-џҐґ]+"
    others = r"[Ա-և]{3,}|[א-ת]{2,}|[ء-ي]{2,}"  # Armenian, Hebrew and Arabic
    return bool(re.fullmatch(f"|{latin}|{greek}|{cyrillic}|{others}", letters))


def _script(letter: str) -> str:
    return unicodedata.name(letter, "").partition(" ")[0]

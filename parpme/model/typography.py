"""Typographic signs in formulas and tables, as the plain characters that mean the same.

Unicode's normal form NFKC is not enough: it flattens 10⁵ to 105. Here a sign whose meaning lies in its position is
spelt out, or is left as it is for the parser to refuse.
"""

import re
import unicodedata

from parpme.errors import InputError

_SAME_MEANING = ("<font>", "<wide>", "<narrow>", "<small>", "<noBreak>")
"""Kinds of Unicode's compatibility decompositions that change only the look of a character."""
_INVISIBLE = "\u00ad\u200b\u200e\u200f\u2060"
_DASHES = "−–‐‑‒"
_OPERATORS = str.maketrans({
    "^": "**", "×": "*", "·": "*", "⋅": "*", "∙": "*", "∗": "*", "÷": "/", "∕": "/",
    "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "π": "pi",
})  # fmt: skip
_RAISED_INTEGER = "[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+"
_POWER_OF_TEN = re.compile(
    rf"(?:(?<=[\d.]) ?[×x*·⋅] ?10(?P<scaled>{_RAISED_INTEGER}|\^[+-]?\d+)|(?<![\w.^])10(?P<bare>{_RAISED_INTEGER}))"
    r"(?![\w.])"
)
_THIN_GROUPING = re.compile(r"(?<=\d)[\u2009\u202f](?=\d{3}(?!\d))")
# Both factors are bare digits, and the second is no base of a power, as it is in 2·10⁵.
_RAISED_POINT = re.compile(rf"(?<![\w.^])\d+·\d+(?![\d.]| *(\^|\*\*|{_RAISED_INTEGER}))")


def _kind(character: str) -> str:
    return unicodedata.decomposition(character).partition(" ")[0]


def _plain_character(character: str) -> str:
    if character in _INVISIBLE:
        return ""
    if character in _DASHES:
        return "-"
    is_variant = _kind(character) == "<compat>" and (character.isalpha() or character.isspace())
    return unicodedata.normalize("NFKC", character) if is_variant or _kind(character) in _SAME_MEANING else character


def plain(text: str) -> str:
    """Text in which wide, bold and variant characters, dashes and spaces are the ordinary ones."""
    if text.isascii():
        return text
    text = _THIN_GROUPING.sub("", unicodedata.normalize("NFC", text))
    return text.translate({ord(character): _plain_character(character) for character in set(text)})


def _levelled(text: str) -> str:
    """Raised or lowered characters as those on the line."""
    return plain(unicodedata.normalize("NFKC", text))


def plain_table(text: str) -> str:
    """The text of a table, with 1.5×10⁻⁹ as 1.5e-9."""

    def exponent(match: re.Match[str]) -> str:
        return "e" + _levelled(match["scaled"]).lstrip("^") if match["scaled"] else "1e" + _levelled(match["bare"])

    text = plain(text)
    return text if text.isascii() and "^" not in text else _POWER_OF_TEN.sub(exponent, text)


def plain_formula(text: str) -> str:
    """A formula in Python's syntax. Raised characters are an exponent, and lowered ones part of a name."""
    result = plain(text)
    if found := _RAISED_POINT.search(result):
        raise InputError(f"in {found[0]!r} the dot may mark decimals or a product. Write . or * instead.")
    if found := re.search(r"[\d.]+% *[-+]", result):
        raise InputError(f"in {found[0]!r} the % would give a remainder. Write 5% as 0.05, or a remainder as 5 % (-2).")
    if raised := "".join(character for character in set(result) if _kind(character) == "<super>"):
        if re.search(rf"[{raised}]+ *(\^|\*\*)", result):
            raise InputError(f"in {text!r:.80} it is unclear which power is taken first. Add brackets.")
        result = re.sub(f"[{raised}]+", lambda run: f"**({_levelled(run[0])})", result)
    if lowered := "".join(
        character for character in set(result) if _kind(character) == "<sub>" and character.isalnum()
    ):
        result = re.sub(rf"(?<![\w.])[^\W\d{lowered}]\w*", lambda name: _levelled(name[0]), result)
    return " ".join(result.translate(_OPERATORS).split())

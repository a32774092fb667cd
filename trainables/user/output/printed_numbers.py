"""Parses numbers in the formats that programs print. A number is read completely or rejected."""

import re
from dataclasses import dataclass

from thalweg.trainables.user.output.units import SECONDS, is_known_unit

_SCALES = {"k": 3, "K": 3, "M": 6, "G": 9, "thousand": 3, "million": 6, "billion": 9}
_SAME_LENGTH_ASCII = str.maketrans("\u2212\u2013\u2019\u00a0\u2009\u202f\u03bc⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "--''''µ0123456789-")
_LONGEST = 400  # characters; 1e308 has 309 digits

# What stands before a number in tensor(0.5), np.float32(0.5), ['0.5'], <tf.Tensor: ..., numpy=0.5> and $0.5.
_OPENING = re.compile(r"(?:<tf\.[^<>]{0,80}numpy=|(?:[A-Za-z_][\w.]{0,30})?\( ?|\[ ?|[\"'`~≈$€£]|\*\*(?!\*)){0,6}")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf(?:inity)?|∞)(?!\w)", re.IGNORECASE)
_DIGITS = re.compile(r"([-+]?)[$€£]?(\.?[0-9]+(?:[.,'_][0-9]+)*(?:\.(?![.\w])|\.(?=[eEdD][-+]?[0-9]))?)")
_EXPONENT = re.compile(
    r"[eEdD]([-+]?[0-9]{1,4})| ?[x\u00d7*·] ?10(?:\^|\*\*|(?=-))[({]?([-+]?[0-9]{1,4})[)}]?| ?\u00d7 ?10([0-9]{1,3})"
)
_UNIT = re.compile(r"( ?)(%|°?[A-Za-zµ]{1,12}(?:/[A-Za-z]{1,10})?|/[A-Za-z]{1,10})(?!\w)")
_FRACTION = re.compile(r"([0-9]{1,15}) ?/ ?([0-9]{1,15})")
_CLOCK = re.compile(r"([0-9]{1,4}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_DURATION_PART = r"([0-9]{1,9}(?:\.[0-9]+)?) ?(days?|hours?|minutes?|seconds?|min|sec|ms|[dhms]),? ?"
_DURATION = re.compile(rf"(?:{_DURATION_PART}){{2,4}}(?<![ ,])")
# XGBoost's cross-validation prints a mean and its deviation as 0.25+0.01.
_DEVIATION = re.compile(r"(?: ?(?:±|\+/?-) ?|\+(?=[0-9]+\.))[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?")
_GOES_ON = re.compile(r"\w|[-+.,:/^*#'\u00d7][-+]?[0-9]|\.?#|\*\*[0-9]| ?[x\u00d7*] ?10| [eE][-+]?[0-9]")
_MORE_ITEMS = re.compile(r"(?:, *| +)(?:[-+]?\.?[0-9]|nan|inf)")


class UnreadableError(ValueError):
    """Something that starts like a number is not exactly one number."""


@dataclass(frozen=True, slots=True)
class Number:
    value: float
    unit: str
    end: int  # where it ends in the text


def number_at(text: str, start: int = 0) -> Number | None:
    """Parses the number at `start`, or returns None. Raises UnreadableError rather than read only part of a number."""
    written = text[start : start + _LONGEST]
    # A no-break space between digits is a thousands separator. Anywhere else it is a space.
    plain = re.sub(r"(?<![0-9])[\u00a0\u2009\u202f]|[\u00a0\u2009\u202f](?![0-9])", " ", written)
    plain = plain.translate(_SAME_LENGTH_ASCII)
    opening = _OPENING.match(plain)
    assert opening
    in_brackets = "[" in opening[0] or "(" in opening[0]
    try:
        number = _unwrapped(plain, opening.end(), in_brackets)
        if number is None:
            return None
        end = number.end
        if deviation := _DEVIATION.match(plain, end):
            end = deviation.end()
            if (unit := _UNIT.match(plain, end)) and is_known_unit(unit[2]):
                number, end = Number(number.value, number.unit or unit[2], end), unit.end()
        if _GOES_ON.match(plain, end) or end == _LONGEST:
            raise UnreadableError("is not one number")
        if in_brackets and _MORE_ITEMS.match(plain, end):
            raise UnreadableError("holds several numbers")
    except UnreadableError as error:
        quoted = re.match(r"\S+(?: [-+0-9]\S*)*", written)
        raise UnreadableError(f"'{quoted[0] if quoted else written:.60}' {error}") from None
    return Number(number.value, number.unit, start + end)


def _unwrapped(text: str, start: int, in_brackets: bool) -> Number | None:
    if word := _NOT_FINITE.match(text, start):
        return Number(float(word[0].replace("∞", "inf")), "", word.end())
    if clock := _CLOCK.match(text, start):
        return Number(3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]), "s", clock.end())
    if duration := _DURATION.match(text, start):
        parts = [(float(count), SECONDS[unit]) for count, unit in re.findall(_DURATION_PART, duration[0])]
        sizes = [size for _, size in parts]
        if sizes == sorted(set(sizes), reverse=True):
            return Number(sum(count * size for count, size in parts), "s", duration.end())
    if fraction := _FRACTION.match(text, start):
        part, whole = int(fraction[1]), int(fraction[2])
        if part > whole or not whole:
            raise UnreadableError("is neither one number nor a share of a whole")
        return Number(part / whole, "", fraction.end())
    if digits := _DIGITS.match(text, start):
        if in_brackets and "," in digits[2]:
            raise UnreadableError("holds several numbers")
        return _decimal(text, digits)
    return None


def _decimal(text: str, digits: re.Match[str]) -> Number:
    mantissa, end = digits[1] + _without_grouping(digits[2]), digits.end()
    if re.fullmatch(r"[1-9][0-9]{0,2}", digits[2]) and re.match(r" [0-9]{3}(?![0-9/])", text[end:]):
        raise UnreadableError("may be one number or two")
    power = 0
    if exponent := _EXPONENT.match(text, end):
        power, end = int(exponent[1] or exponent[2] or exponent[3]), exponent.end()
    unit = ""
    if (suffix := _UNIT.match(text, end)) and _belongs_to_the_number(suffix):
        unit, end = suffix[2], suffix.end()
    if unit == "B" and float(mantissa) % 1:  # bytes are whole
        unit = "billion"
    if unit in _SCALES:
        power, unit = power + _SCALES[unit], ""
    return Number(float(f"{mantissa}e{power}"), unit, end)


def _belongs_to_the_number(suffix: re.Match[str]) -> bool:
    """Whether the word after a number is its unit, and not the next value's name."""
    word, rest = suffix[2], suffix.string[suffix.end() :]
    if word == "%":
        return True
    if not suffix[1]:
        return word not in ("e", "E", "D", "i", "j") and not re.match(r"[=:]\s*[-+.0-9]", rest)
    is_a_name = re.match(r"\s*[=:]| [-+]?[.0-9]", rest) or (word == "min" and re.match(r" \w+ ?[=:]", rest))
    return not is_a_name and (word in _SCALES or is_known_unit(word))


def _without_grouping(digits: str) -> str:
    """1,234.5 and 1.234,5 as 1234.5. A lone point is always a decimal point."""
    digits = digits.removesuffix(".")
    if re.fullmatch(r"[0-9]*\.?[0-9]*", digits):
        return digits
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", digits):
        raise UnreadableError("may have a decimal comma or a thousands separator")
    if re.fullmatch(r"[0-9]+,[0-9]+", digits):
        return digits.replace(",", ".")
    grouped = re.fullmatch(r"([1-9][0-9]{0,2}([.,'_])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]+))?", digits)
    if grouped is None:
        raise UnreadableError("is not one number")
    return f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"


_WORD_START = re.compile(r"(?<![^\s=:(\[{,;|│\"'>$€£])(?:[-+\u2212]?\.?[0-9]|[-+]?(?i:nan|inf(?:inity)?)(?!\w))")
_NOT_A_RESULT = re.compile(
    r"[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}\S*|[0-9]{1,2}:[0-9]{2}:[0-9]{2}\S*"  # a date, a time of day
    r"|[0-9]+\.[0-9]{1,2}\.[0-9]\S*|[\w.\-]+(?:/[\w.\-]+)*\.[A-Za-z]{2,}\b"  # a version, a file
)


def _split_columns(found: re.Match[str]) -> str:
    """Splits text such as 3,0.25 into columns if it cannot be a single number."""
    columns = found[0].split(",")
    try:
        number_at(found[0])
    except UnreadableError:
        if len(columns) > 2 or "." in found[0]:
            return ", ".join(columns)
    return found[0]


def last_number(text: str) -> Number | None:
    """The last number in a line, apart from dates, times of day, versions and digits inside names."""
    last: Number | UnreadableError | None = None
    # Here a space or a comma is far more often between two columns than inside a number.
    text = re.sub(r"(?<=[0-9]) (?=[0-9])", "\t", text[-10 * _LONGEST :])
    text = re.sub(r"device='\w+:[0-9]+'|shape=\([0-9, ]*\)", "", text)  # parts of a tensor
    text = re.sub(r"(?i)\[rank:? ?[0-9]+\]", "", text)  # of the process that logs the line
    text = re.sub(r"(?<![^\s=:])[-0-9.e]+(?:,[-0-9.e]+)+", _split_columns, text)
    position = 0
    while found := _WORD_START.search(text, position):
        position = found.end()
        if other := _NOT_A_RESULT.match(text[found.start() : found.start() + _LONGEST]):
            position = found.start() + other.end()
            continue
        try:
            if number := number_at(text, found.start()):
                last, position = number, number.end
        except UnreadableError as error:
            rest = re.compile(r"[^\s=]*").match(text, position)
            last, position = error, rest.end() if rest else position
    if isinstance(last, UnreadableError):
        raise last
    return last

"""A formula's text, cut once into tokens. Columns are found here, so no parser sees their names."""

import ast
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import pandas as pd

from pymc_cs.tables.reading.functions import FUNCTIONS, is_known

# Accents that are stored apart from their letters are not \w.
_WORD = r"(?:[\w.]|[^\x00-\x7f\s“”‘’−])+"
_ONE_WORD = re.compile(_WORD)
_WORDS = re.compile(rf"{_WORD}(?: +{_WORD})*")
_STRING = r"'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\""
_TEXT = re.compile(_STRING)
_Q = re.compile(rf"Q\(\s*({_STRING})\s*\)")
_NUMBER = re.compile(r"((?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?(?![\w.])")
_ATTRIBUTE = re.compile(r"\.[^\W\d]\w*")
_SYMBOL = re.compile(r"%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||.", re.DOTALL)
_IGNORED = re.compile(r"(?:\s|(?:base|stats|splines)::)*")
_BRACKET_NEXT = re.compile(r"\s*\(")
_EQUALS_NEXT = re.compile(r"\s*=(?!=)")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A piece of a formula. ``value`` is a column's real name; ``shown`` is for terms' names."""

    kind: Literal["column", "word", "keyword", "attribute", "number", "text", "symbol"]
    value: str
    shown: str
    start: int
    stop: int

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.value in symbols


class Unreadable(Exception):
    """The text is no formula. The parser adds the text to the reason."""


def tokenise(text: str, columns: Sequence[str]) -> list[Token]:
    names, tokens = _Names(columns), list[Token]()
    position = 0
    while (position := _end(_IGNORED, text, position)) < len(text):
        last = tokens[-1] if tokens and tokens[-1].stop == position else None
        has_owner = last is not None and (
            last.kind in ("column", "attribute", "text") or last.is_symbol(")", "]")
        )
        tokens.append(_token_at(text, position, names, has_owner))
        position = tokens[-1].stop
    return tokens


def _end(pattern: re.Pattern, text: str, position: int) -> int:
    match = pattern.match(text, position)
    return match.end() if match else position


class _Names:
    """Finds a column by its name or, failing that, by another Unicode form of it."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._exact, self._by_form = set(columns), dict[str, list[str]]()
        for name in self._exact:
            self._by_form.setdefault(unicodedata.normalize("NFKC", name), []).append(name)

    def find(self, name: str) -> str | None:
        if name in self._exact:
            return name
        alike = self._by_form.get(unicodedata.normalize("NFKC", name), [])
        return alike[0] if len(alike) == 1 else None


def _token_at(text: str, start: int, names: _Names, has_owner: bool) -> Token:
    if text[start] == "`":
        return _backticked(text, start, names)
    if has_owner and (match := _ATTRIBUTE.match(text, start)):
        return Token("attribute", match[0], match[0], *match.span())
    if match := _Q.match(text, start):
        name = ast.literal_eval(match[1])
        return Token("column", names.find(name) or name, f"Q({name!r})", *match.span())
    if match := _TEXT.match(text, start):
        return Token("text", match[0], match[0], *match.span())
    if match := _NUMBER.match(text, start):
        return Token("number", match[1], match[1], *match.span())
    if (match := _ONE_WORD.match(text, start)) and match[0] != ".":
        if _EQUALS_NEXT.match(text, match.end()):
            if match[0] == "na.rm":
                raise Unreadable("there is no `na.rm`; mean, median and sd always skip gaps")
            return Token("keyword", match[0], match[0], *match.span())
        column = _unquoted_column(text, match, names)
        return column or Token("word", match[0], match[0], *match.span())
    stop = _end(_SYMBOL, text, start)
    return Token("symbol", text[start:stop], text[start:stop], start, stop)


def _backticked(text: str, start: int, names: _Names) -> Token:
    """The name ends at the next backtick, or at a later one if a column has backticks in it."""
    ends = [stop for stop in range(start + 1, len(text)) if text[stop] == "`"]
    if not ends:
        raise Unreadable("a backtick is not closed")
    for stop in ends:
        if (name := names.find(text[start + 1 : stop])) is not None:
            return Token("column", name, f"`{name}`", start, stop + 1)
    name = text[start + 1 : ends[0]]
    return Token("column", name, f"`{name}`", start, ends[0] + 1)


def _unquoted_column(text: str, word: re.Match, names: _Names) -> Token | None:
    """The longest name of a column that starts here, spaces and dots included."""
    start, last = word.start(), _end(_WORDS, text, word.start())
    for stop in (last, *(index for index in range(last - 1, start, -1) if text[index] in " .")):
        written = text[start:stop]
        is_called = text[stop : stop + 1] == "(" or (
            written in FUNCTIONS and _BRACKET_NEXT.match(text, stop)
        )
        if is_called or (name := names.find(written)) is None:
            continue
        if attribute := _ATTRIBUTE.match(text, stop):
            is_method = hasattr(pd.Series, attribute[0][1:])
            if not is_method or (stop < word.end() and is_known(word[0])):
                continue
        is_plain = " " not in name and "." not in name
        return Token("column", name, name if is_plain else f"`{name}`", start, stop)
    return None


def closing(tokens: Sequence[Token], opening: int) -> int:
    """The position of the bracket that closes this one."""
    expected = []
    for position in range(opening, len(tokens)):
        token = tokens[position]
        if token.is_symbol(*_CLOSERS):
            expected.append(_CLOSERS[token.value])
        elif token.is_symbol(*_CLOSERS.values()) and token.value != expected.pop():
            break
        if not expected:
            return position
    raise Unreadable(f"a {tokens[opening].value!r} is not closed")


def outside_brackets(tokens: Sequence[Token]) -> Iterator[tuple[int, Token]]:
    """The tokens that no bracket holds, and the opening brackets, with their positions."""
    position = 0
    while position < len(tokens):
        yield position, tokens[position]
        is_opening = tokens[position].is_symbol(*_CLOSERS)
        position = (closing(tokens, position) if is_opening else position) + 1


def split(tokens: Sequence[Token], *symbols: str) -> list[Sequence[Token]]:
    """The runs between these symbols, where no bracket holds them."""
    cuts = [position for position, token in outside_brackets(tokens) if token.is_symbol(*symbols)]
    return [tokens[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(tokens)], strict=True)]

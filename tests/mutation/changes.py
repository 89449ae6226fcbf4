"""The small mechanical changes that can be made to a C file, one at a time."""

import re
from collections import Counter
from typing import NamedTuple

TOKEN = re.compile(
    r'/\*.*?\*/|"(?:\\.|[^"\\])*"|#include[^\n]*|\w+|->|<<|>>|&&|\|\||[-+|<>=!]=|\+\+|--|\S', re.S
)
OPPOSITES = {"==": "!=", "!=": "==", "<": "<=", "<=": "<", ">": ">=", ">=": ">"}
OPPOSITES |= {"true": "false", "false": "true", "!": ""}
NUMBER = re.compile(r"(0x[0-9a-f]+|\d+)(u?)")
#: What ends an operand of && or ||, outside any brackets of its own.
BOUNDS = {"&&", "||", "?", ":", ",", ";", "=", "|=", "return"}
#: A statement that begins so is a declaration, or holds others.
NOT_SIMPLE = re.compile(
    r"const|static|struct|enum|bool|int|unsigned|\w+_t|sbp2sim_(route|rom)|if|else|for|while|switch|case|default|return|[{}(]"
)


class Change(NamedTuple):
    """`source[start:end]` of `file` becomes `new`. `name` shows that within its line."""

    file: str
    function: str
    start: int
    end: int
    new: str
    name: str

    def applied(self, source):
        return source[: self.start] + self.new + source[self.end :]


def changes(file, source):
    """Every change to a condition, a constant or a mask, and every statement that can be dropped.

    The tests of BUG, with which the example puts mistakes in on request, are left alone.
    """
    tokens = [found for found in TOKEN.finditer(source) if not found[0].startswith(("/*", "#inc"))]
    words, seen = [token[0] for token in tokens], Counter()
    bugs = {at + near for at, word in enumerate(words) if word == "BUG" for near in range(-1, 4)}
    function, depth, parentheses = file, 0, 0
    for at, word in enumerate(words):
        if word == "(" and not (depth or parentheses) and words[at - 2] not in ("define", "="):
            function = words[at - 1]
        elif not depth and (words[at - 1] in ";}" or word == "#"):
            function = file
        in_body = function != file and depth and not parentheses
        for first, last, new in _edits(words, at, in_body):
            if at not in bugs:
                start, end = tokens[first].start(), tokens[last].end()
                name = f"{function}: {_shown(source, start, end, new)}"
                seen[name] += 1
                name += f" #{seen[name]}" * (seen[name] > 1)
                yield Change(file, function, start, end, new, name)
        depth += (word == "{") - (word == "}")
        parentheses += (word == "(") - (word == ")")


def _edits(words, at, in_body):
    """The first and last token of each edit that begins at a token, and the text in their place."""
    word, before = words[at], words[at - 1]
    if word in OPPOSITES:
        yield at, at, OPPOSITES[word]
    elif (number := NUMBER.fullmatch(word)) and before == "&":
        yield at, at, hex(int(number[1], 0) >> 1)
        yield at - 1, at, ""
    elif number:
        yield at, at, (hex if "x" in word else str)(int(number[1], 0) + 1) + number[2]
    elif word in ("&&", "||"):
        yield at, _operand_end(words, at, 1), ""
        first = _operand_end(words, at, -1)
        if words[first - 1] not in ("&&", "||"):
            yield first, at, ""
    elif word == "if":
        yield at + 2, _closing(words, at + 1) - 1, "0"
    if in_body and before in (";", "{", "}", ")", "else") and not NOT_SIMPLE.fullmatch(word):
        end = words.index(";", at)
        is_cast_or_list = word in (".", ";", ",") or (before == "{" and words[at - 2] == "=")
        if not is_cast_or_list and _is_statement(words, at):
            yield at, end, ";"


def _is_statement(words, at):
    """Whether a token that follows a brace or a parenthesis begins a statement."""
    before = at - 1 - (words[at - 1] == "{")
    if words[before] != ")":
        return words[at - 1] != "}" or re.match(r"\w", words[at])
    opening = _closing(words, before, -1)
    return words[opening - 1] in ("if", "for", "while") or (
        words[at - 1] == "{" and words[opening + 1] != "struct"
    )


def _closing(words, at, step=1):
    depth = 0
    while depth := depth + (words[at] in "([{") - (words[at] in ")]}"):
        at += step
    return at


def _operand_end(words, at, step):
    """The token at the far end of the operand on one side of the operator at `at`."""
    opening, closing = ("([{", ")]}")[::step]
    while (word := words[at + step]) not in BOUNDS and word not in closing:
        at = _closing(words, at + step, step) if word in opening else at + step
    return at


def _shown(source, start, end, new):
    before = source[source.rfind("\n", 0, start) + 1 : start]
    after = re.sub(r"/\*.*", "", source[end : source.index("\n", end)])
    old = " ".join(source[start:end].split())
    old = old if len(old) < 60 else f"{old[:56]}..."
    return " ".join(f"{before[-24:]}«{old} → {new.strip(';')}»{after[:16]}".split())

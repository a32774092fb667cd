"""Parses constraint text into a small tree with Python's `ast`. The text is never executed."""

import ast
import keyword
import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.searchers.space.encoding import Space
from thalweg.searchers.space.parameters import Choice, is_number

MAX_LENGTH = 20_000
MAX_DEPTH = 50

ARITHMETIC = {ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%", ast.FloorDiv: "//"}
COMPARISONS = {ast.LtE: "<=", ast.Lt: "<", ast.GtE: ">=", ast.Gt: ">", ast.Eq: "==", ast.NotEq: "!="}
OPPOSITE = {"<=": ">", "<": ">=", ">=": "<", ">": "<=", "==": "!=", "!=": "==", "and": "or", "or": "and"}
ELEMENTWISE = ("abs", "sqrt", "log", "log2", "log10", "exp")
REDUCTIONS = ("sum", "mean", "prod", "min", "max")
WORDS = {"true": True, "false": False, "null": None}
_GRAMMAR_WORDS = {"and", "or", "not", "in", "True", "False", "None"}


@dataclass(frozen=True)
class Node:
    """An operator over `args`, or a leaf: a "constant" or a "parameter" given by `value`."""

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None
    width: int = 1  # how many numbers it stands for
    numeric: bool = True


def parse(text: str, space: Space) -> Node:
    """The tree of a condition, with every `not` pushed down to the comparisons."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"A constraint has over {MAX_LENGTH} characters. Split it, or sum over an array.")
    try:
        return _Reader(space).read(text)
    except InputError as error:
        raise InputError(f"In the constraint {text!r:.200}: {error}") from None


class _Reader:
    def __init__(self, space: Space) -> None:
        self.space = space
        self.aliases: dict[str, str] = {}

    def read(self, text: str) -> Node:
        source = re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`|[^\W\d]\w*|[\^\n≤≥]""", self._respell, text).strip()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(source, mode="eval")
        except RecursionError, MemoryError:
            raise InputError("It is too long or too deeply nested. Split it, or sum over an array.") from None
        except (SyntaxError, ValueError) as error:
            hint = "Write == for equality." if re.search(r"(?<![<>=!])=(?!=)", source) else "Write it like a + b <= 1."
            raise InputError(f"It cannot be read ({error.args[0]!s:.80}). {hint}") from None
        return self.condition(tree.body, False, 0)

    def _respell(self, match: re.Match[str]) -> str:
        token = match.group()
        reserved = keyword.iskeyword(token) and token not in _GRAMMAR_WORDS and token in self.space.parameters
        if token.startswith("`") or reserved:
            alias = f"_quoted_{len(self.aliases)}_"
            self.aliases[alias] = token.strip("`")
            return alias
        return {"^": "**", "\n": " ", "≤": "<=", "≥": ">="}.get(token, token)

    def condition(self, node: ast.expr, negated: bool, depth: int) -> Node:
        _check_depth(depth)

        def signed(op: str) -> str:
            return OPPOSITE[op] if negated else op

        match node:
            case ast.BoolOp(op, values):
                parts = tuple(self.condition(value, negated, depth + 1) for value in values)
                return Node(signed("and" if isinstance(op, ast.And) else "or"), parts)
            case ast.UnaryOp(ast.Not(), operand):
                return self.condition(operand, not negated, depth + 1)
            case ast.Compare(left, [ast.In() | ast.NotIn() as test], [ast.List(items) | ast.Tuple(items)]) if items:
                join, equal = ("or", "==") if isinstance(test, ast.In) else ("and", "!=")
                subject = self.term(left, depth + 1)
                parts = tuple(self.compare(signed(equal), subject, self.term(i, depth + 1)) for i in items)
                return Node(signed(join), parts)
            case ast.Compare(left, ops, others) if all(type(op) in COMPARISONS for op in ops):
                terms = [self.term(side, depth + 1) for side in (left, *others)]
                links = [self.compare(COMPARISONS[type(op)], *terms[i : i + 2]) for i, op in enumerate(ops)]
                if negated and any(link.width > 1 for link in links):
                    raise InputError("`not` cannot go before a comparison of arrays. Use min() or max().")
                parts = tuple(Node(signed(link.op), link.args) for link in links)
                return parts[0] if len(parts) == 1 else Node(signed("and"), parts)
            case ast.Call(ast.Name("all_different" | "alldifferent"), args, []) if args and not negated:
                return Node("all_different", tuple(self.term(arg, depth + 1) for arg in args))
            case ast.Name() | ast.Attribute():
                flag = self.term(node, depth + 1)
                parameter = self.space.parameters.get(flag.value)
                if isinstance(parameter, Choice) and all(isinstance(v, bool) for v in parameter.values):
                    return Node(signed("=="), (flag, Node("constant", value=1.0)))
        raise InputError("It is not a condition. Compare two things, as in a + b <= 1.")

    def compare(self, op: str, left: Node, right: Node) -> Node:
        if op not in ("==", "!="):
            return _combine(op, left, right)
        left, right = self.as_value_of(right, left), self.as_value_of(left, right)
        return Node(op, (left, right), width=_width(left, right))

    def as_value_of(self, other: Node, side: Node) -> Node:
        """Resolves `side` to a value of `other` if that is a choice (a class by name, a tuple as a whole)."""
        choice = self.space.parameters[other.value] if other.op == "parameter" else None
        is_text = side.op == "constant" and not side.numeric
        if isinstance(choice, Choice) and not choice.numeric:
            if is_text or (side.op == "list" and not choice.size):
                written = _literal(side)
                if (level := choice.level_of(written)) is None:
                    raise unknown(f"value of '{other.value}':", written, choice.catalogue.forms)
                return Node("constant", value=choice.level(level), numeric=False)
        elif is_text and other.numeric:
            raise InputError(f"A number is compared with {side.value!r}. Remove the quotes.")
        return side

    def term(self, node: ast.expr, depth: int) -> Node:
        _check_depth(depth)
        match node:
            case ast.Constant(value) if value is None or isinstance(value, (str, int, float)):
                return _constant(value)
            case ast.Name() | ast.Attribute():
                return self.parameter(node)
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                terms = []  # flattened, so that a long sum does not count as deep nesting
                while isinstance(node, ast.BinOp) and isinstance(node.op, (ast.Add, ast.Sub)):
                    right = self.term(node.right, depth + 1)
                    terms.append(_combine("neg", right) if isinstance(node.op, ast.Sub) else right)
                    node = node.left
                return _combine("+", self.term(node, depth + 1), *reversed(terms))
            case ast.BinOp(left, op, other) if type(op) in ARITHMETIC:
                return _combine(ARITHMETIC[type(op)], self.term(left, depth + 1), self.term(other, depth + 1))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return _combine("neg" if isinstance(sign, ast.USub) else "+", self.term(operand, depth + 1))
            case ast.Subscript(array, index):
                items = self.term(array, depth + 1)
                if items.op == "parameter" and not items.numeric and not self.space.parameters[items.value].size:
                    raise InputError(f"'{items.value}' can only be compared whole. Use a function as the constraint.")
                return _subscript(items, index)
            case ast.List(items) | ast.Tuple(items) if items:
                return self.joined(items, depth)
            case ast.Call(ast.Name(name), args, []) if args:
                if name not in ELEMENTWISE + REDUCTIONS:
                    raise unknown("function", name, (*ELEMENTWISE, *REDUCTIONS, "all_different"))
                applied = _combine(name, self.joined(args, depth))
                return applied if name in ELEMENTWISE else Node(name, applied.args)
        raise InputError("Only numbers, parameters, arithmetic and a few functions are allowed.")

    def joined(self, items: list[ast.expr], depth: int) -> Node:
        parts = tuple(self.term(item, depth + 1) for item in items)
        return Node("list", parts, width=sum(p.width for p in parts), numeric=all(p.numeric for p in parts))

    def parameter(self, node: ast.expr) -> Node:
        path: list[str] = []
        while isinstance(node, ast.Attribute):
            path.insert(0, node.attr)
            node = node.value
        if not isinstance(node, ast.Name):
            raise InputError("A dot may only join the parts of a parameter's name.")
        name = ".".join(self.aliases.get(part, part) for part in (node.id, *path))
        if name not in self.space.parameters:
            if name in WORDS:
                return _constant(WORDS[name])
            raise unknown("parameter", name, self.space.parameters)
        p = self.space.parameters[name]
        numeric = not isinstance(p, Choice) or p.numeric
        return Node("parameter", value=name, width=p.size or 1, numeric=numeric)


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"It is nested over {MAX_DEPTH} levels deep. Split it.")


def _constant(value: Any) -> Node:
    if not (is_number(value) or isinstance(value, bool)):
        return Node("constant", value=value, numeric=False)
    if not abs(value) < 1e308 or math.isnan(value):
        raise InputError("A number in it is too large.")
    return Node("constant", value=float(value))


def _literal(node: Node) -> Any:
    if node.op == "list":
        return [_literal(item) for item in node.args]
    if node.op == "neg" and node.args[0].op == "constant":
        return -node.args[0].value
    if node.op != "constant":
        raise InputError("A choice can be compared with a list of constants only. Use `in` for one of several values.")
    return node.value


def _width(*args: Node) -> int:
    widths = {arg.width for arg in args} - {1}
    if len(widths) > 1:
        raise InputError(f"It combines arrays of different sizes: {sorted(widths)}.")
    return widths.pop() if widths else 1


def _combine(op: str, *args: Node) -> Node:
    if not all(arg.numeric for arg in args):
        raise InputError("Text, and a choice that is not all numbers, can only be compared, with ==, != or in.")
    return Node(op, args, width=_width(*args))


def _subscript(array: Node, index: ast.expr) -> Node:
    def whole(node: ast.expr | None) -> int | None:
        match node:
            case None:
                return None
            case ast.Constant(int(value)):
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int(value))):
                return -value
        raise InputError("An index must be a whole number.")

    items = range(array.width)
    if isinstance(index, ast.Slice):
        picked = list(items[whole(index.lower) : whole(index.upper) : whole(index.step) or None])
    else:
        k = whole(index) or 0
        picked = [items[k]] if -array.width <= k < array.width else []
    if not picked:
        raise InputError(f"An index is outside an array of {array.width}.")
    return Node("pick", (array,), value=picked, width=len(picked), numeric=array.numeric)

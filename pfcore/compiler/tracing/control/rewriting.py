"""Rewrite a function's code, replacing the constructs that a symbol cannot intercept with calls.

The body of a loop becomes a function that takes one turn, and returns what should happen next:

    def __turn__(__item__):
        nonlocal <all that the loop assigns>
        <target> = __item__
        <body, in which break, continue and return give a Signal>
    __signal__ = __for__(__turn__, <iterable>)
"""

import ast
import copy
import dis
import functools
import itertools
import linecache
import warnings
from collections.abc import Iterator
from enum import IntEnum
from types import CodeType, FunctionType
from typing import Any
from weakref import WeakKeyDictionary

Definition = ast.FunctionDef | ast.Lambda
_NAME = "__function__"
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_MOST_PLAIN_BRANCHES = 4
"""In a function with more `if` statements, paths are joined after each one so that they do not multiply."""

_rewritten: WeakKeyDictionary[CodeType, dict[tuple[str, bool], CodeType | None]] = WeakKeyDictionary()


class Signal(IntEnum):
    NEXT = 0
    DONE = 1
    BREAK = 2
    RETURN = 3


def rewritten_code(function: FunctionType, joins_early: bool) -> CodeType:
    """The rewritten code, or the function's own if its source cannot be found.

    With `joins_early`, paths are joined after each statement that branches, so they share later draws.
    """
    code = function.__code__
    forms, key = _rewritten.setdefault(code, {}), (code.co_filename, joins_early)
    if key not in forms:
        if definition := _definition_of(function):
            definition = _CallRewriter().visit(_Rewriter(joins_early).visit(definition))
        forms[key] = _compiled(definition, code) if definition else None
    return forms[key] or code


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield from _instructions(step.argval) if isinstance(step.argval, CodeType) else [step]


@functools.lru_cache(maxsize=1024)
def catches_errors(code: CodeType) -> bool:
    pairs = itertools.pairwise(step.opname for step in _instructions(code))
    has_handler = any(one == "PUSH_EXC_INFO" and other != "WITH_EXCEPT_START" for one, other in pairs)
    return has_handler or "suppress" in code.co_names


@functools.lru_cache(maxsize=1024)
def compares_identity(code: CodeType) -> bool:
    """Whether the code has a test such as `value is True`."""
    pairs = itertools.pairwise(_instructions(code))
    return any(
        other.opname == "IS_OP"
        and one.opname.startswith(("LOAD_CONST", "LOAD_SMALL"))
        and one.argval is not None
        for one, other in pairs
    )


def _definition_of(function: FunctionType) -> Definition | None:
    """The syntax tree of a function, if its source can be found and is what runs."""
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    for candidate in _definitions(text).get(code.co_firstlineno, ()):
        found = _compiled(copy.deepcopy(candidate), code)
        if found is not None and list(_essence(found)) == list(_essence(code)):
            return copy.deepcopy(candidate)
    return None


@functools.lru_cache(maxsize=16)
def _definitions(text: str) -> dict[int, list[Definition]]:
    found: dict[int, list[Definition]] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text)
    except (SyntaxError, ValueError):
        return found
    for item in ast.walk(tree):
        if isinstance(item, ast.FunctionDef | ast.Lambda):
            first = min(part.lineno for part in (item, *getattr(item, "decorator_list", ())))
            found.setdefault(first, []).append(item)
    return found


def _compiled(definition: Definition, like: CodeType) -> CodeType | None:
    """The code of a definition, inside a function that holds the free variables of `like`."""
    definition.args.defaults, definition.args.kw_defaults = [], [None] * len(definition.args.kwonlyargs)
    module: Any = ast.parse(f"def outer({', '.join(like.co_freevars)}): pass")
    if isinstance(definition, ast.FunctionDef):
        definition.name, definition.decorator_list = _NAME, []
    module.body[0].body = [definition if isinstance(definition, ast.FunctionDef) else ast.Return(definition)]
    try:
        with warnings.catch_warnings(action="ignore"):
            top = compile(ast.fix_missing_locations(module), like.co_filename, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return None
    return _inner(_inner(top)).replace(co_name=like.co_name, co_qualname=like.co_qualname)


def _inner(code: CodeType) -> CodeType:
    return [item for item in code.co_consts if isinstance(item, CodeType)][-1]


def _essence(code: CodeType) -> Iterator[Any]:
    """Yield what a code object does, leaving out anything that depends on the text around its definition."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _essence(step.argval)
        elif step.opcode in dis.hasjrel:
            yield step.opname
        elif step.opname not in ("PUSH_NULL", "EXTENDED_ARG", "NOP"):
            value = step.argval if isinstance(step.argval, frozenset) else repr(step.argval)
            yield step.opname.replace("METHOD", "ATTR"), value


def _within(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes below one that belong to the same function."""
    for name, value in ast.iter_fields(node):
        if not (isinstance(node, ast.comprehension) and name == "target"):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    yield child
                    if not isinstance(child, _SCOPES):
                        yield from _within(child)


def _assigned(statement: ast.AST) -> set[str]:
    names = set()
    for node in _within(statement):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            names.add(node.id)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        elif name := getattr(node, "name", None) or getattr(node, "rest", None):
            names.add(name)
    return names


def _code(text: str, at: ast.AST) -> list[Any]:
    statements = ast.parse(text).body
    for statement in statements:
        for node in ast.walk(statement):
            ast.copy_location(node, at)
    return statements


def _call(name: str, at: ast.AST, *args: ast.expr) -> ast.Call:
    call = _code(f"{name}()", at)[0].value
    call.args = list(args)
    return call


def _is_call_of(node: ast.AST, name: str) -> bool:
    called = getattr(node, "func", None) if not getattr(node, "keywords", ()) else None
    return getattr(called, "id", getattr(called, "attr", None)) == name


def _reads_variables(node: ast.AST) -> bool:
    """Whether this call sees the variables of the function that it is in, which must then stay whole."""
    name = getattr(getattr(node, "func", None), "id", None)
    return name in ("locals", "vars", "eval", "exec") and len(node.args) == (name in ("eval", "exec"))  # type: ignore[attr-defined]


def _iterable(node: Any) -> ast.expr:
    return _call("__range__", node, node.func, *node.args) if _is_call_of(node, "range") else node


class _Rewriter(ast.NodeTransformer):
    def __init__(self, joins_early: bool) -> None:
        self._joins_early = joins_early
        self._depth = 0  # of turns
        self._splits, self._joins = False, False
        self._first_argument: str | None = None
        self._shared: set[str] = set()

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        inner, own = _Rewriter(self._joins_early), list(_within(node))
        inner._splits = not any(isinstance(item, ast.Yield | ast.YieldFrom | ast.Global) for item in own)
        inner._splits &= not any(map(_reads_variables, own))
        n_tests = sum(isinstance(item, ast.If) for item in node.body)
        inner._joins = self._joins_early or n_tests > _MOST_PLAIN_BRANCHES
        inner._first_argument = next((arg.arg for arg in (*node.args.posonlyargs, *node.args.args)), None)
        inner.generic_visit(node)
        outer = {name for item in own if isinstance(item, ast.Nonlocal) for name in item.names}
        if names := sorted(inner._shared - outer):  # never run, but it makes them this function's variables
            node.body += _code(f"if False: {' = '.join(names)} = None", node)
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        plain = ast.Assign([node.target], node.value) if node.value else ast.Pass()
        return self.generic_visit(ast.copy_location(plain, node))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if len(node.ops) > 1 or not isinstance(node.ops[0], ast.Is | ast.IsNot):
            return node
        same = _call("__is__", node, node.left, *node.comparators)
        return (
            same if isinstance(node.ops[0], ast.Is) else ast.copy_location(ast.UnaryOp(ast.Not(), same), node)
        )

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.ctx, ast.Load) or isinstance(node.slice, ast.Constant):
            return node
        sliced = any(isinstance(item, ast.Slice) for item in ast.walk(node.slice))
        return node if sliced else _call("__subscript__", node, node.value, node.slice)

    def visit_Call(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        if _is_call_of(node, "super") and not node.args and self._first_argument:
            return _code(f"super(__class__, {self._first_argument})", node)[0].value
        if _is_call_of(node, "sum") and len(node.args) == 1 and hasattr(terms := node.args[0], "elt"):
            (loop, *others), term = terms.generators, terms.elt
            plain = not others and not isinstance(terms, ast.SetComp) and isinstance(loop.target, ast.Name)
            if plain and _is_call_of(loop.iter, "range"):
                function = _code(f"lambda {loop.target.id}: 0", node)[0].value
                for test in reversed(loop.ifs):
                    term = ast.copy_location(ast.IfExp(test, term, function.body), node)
                function.body = term
                return _call("__sum__", node, node.func, function, _iterable(loop.iter))
        return node

    def visit_Try(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        contexts = [item.context_expr for item in getattr(node, "items", ())]
        if getattr(node, "handlers", ()) or any(_is_call_of(item, "suppress") for item in contexts):
            (watched,) = _code("with __catching__(): pass", node)
            watched.body, node.body = node.body, [watched]
        return node

    visit_With = visit_Try

    def visit_Break(self, node: ast.AST) -> Any:
        signal = Signal.BREAK if isinstance(node, ast.Break) else Signal.NEXT
        return _code(f"return {signal:d}", node) if self._depth else node

    visit_Continue = visit_Break

    def visit_Return(self, node: ast.Return) -> Any:
        self.generic_visit(node)
        if not self._depth:
            return node
        statements = _code(f"__result__ = None\nreturn {Signal.RETURN:d}", node)
        statements[0].value = node.value or statements[0].value
        return statements

    def visit_If(self, node: ast.stmt) -> Any:
        if self._depth or not (self._joins and self._splits):
            return self.generic_visit(node)
        return self._as_turn(node, [node], "__turn__()", _call("__block__", node), [])

    def visit_Assign(self, node: ast.stmt) -> Any:
        tests = any(
            isinstance(item, ast.BoolOp | ast.IfExp) or getattr(item, "ops", [])[1:] for item in _within(node)
        )
        return self.visit_If(node) if tests and self._joins_early else self.generic_visit(node)

    visit_AugAssign = visit_Assign

    def visit_While(self, node: ast.While) -> Any:
        if not self._splits:
            return self.generic_visit(node)
        (test,) = _code("if not None: pass", node)
        test.test.operand, test.body = node.test, [ast.copy_location(_Leave(), node)]
        return self._as_turn(node, [test, *node.body], "__turn__()", _call("__while__", node), node.orelse)

    def visit__Leave(self, node: ast.AST) -> Any:
        return _code(f"return {Signal.DONE:d}", node)

    def visit_For(self, node: ast.For) -> Any:
        if not self._splits:
            return self.generic_visit(node)
        (first,) = _code("target = __item__", node)
        first.targets = [node.target]
        call = _call("__for__", node, _iterable(self.visit(node.iter)))
        return self._as_turn(node, [first, *node.body], "__turn__(__item__)", call, node.orelse)

    def _as_turn(
        self, node: ast.stmt, body: list[Any], head: str, call: ast.Call, otherwise: list[Any]
    ) -> Any:
        block = ast.Module(body, [])
        returns = any(isinstance(item, ast.Return) for item in _within(block))
        names = sorted(_assigned(block) | ({"__result__"} if returns else set()))
        self._shared.update(names)
        self._depth += 1
        self.generic_visit(block)
        self._depth -= 1
        declaration = f"nonlocal {', '.join(names)}" if names else "pass"
        turn, run = _code(f"def {head}:\n {declaration}\n return 0\n__signal__ = __turn__", node)
        turn.body[1:1], call.args[:0], run.value = block.body, [run.value], call
        statements = [turn, run]
        if returns:
            result = f"{Signal.RETURN:d}" if self._depth else "__result__"
            statements += _code(f"if __signal__ == {Signal.RETURN:d}: return {result}", node)
        if otherwise:
            (branch,) = _code(f"if __signal__ == {Signal.DONE:d}: pass", node)
            branch.body = otherwise
            statements.append(self.generic_visit(branch))
        return statements


class _CallRewriter(ast.NodeTransformer):
    """Turns `f(x)` into `__callee__(f)(x)`, and `x.__class__` into `type(x)`."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not getattr(node.func, "id", "").startswith("__"):
            node.func = _call("__callee__", node.func, node.func)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.generic_visit(node)
        is_class = node.attr == "__class__" and isinstance(node.ctx, ast.Load)
        return _call("type", node, node.value) if is_class else node


class _Leave(ast.stmt):
    """The end of a `while` loop, when its test fails."""

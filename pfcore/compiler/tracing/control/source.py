"""The syntax tree of a function, if its source can be found and is what runs."""

import ast
import copy
import dis
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

Definition = ast.FunctionDef | ast.Lambda
_NAME = "__function__"


def definition_of(function: FunctionType) -> Definition | None:
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    for candidate in _definitions(text).get(code.co_firstlineno, ()):
        found = compiled(copy.deepcopy(candidate), code)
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


def compiled(definition: Definition, like: CodeType) -> CodeType | None:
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
    """What a code object does, less what depends on the text around its definition."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _essence(step.argval)
        elif step.opcode in dis.hasjrel:
            yield step.opname
        elif step.opname not in ("PUSH_NULL", "EXTENDED_ARG", "NOP"):
            value = step.argval if isinstance(step.argval, frozenset) else repr(step.argval)
            yield step.opname.replace("METHOD", "ATTR"), value

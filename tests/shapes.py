"""Checks the library's jaxtyping annotations while the tests run. Import it before lsketch.

When a function returns, its arguments and result must have the annotated dtypes and shapes, and an
axis's name must stand for one length throughout. So must the fields of a named tuple or dataclass
that it returns. Other annotations are left to mypy, and a NumPy array may stand in for a JAX one.

jaxtyping's own import hook does not suit here. It would refuse bad input before our own errors do,
move the frames that warnings point to, and make each of the engine's many closures slow to define.
So this one rewrites each `return`, and has jaxtyping judge each new combination of shapes once.
"""

import ast
import collections
import dataclasses
import functools
import importlib.machinery
import re
import sys
import types
import typing

import jaxtyping
import numpy as np

violations = {}
"""An example for each annotation that was wrong. conftest.py then fails the test."""

_KINDS = ("Bool", "Float", "Inexact", "Int", "Integer", "Num", "Real", "Shaped", "UInt8")
_MENTIONS_A_SHAPE = re.compile(rf"\b({'|'.join(_KINDS)})\[")
_judged = set()
# A rule for `vmap` returns records whose fields have one more axis.
_ON_BATCHES = {("lsketch.backend.on_jax", "batched"), ("lsketch.backend.on_jax", "looped")}


def check(module, function, annotations, arguments, result):
    """Returns `result`. `annotations` has pairs of a name and its annotation, the result's last."""
    _judge(module, function, annotations, (*arguments, result))
    if (module, function) in _ON_BATCHES:
        return result
    for item in result if type(result) is tuple else [result]:
        if fields := _fields_of(type(item)):
            values = tuple(getattr(item, name) for name, _ in fields)
            _judge(type(item).__module__, type(item).__name__, fields, values)
    return result


def _judge(module, owner, annotations, values):
    case = module, owner, _outline(values)
    if case in _judged:
        return
    _judged.add(case)
    with jaxtyping.jaxtyped("context"):
        for (name, text), value in zip(annotations, values, strict=True):
            try:
                is_true = not text or _fits(value, _evaluated(module, text))
            except (SyntaxError, TypeError, ValueError, jaxtyping.AnnotationError):
                is_true = False
            if not is_true:
                violations[f"{module}.{owner}: {name} is not {text}"] = case[2]


def _outline(value):
    if isinstance(value, tuple | list):
        return tuple(map(_outline, value[:16]))
    if hasattr(value, "shape") and hasattr(value, "dtype") and isinstance(value.shape, tuple):
        return value.dtype, value.shape
    return type(value)


def _fits(value, annotation):
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is tuple and ... not in parts:
        return len(value) == len(parts) and all(map(_fits, value, parts))
    if origin in (tuple, list):
        return all(_fits(item, parts[0]) for item in value)
    if origin is not None or annotation is typing.Any:
        return True
    if getattr(value, "dtype", None) == [("float0", "V")]:  # the gradient of an integer array
        return True
    if issubclass(annotation, jaxtyping.AbstractArray):
        return isinstance(np.asarray(value) if isinstance(value, np.generic) else value, annotation)
    return isinstance(value, int | float if annotation is float else annotation)


@functools.cache
def _evaluated(module, text):
    """A name that the module imports only for mypy counts as `Any`."""
    names = collections.defaultdict(lambda: typing.Any, __builtins__ | vars(sys.modules[module]))
    names.update({kind: getattr(jaxtyping, kind) for kind in _KINDS}, Array=typing.Any)
    return eval(text, {}, names)


_annotated_fields = {}


@functools.cache
def _fields_of(kind):
    is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    return _annotated_fields.get((kind.__module__, kind.__name__)) if is_record else None


def _text(annotation):
    text = ast.unparse(annotation) if annotation else ""
    return text if _MENTIONS_A_SHAPE.search(text) else ""


class _CheckReturns(ast.NodeTransformer):
    def __init__(self, module):
        self.module, self.call = module, None

    def visit_ClassDef(self, node):
        fields = (x for x in node.body if isinstance(x, ast.AnnAssign))
        texts = ((x.target.id, _text(x.annotation)) for x in fields)
        _annotated_fields[self.module, node.name] = tuple(pair for pair in texts if pair[1])
        return self.generic_visit(node)

    def visit_FunctionDef(self, node):
        given = [x for x in (*node.args.args, *node.args.kwonlyargs) if _text(x.annotation)]
        texts = *((x.arg, _text(x.annotation)) for x in given), ("the result", _text(node.returns))
        outer = self.call
        self.call = f"_check_shapes({self.module!r}, {node.name!r}, {texts!r}, _given)"
        self.generic_visit(node)
        self.call = outer
        keep = ast.parse(f"_given = [{', '.join(x.arg for x in given)}]").body[0]
        node.body.insert(int(ast.get_docstring(node) is not None), _at(keep, node))
        return node

    def visit_Return(self, node):
        if node.value is not None:
            call = _at(ast.parse(self.call, mode="eval").body, node)
            call.args.append(node.value)
            node.value = call
        return node


def _at(new, old):
    for node in ast.walk(new):
        ast.copy_location(node, old)
    return new


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, name):  # Cached bytecode must neither lack the checks nor get them.
        tree = _CheckReturns(name).visit(ast.parse(self.get_data(self.path)))
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module._check_shapes = check
        super().exec_module(module)


class _Finder:
    def find_spec(self, name, path=None, target=None):
        if not name.startswith("lsketch."):
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, importlib.machinery.SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Finder())

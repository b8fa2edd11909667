"""Describe the public surface as one fact a line, so that a release's can be stored and compared.

`python tests/surface.py docs/api.md` prints it.
"""

import dataclasses
import hashlib
import inspect
import re
import sys
import typing
from pathlib import Path
from unittest.mock import MagicMock

import typer.main

import truephase
from truephase import paper
from truephase.cli import app
from truephase.formats import results

WHOLLY_PUBLIC = ("convert", "inspect", "study", "correct_fleet", "calibrate", "make_scenario")
"""The manual gives these results' fields as a file's keys or columns."""


def arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name[0] == "_":
            continue
        yield f"{name}({argument.name}=)"
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{name}: argument {place} is {argument.name}"
        if argument.default is not argument.empty:
            yield f"{name}: {argument.name} defaults to {argument.default!r}"
        else:
            yield f"{name}: needs {argument.name}"


def classes_in(hint):
    if inspect.isclass(hint) and hint.__module__.startswith("truephase"):
        yield hint
    for inner in typing.get_args(hint):
        yield from classes_in(inner)


def members(name, kind, listed, depth=0):
    """The attributes and methods that are `listed`, and theirs in turn."""
    hints = typing.get_type_hints(kind) if dataclasses.is_dataclass(kind) else {}
    hints |= {key: field.annotation for key, field in getattr(kind, "model_fields", {}).items()}
    for key, value in vars(kind).items():
        if isinstance(value, property):
            hints[key] = value.fget.__annotations__.get("return")
    for key in sorted({*vars(kind), *hints}):
        if key[0] != "_" and not key.startswith("model_") and (listed is None or key in listed):
            yield f"{name}.{key}"
            if inspect.isfunction(method := vars(kind).get(key)):
                yield from arguments(f"{name}.{key}", method)
            for inner in classes_in(hints.get(key)) if depth < 2 else ():
                yield from members(f"{name}.{key}", inner, listed, depth + 1)


def names(listed):
    for module in (truephase, paper):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            yield name
            if inspect.isfunction(value):
                yield from arguments(name, value)
                hint = value.__annotations__.get("return")
                for kind in classes_in(hint):
                    yield from members(f"{name}()", kind, None if key in WHOLLY_PUBLIC else listed)
            elif inspect.isclass(value):
                yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-1])
                yield from (f"{name}.{k} = {v.value}" for k, v in enum_members(value).items())
                yield from members(name, value, listed)
                if key in (
                    "Settings",
                    "Cluster",
                    "Engine",
                    "Frames",
                    "MeterReadings",
                    "BranchModel",
                    "Site",
                    "Event",
                    "Result",
                ):
                    yield from arguments(name, value)


def enum_members(kind):
    return getattr(kind, "__members__", {})


def options():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            for flag in (*option.opts, *option.secondary_opts):
                if flag[0] == "-":
                    yield f"truephase {name} {flag}, by default {option.default}"


def routes():
    from truephase.live.web.app import make_app

    state = MagicMock(site=truephase.load_site(Path(__file__).parent / "data/format1/site.toml"))
    several = inspect.signature(make_app).parameters.keys() & {"boards", "states"}
    described = make_app([state] if several else state, None).openapi()
    for path, methods in described["paths"].items():
        for verb, route in methods.items():
            yield f"{verb} {path}"
            yield from (f"{verb} {path}?{query['name']}" for query in route.get("parameters", ()))
    for name, schema in described["components"]["schemas"].items():
        yield from (f"JSON {name}.{key}" for key in schema.get("properties", ()))


def columns():
    for name in ("OFFSETS", "EVENTS", "VOLTAGES"):
        for place, column in enumerate(getattr(results, name)):
            yield f"{name.lower()}: column {place} is {column.name}, {column.type}"


def describe(manual, examples):
    """`manual` is the text of api.md, which lists the public attributes."""
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    scripts = [
        f"example {path.name} {hashlib.sha256(path.read_text('utf-8').encode()).hexdigest()[:16]}"
        for path in examples.glob("*.py")
    ]
    return {*names(listed), *options(), *routes(), *columns(), *scripts}


if __name__ == "__main__":
    page = Path(sys.argv[1])
    print(*sorted(describe(page.read_text("utf-8"), page.parent.parent / "examples")), sep="\n")

"""The public interface of whichever version is installed, as plain data."""

import dataclasses
import inspect

import typer

import gpu_rbergomi as rb
from gpu_rbergomi import compat
from gpu_rbergomi.cli.main import app


def parameters(function):
    """The name, kind and default of each."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else _shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _shown(value):
    return value.__name__ if inspect.ismodule(value) else repr(value)


def describe_class(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("gpu_rbergomi")]
    members = sorted({name for base in ours for name in vars(base) if not name.startswith("_")})
    methods = [name for name in members if inspect.isroutine(getattr(cls, name))]
    methods += [name for name in ("__init__", "__call__", "__len__") if name in vars(cls)]
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return {
        "bases": [base.__name__ for base in cls.__mro__ if base.__module__ == "builtins"],
        "members": sorted({*members, *fields}),
        "methods": {name: parameters(getattr(cls, name)) for name in methods},
    }


def describe_command(command):
    """By flag, or by name for an argument: its default, and whether it may repeat."""
    return {
        flag: ["required" if p.required else repr(p.default), p.multiple]
        for p in command.params
        for flag in p.opts + p.secondary_opts
    }


def describe():
    public = {name: getattr(rb, name) for name in rb.__all__ if name != "__version__"}
    public |= {f"compat.{name}": getattr(compat, name) for name in ("rBergomi", "bs", "bsinv")}
    root = typer.main.get_command(app)
    return {
        "modules": {name: value.__module__ for name, value in public.items()},
        "functions": {n: parameters(v) for n, v in public.items() if inspect.isfunction(v)},
        "classes": {n: describe_class(v) for n, v in public.items() if inspect.isclass(v)},
        "statuses": {status.name: status.value for status in rb.Status},
        "flags": {n: describe_command(c) for n, c in {"": root, **root.commands}.items()},
    }

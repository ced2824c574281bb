"""Writes a module as C++: a structure for each function's frame, and a launcher for each kernel."""

import re
from typing import NamedTuple

from emulator.ptx import arithmetic, effects
from emulator.ptx.operands import Operands, Scope, identifier, raw
from emulator.ptx.parse import Label, bits, parse, split_operands

_HANDLERS = arithmetic.HANDLERS | effects.HANDLERS
_TEMPORARIES = ["address", "scratch", "discarded"]


class Kernel(NamedTuple):
    launcher: str
    shared_bytes: int
    most_threads: int


def translate(ptx):
    """The C++ text, and the kernels by name."""
    variables, functions = parse(ptx)
    shared = [variable for variable in variables if variable.space == "shared"]
    in_memory = [variable for variable in variables if variable.space != "shared"]
    addresses = {variable.name: f"(u64){identifier(variable.name)}" for variable in in_memory}
    declarations = [_global(variable, addresses) for variable in in_memory]
    mappings = [f"sim_map({addresses[v.name]}, {v.size}, ANY_DEVICE);" for v in in_memory]
    definitions, kernels = [], {}
    for function in functions:
        scope = Scope(dict(addresses), {each.name: each for each in functions})
        shared_bytes = _place_variables(function, shared, scope)
        body = "\n".join(_statement(statement, scope) for statement in function.statements)
        frame, run = _frame_and_run(function, body, scope)
        declarations.append(frame)
        definitions.append(run)
        if function.is_kernel:
            launcher = f"launch_{identifier(function.name)}"
            definitions.append(_launcher(launcher, function, bool(scope.waits)))
            kernels[function.name] = Kernel(launcher, shared_bytes, function.most_threads)
        elif scope.waits or shared_bytes:
            raise NotImplementedError(
                "a barrier or shared memory in a function that is not inlined"
            )
    start = f'extern "C" void map_globals() {{ {" ".join(mappings)} }}'
    return "\n".join(['#include "ptx.h"', *declarations, *definitions, start]), kernels


def _global(variable, addresses):
    type_, count = f"u{bits(variable.type)}", variable.size * 8 // bits(variable.type)
    texts = split_operands((variable.value or "0").strip().strip("{}"))
    values = (raw(re.sub(r"generic\((.*)\)", r"\1", text), addresses) for text in texts)
    initial = ", ".join(f"({type_}){value}" for value in values)
    return f"alignas(16) static {type_} {identifier(variable.name)}[{count}] = {{{initial}}};"


def _place_variables(function, module_shared, scope):
    """Gives every variable an address, and returns the bytes of shared memory that they take."""
    text = str(function.statements)
    used = [variable for variable in module_shared if variable.name in text]
    offset = 0
    # Shared memory that is sized at the launch comes last.
    for variable in sorted(
        [*used, *function.variables, *function.results, *function.parameters],
        key=lambda variable: variable.size == 0,
    ):
        if variable.space == "shared":
            offset += -offset % 16
            scope.addresses[variable.name] = f"(grid.shared + {offset})"
            offset += variable.size
        else:
            scope.addresses[variable.name] = f"(u64){identifier(variable.name)}"
    return offset


def _statement(statement, scope):
    if isinstance(statement, Label):
        return f"{identifier(statement.name)}:;"
    op = Operands(statement, scope)
    text = _HANDLERS.get(statement.operation, arithmetic.compute)(op)
    return f"if ({op.raw(statement.guard)}) {{ {text} }}" if statement.guard else text


def _frame_and_run(function, body, scope):
    """A function that waits keeps its registers in its frame, and jumps back to where it was."""
    words = set(re.findall(r"\w+", body))
    used = sorted({identifier(register) for register in function.registers} & words)
    registers = f"u64 {', '.join(_TEMPORARIES + used)};"
    sizes = {}  # a name can be declared again in a nested block
    for variable in function.variables:
        if variable.space != "shared":
            sizes[variable.name] = max(variable.size, sizes.get(variable.name, 0))
    storage = "static inline " if function.is_kernel else ""  # all threads share the arguments
    members = [
        *(_bytes(v.name, v.size, storage) for v in function.results + function.parameters),
        *(_bytes(name, size) for name, size in sizes.items()),
    ]
    name = f"Frame_{identifier(function.name)}"
    if scope.waits:
        members.append(registers)
        cases = " ".join(f"case {point}: goto resume_{point};" for point in scope.waits)
        opening = f"switch (thread->resume_at) {{ {cases} }}"
    else:
        opening = registers
    frame = f"struct {name} {{ {' '.join(members)} void run(); }};"
    return frame, f"void {name}::run() {{\n{opening}\n{body}\n}}"


def _bytes(name, size, storage=""):
    return f"alignas(16) {storage}char {identifier(name)}[{size}];"


def _launcher(launcher, function, waits):
    frame = f"Frame_{identifier(function.name)}"
    copies = " ".join(
        f"__builtin_memcpy({frame}::{identifier(each.name)}, arguments[{place}], {each.size});"
        for place, each in enumerate(function.parameters)
    )
    run = f"(({frame}*)kept)->run();" if waits else f"{frame} frame; frame.run();"
    kept_bytes = f"sizeof({frame})" if waits else 0
    return (
        f'extern "C" int {launcher}(void** arguments) {{ {copies}\n'
        f"  return sim_launch([](void* kept) {{ {run} }}, {kept_bytes});\n}}"
    )

"""Compiles kernels for real GPUs with no GPU present, and reads the machine code."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends.cuda.source import NVRTC_OPTIONS, source

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
_FP64 = re.compile(r"D(ADD|MUL|FMA|SETP|MNMX)\b|\S*\.F64|MUFU\.\w+64")

Listing = list[tuple[int, str]]


class Compiled(NamedTuple):
    cubin: bytes
    symbols: dict[str, str]
    """The mangled name of each kernel."""
    log: str

    def resources(self, kernel: str) -> tuple[int, int]:
        """Registers a thread, and bytes of spills."""
        report = self.log.split(f"Function properties for {self.symbols[kernel]}\n")[1]
        spills = re.search(r"(\d+) bytes spill stores, (\d+) bytes spill loads", report)
        return int(re.search(r"Used (\d+) registers", report)[1]), int(spills[1]) + int(spills[2])


class Counts(NamedTuple):
    """Of instructions. Both sides of a branch are counted, so these are upper bounds."""

    instructions: float
    fp64: float
    """With the conversions, which take the same unit."""
    special: float
    """Those for the special-function unit, which has a fraction of the issue rate."""
    fp32: float
    """With the integer multiplications, which take the same lanes."""


def compile_kernels(file: str, kernels: list[str], architecture: int) -> Compiled:
    """With the options that CuPy would use on such a card."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source(file), file, [], [])
    for kernel in kernels:
        nvrtc.addNameExpression(program, kernel)
    options = [*NVRTC_OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    symbols = {kernel: nvrtc.getLoweredName(program, kernel) for kernel in kernels}
    # CuPy strips a last zero byte, which the disassembler needs.
    return Compiled(nvrtc.getCUBIN(program) + b"\0", symbols, nvrtc.getProgramLog(program))


def disassemble(compiled: Compiled) -> dict[str, Listing]:
    """Each kernel's instructions, as their addresses and their text without predicates."""
    folder = _disassemblers_folder()
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.cubin)
        file.flush()
        command = [folder / "cuobjdump", "-sass", file.name]
        text = subprocess.check_output(command, text=True, env={"PATH": str(folder)})
    listings = dict(part.split("\n", 1) for part in text.split("Function : ")[1:])
    pattern = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\w+\s+)?([^;]+);")
    return {
        kernel: [(int(address, 16), line) for address, line in pattern.findall(listings[symbol])]
        for kernel, symbol in compiled.symbols.items()
    }


def _disassemblers_folder() -> Path:
    """That of the extra `dev`, or else of a CUDA toolkit."""
    wheels = find_spec("nvidia")
    roots = wheels.submodule_search_locations if wheels else []
    in_wheels = (tool for root in roots for tool in Path(root).glob("*/bin/cuobjdump"))
    if not (tool := next(in_wheels, None) or shutil.which("cuobjdump")):
        raise FileNotFoundError("cuobjdump is not installed. It comes with the extra `dev`.")
    return Path(tool).parent


def loops(listing: Listing) -> list[range]:
    """The addresses within each."""
    return [
        range(int(target[1], 16), address + 1)
        for address, line in listing
        if (target := re.match(r"BRA\b.*\b0x([0-9a-f]+)\s*$", line))
        and int(target[1], 16) < address
    ]


def count(listing: Listing, times: Callable[[int], float]) -> Counts:
    """`times` says how often the instruction at an address runs."""
    special = "MUFU", "I2F ", "I2F.", "F2I", "BREV"
    fp32 = "FADD", "FMUL", "FFMA", "IMAD", "IMUL"
    kinds = [
        (1, bool(_FP64.match(line)), line.startswith(special), line.startswith(fp32))
        for _, line in listing
    ]
    return Counts._make((np.array([times(address) for address, _ in listing]) @ kinds).tolist())


def step_addresses(listing: Listing) -> range:
    """The path kernel's shortest loop that holds every exponential. One turn of it is two steps."""
    exponentials = [address for address, line in listing if line.startswith("MUFU.EX2")]
    return min((loop for loop in loops(listing) if all(a in loop for a in exponentials)), key=len)


def step_loop(listing: Listing) -> Counts:
    """For each step of an antithetic pair. The Sobol bridge's inner loop is counted once for each
    turn, which is its average."""
    loop = step_addresses(listing)
    return count(listing, lambda address: (address in loop) / 2)

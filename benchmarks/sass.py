"""Compiles kernels for real GPUs with no GPU present, and reads the machine code."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from gpu_rbergomi.backends.cuda.source import OPTIONS, source

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
_FP64 = re.compile(r"D(ADD|MUL|FMA|SETP|MNMX)\b|\S*\.F64|MUFU\.\w+64")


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


class Loop(NamedTuple):
    """For each step of an antithetic pair."""

    instructions: float
    fp64: float
    special: float
    """Those for the special-function unit, which has a fraction of the issue rate."""


def compile_kernels(file: str, kernels: list[str], architecture: int) -> Compiled:
    """With the options that CuPy would use on such a card."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source(file), file, [], [])
    for kernel in kernels:
        nvrtc.addNameExpression(program, kernel)
    options = [*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    symbols = {kernel: nvrtc.getLoweredName(program, kernel) for kernel in kernels}
    # CuPy strips a last zero byte, which the disassembler needs.
    return Compiled(nvrtc.getCUBIN(program) + b"\0", symbols, nvrtc.getProgramLog(program))


def disassemble(compiled: Compiled) -> dict[str, list[tuple[int, str]]]:
    """Each kernel's instructions, as their addresses and their text without predicates."""
    import nvidia

    folder = next(
        tool.parent for root in nvidia.__path__ for tool in Path(root).glob("*/bin/cuobjdump")
    )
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


def step_loop(listing: list[tuple[int, str]]) -> Loop:
    """The shortest loop that holds every exponential. One turn of it is two steps.

    The Sobol bridge's inner loop is counted once for each step, which is its average.
    """
    exponentials = [address for address, line in listing if line.startswith("MUFU.EX2")]
    loops = [
        (int(target[1], 16), address)
        for address, line in listing
        if (target := re.match(r"BRA\b.*\b0x([0-9a-f]+)\s*$", line))
    ]
    first, last = min(
        (loop for loop in loops if loop[0] <= exponentials[0] and exponentials[-1] <= loop[1]),
        key=lambda loop: loop[1] - loop[0],
    )
    body = [line for address, line in listing if first <= address <= last]
    fp64 = sum(bool(_FP64.match(line)) for line in body)
    special = sum(line.startswith(("MUFU", "I2F ", "I2F.", "F2I", "BREV")) for line in body)
    return Loop(len(body) / 2, fp64 / 2, special / 2)

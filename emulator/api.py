"""The table of emulated C functions, and the one callback through which they are all reached."""

import ctypes
import struct
import sys
import threading
import traceback

from emulator.machine import machine

INVALID_VALUE, OUT_OF_MEMORY, INVALID_DEVICE, INVALID_HANDLE = 1, 2, 101, 400
NOT_FOUND, NOT_SUPPORTED, UNKNOWN = 500, 801, 999

FUNCTIONS = {}
_one_at_a_time = threading.RLock()


class CudaError(Exception):
    """Becomes the function's return code."""

    def __init__(self, code, why):
        super().__init__(why)
        self.code = code


def provides(signature, *names):
    """Registers a function. `signature` has a letter for each argument that it uses: p for a
    pointer or a size, and i for an int."""

    def register(function):
        FUNCTIONS.update(dict.fromkeys(names, (signature, function)))
        return function

    return register


def write(address, layout, *values):
    """Store values at a C pointer, laid out as by the struct module."""
    packed = struct.pack(layout, *values)
    ctypes.memmove(address, packed, len(packed))


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_uint64))
def dispatch(name, words):
    name = name.decode()
    with _one_at_a_time:
        machine.calls[name] += 1
        try:
            if name not in FUNCTIONS:
                raise CudaError(NOT_SUPPORTED, "this function is not emulated")
            signature, function = FUNCTIONS[name]
            function(*(_argument(kind, words[place]) for place, kind in enumerate(signature)))
        except CudaError as error:
            return _fail(error.code, f"{name}: {error}")
        except BaseException:  # nothing may unwind into C, and nothing may pass for a success
            return _fail(UNKNOWN, f"{name}: {traceback.format_exc()}")
    return 0


def _argument(kind, word):
    return word if kind == "p" else ctypes.c_int(word).value


def _fail(code, why):
    machine.last_error = why
    if code != OUT_OF_MEMORY:
        print(f"emulator: {why}", file=sys.stderr)
    return code

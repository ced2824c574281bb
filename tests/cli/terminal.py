"""Runs the command on a terminal of 80 columns."""

import os
import pty
import select
import signal
import subprocess
import sys


def on_a_terminal(*arguments, interrupt_at=None):
    """What the terminal shows, and the exit code."""
    ours, theirs = pty.openpty()
    environment = os.environ | {"COLUMNS": "80", "TERM": "xterm"}
    command = [sys.executable, "-m", "gpu_rbergomi", *map(str, arguments)]
    shown = b""
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
        while process.poll() is None or select.select([ours], [], [], 0)[0]:
            if select.select([ours], [], [], 0.05)[0]:
                shown += os.read(ours, 1 << 16)
            if interrupt_at and interrupt_at in shown:
                process.send_signal(signal.SIGINT)
                interrupt_at = None
                try:
                    process.wait(timeout=10)
                finally:
                    process.kill()  # or leaving this block would wait for the whole run
    os.close(ours), os.close(theirs)
    return shown.decode(), process.returncode

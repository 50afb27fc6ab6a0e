"""Runs a queue library's own worker program."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def worker(program, *arguments):
    """Stops the worker as an operator would, and requires a clean exit."""
    command = [Path(sys.executable).with_name(program), *arguments]
    with subprocess.Popen(command, cwd=Path(__file__).parent) as process:
        try:
            yield
        finally:
            process.terminate()
            try:
                process.wait(timeout=30)
            finally:
                process.kill()
    assert process.returncode == 0

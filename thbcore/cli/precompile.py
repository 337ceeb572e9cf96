"""Halving the wait for the first compilation, by letting a second process share it.

A process compiles the kernels one by one as it imports them. A helper process compiles them in the
opposite order into the same cache, so the two meet halfway.
"""

import atexit
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module

from thbcore.support import kernels
from thbcore.support.threads import thread_count

# The flag -P keeps files of the working folder from being imported.
HELPER = [sys.executable, "-P", "-c", f"import {__name__} as helper; helper.compile_backwards()"]


@cache
def _start_helper() -> None:
    if thread_count() > 1:
        silent = subprocess.DEVNULL
        helper = subprocess.Popen(HELPER, stdin=silent, stdout=silent, stderr=silent)
        atexit.register(helper.kill)


def compile_on_two_cores() -> None:
    """Have a helper started as soon as a kernel is missing from the cache, if a core is free."""
    kernels.before_compiling = _start_helper


def compile_backwards() -> None:
    """The helper's work: import all modules without their kernels, and then compile these.

    The modules are of no use afterwards, so this needs a process of its own.
    """
    kernel, waiting = kernels.kernel, list[tuple[str, Callable[..., object]]]()

    def postponed(signature: str) -> Callable[[Callable[..., object]], None]:
        return lambda function: waiting.append((signature, function))

    vars(kernels)["kernel"] = postponed
    for module in ("runs.runner", "runs.verification.verify"):
        import_module(f"thbcore.{module}")
    for signature, function in reversed(waiting):
        kernel(signature)(function)

"""Trying every point at which one thread could interrupt another, without using threads."""

import itertools
import sys


def interleavings(*modules):
    """Yield a `run(function, interruption)` for each bytecode that it executes in these modules.

    Each `run` calls the function, and calls the interruption before one of those bytecodes, as a
    switch of threads would. The last one calls the interruption after the function has returned.
    """
    files, was_late = {module.__file__ for module in modules}, False

    def run(point, function, interruption):
        nonlocal was_late
        steps, previous = itertools.count(), sys.gettrace()

        def trace(frame, event, _):
            if frame.f_code.co_filename not in files:
                return None
            frame.f_trace_opcodes = True
            if event == "opcode" and next(steps) == point:
                interruption()
            return trace

        sys._getframe().f_trace_opcodes = True  # Python 3.12 needs this before `settrace`.
        sys.settrace(trace)
        try:
            result = function()
        finally:
            sys.settrace(previous)
        if was_late := next(steps) <= point:
            interruption()
        return result

    for point in itertools.count():
        yield lambda *calls, point=point: run(point, *calls)
        if was_late:
            return

"""llama.cpp's server, with your model or SmolLM2's 135M. `make demo-model` installs its needs."""

import argparse
import os
import shutil
import signal
import sys
from pathlib import Path

PROGRAM = shutil.which("llama-server", path=Path(sys.prefix, "llama.cpp", "bin"))
PROGRAM = PROGRAM or shutil.which("llama-server")
SMOLLM2 = Path(sys.prefix, "smollm2.gguf")


def what_is_missing(gguf):
    if PROGRAM is None:
        return "llama-server is not on the PATH: install llama.cpp, or micromamba for make to do it"
    return None if gguf.is_file() else f"there is no file {gguf}"


def stop_with_stdin():
    """This process becomes llama-server, which reads no input. So a child watches for its end."""
    server = os.getpid()
    if os.fork() == 0:
        try:
            sys.stdin.buffer.read()
            if os.getppid() == server:
                os.kill(server, signal.SIGKILL)
        finally:
            os._exit(0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("--embeddings", action="store_true")
    parser.add_argument("--gguf", type=Path, default=SMOLLM2, help="served under its stem")
    parser.add_argument("--stop-with-stdin", action="store_true")
    options, for_llama_cpp = parser.parse_known_args()
    if missing := what_is_missing(options.gguf):
        parser.error(missing)
    command = [PROGRAM, "--model", options.gguf, "--alias", options.gguf.stem]
    command += ["--host", "127.0.0.1", "--port", str(options.port)]
    command += ["--ctx-size", "2048", "--parallel", "1", "--threads", "1"]
    if options.embeddings:
        command += ["--embeddings", "--pooling", "mean"]
    if options.stop_with_stdin:
        stop_with_stdin()
    os.execv(PROGRAM, command + for_llama_cpp)

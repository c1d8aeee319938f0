"""Finding the `ops` of a file or module."""

from __future__ import annotations

import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

from alkcall.node.config import ConfigError
from alkcall.registry.registry import OperationRegistry

_OURS = (str(Path(__file__).parent.parent), "<frozen ", str(Path(importlib.__file__).parent))


def load_operations(source: str) -> OperationRegistry:
    """`source` is a path to a Python file, or the name of a module."""
    is_file = source.endswith(".py") or "/" in source
    if is_file and not Path(source).is_file():
        raise ConfigError(f"there is no file {source}")
    try:
        module = _import_file(Path(source).resolve()) if is_file else _import_module(source)
    except (Exception, SystemExit) as exc:
        raise ConfigError(f"cannot load {source}: {_describe(exc)}") from exc
    ops = getattr(module, "ops", None)
    if not isinstance(ops, OperationRegistry):
        raise ConfigError(f"{source} has no registry named ops; add ops = OperationRegistry()")
    return ops


def _import_module(name: str) -> ModuleType:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    # Last in the search, so that it finds its neighbours and a `queue.py` there breaks nothing.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    name = path.stem.replace(".", "_")
    while name in sys.modules or name in sys.stdlib_module_names:
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return sys.modules[name]
        name += "_"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError("it is not a Python file")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def _describe(exc: BaseException) -> str:
    frames = [
        f for f in traceback.extract_tb(exc.__traceback__) if not f.filename.startswith(_OURS)
    ]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(exc).__name__}: {exc}{place}"

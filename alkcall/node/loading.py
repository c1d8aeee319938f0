"""Builds a node's registry from its files, modules and adapters."""

from __future__ import annotations

import ast
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType

from alkcall.node.config import Config, ConfigError
from alkcall.registry.registry import OperationRegistry

# Frames from these paths are left out when a failed import is described.
_LOADER_FOLDERS = (str(Path(__file__).parent.parent), str(Path(importlib.__file__).parent))
_LOADER_PATHS = (*_LOADER_FOLDERS, "<frozen ", ast.__file__)


def split_source(source: str) -> tuple[str, str, bool]:
    """Split a source into its file or module, its registry's name, and whether it is a file."""
    place, colon, name = source.rpartition(":")
    if not (colon and name.isidentifier()):
        place, name = source, "ops"
    return place, name, place.endswith(".py") or "/" in place


def load_operations(source: str) -> OperationRegistry:
    """Import a registry. `source` is a Python file or a module, and may end with `:name`."""
    place, name, is_file = split_source(source)
    if is_file and not Path(place).is_file():
        raise ConfigError(f"there is no file {place}")
    try:
        module = _import_file(Path(place).resolve()) if is_file else _import_module(place)
    except (Exception, SystemExit) as exc:
        raise ConfigError(f"cannot load {place}: {_describe(exc)}") from exc
    ops = getattr(module, name, None)
    if not isinstance(ops, OperationRegistry):
        others = [k for k, value in vars(module).items() if isinstance(value, OperationRegistry)]
        fix = f"write {place}:{others[0]}" if others else f"add {name} = OperationRegistry()"
        raise ConfigError(f"{place} has no registry named {name}; {fix}")
    return ops


def _import_module(name: str) -> ModuleType:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    # Last in the search, so that it finds its neighbours and a `queue.py` there breaks nothing.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    if levels := _levels_of_relative_imports(path):
        return _import_in_package(path, levels)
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


def _levels_of_relative_imports(path: Path) -> int:
    nodes = ast.walk(ast.parse(path.read_bytes(), str(path)))
    return max((node.level for node in nodes if isinstance(node, ast.ImportFrom)), default=0)


def _import_in_package(path: Path, levels: int) -> ModuleType:
    """Import a file that uses relative imports, as a module of a package.

    The package begins as far up as those imports reach, or as `__init__.py` files do.
    """
    top = path.parents[min(levels, len(path.parents)) - 1]
    while (top.parent / "__init__.py").is_file():
        top = top.parent
    if str(top.parent) not in sys.path:
        sys.path.append(str(top.parent))
    package = top.name.replace(".", "_")
    while True:  # Find a name that is free, or that already means this package.
        found = importlib.util.find_spec(package)
        if found is None:
            spec = importlib.util.spec_from_file_location(
                package, top / "__init__.py", submodule_search_locations=[str(top)]
            )
            assert spec is not None and spec.loader is not None
            sys.modules[package] = module = importlib.util.module_from_spec(spec)
            if (top / "__init__.py").is_file():
                spec.loader.exec_module(module)
        if found is None or str(top) in (found.submodule_search_locations or ()):
            parts = path.relative_to(top).with_suffix("").parts
            return importlib.import_module(".".join([package, *parts]).removesuffix(".__init__"))
        package += "_"


def _describe(exc: BaseException) -> str:
    stack = traceback.extract_tb(exc.__traceback__)
    frames = [frame for frame in stack if not frame.filename.startswith(_LOADER_PATHS)]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(exc).__name__}: {exc}{place}"


def build_registry(
    config: Config, registries: Iterable[OperationRegistry], note: Callable[[str], object] = len
) -> OperationRegistry:
    registry, loaded = OperationRegistry(), []
    for source in config.operations:
        note(f"the import of {source}")
        loaded.append(load_operations(source))
    for other in dict.fromkeys([*loaded, *registries]):
        try:
            registry.include(other)
            registry.borrow_middleware(other)
        except ValueError as exc:
            raise ConfigError(str(exc)) from None
    note("the adapters")
    for adapter in config.adapters:
        adapter.load(registry)
    return registry

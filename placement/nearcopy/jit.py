"""How kernels are compiled, and when their machine code on disk is out of date."""

import fcntl
import hashlib
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Only unindented ones, which give a kernel its globals. Parsing the modules would slow every start.
_IMPORT = re.compile(r"^(?:from ([\w.]+) import (\([^)]*|.*)|import ([\w.]+))", re.MULTILINE)
_TURN_SECONDS = 20


def kernel(function: _Function) -> _Function:
    """Compile with Numba on first use. Kernels release the GIL, so threads run them side by side."""
    return _compiled(function)


def inner_kernel(function: _Function) -> _Function:
    """A kernel that makes no array, for other kernels' loops.

    It does not count references to its arguments, which for tuples of arrays costs more than a short call.
    """
    return _compiled(function, _nrt=False)


def kernel_without_nans(function: _Function) -> _Function:
    """A kernel that meets no NaN, so that ``min`` and ``max`` of floats need no branch."""
    return _compiled(function, fastmath={"nnan", "nsz"})


def inlined(function: _Function) -> _Function:
    """A few lines that are compiled into each kernel that calls them."""
    return _compiled(function, inline="always")


def _compiled(function: _Function, **options: object) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    options |= {"nopython": True, "nogil": True, "no_cfunc_wrapper": True}
    return cast(_Function, _Kernel(function, targetoptions=options))


class _Cached(CPUDispatcher):  # type: ignore[misc]
    """A function whose machine code is kept on disk."""

    def __init__(self, function: Callable[..., Any], **settings: Any) -> None:
        super().__init__(function, **settings)
        self._compiling = ExitStack()
        # No cache directory may be writable, as in a read-only container, or the source may not be files.
        with suppress(RuntimeError, OSError):
            self._cache = _KernelCache(function, type(self).__name__, self._compiling)

    def compile(self, signature: object) -> object:
        with global_compiler_lock, self._compiling:
            return super().compile(signature)


class _Kernel(_Cached):
    """A kernel as Python calls it. Other kernels call its ``_Callee``."""

    @cached_property
    def _callee(self) -> "_Callee":
        return _Callee(self.py_func, targetoptions=self.targetoptions | {"no_cpython_wrapper": True})

    @property
    def _numba_type_(self) -> object:
        return self._callee._numba_type_


class _Callee(_Cached):
    """A kernel without the code that unpacks Python's arguments, which can take longest to compile."""

    def get_call_template(self, args: Sequence[object], kws: dict[str, object]) -> object:
        # Numba would compile again for each constant, and for each variable that starts as one.
        return super().get_call_template([numba.types.unliteral(each) for each in args], kws)


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba stamps machine code with the kernel's own file, but compiles in kernels and constants of others.

    Here the stamp covers those too. It is in the files' names, because Numba writes the index before
    the code, and would pair a new index with old code of the same name.
    """

    def __init__(self, function: Callable[..., Any], form: str, compiling: ExitStack) -> None:
        super().__init__(function)
        stamp = _code_stamp(Path(function.__code__.co_filename), function.__module__)
        self._prefix = f"{self._impl.filename_base}.{stamp}"
        self._cache_file = IndexDataCacheFile(self.cache_path, self._prefix + form, stamp)
        self._lock, self._compiling = Path(self.cache_path, f"{self._prefix}{form}.nbl"), compiling

    def load_overload(self, signature: object, context: object) -> object:
        """Of the processes that miss a kernel together, one compiles it and the others load that."""
        if (code := super().load_overload(signature, context)) is not None:
            return code
        with suppress(OSError):
            _take_turn(self._compiling.enter_context(self._lock.open("ab")))
        return super().load_overload(signature, context)

    def save_overload(self, signature: object, code: object) -> None:
        with suppress(OSError):
            for path in Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[icl]"):
                if not path.name.startswith(self._prefix):
                    path.unlink(missing_ok=True)
        super().save_overload(signature, code)


def _take_turn(lock: BinaryIO) -> None:
    """Lock the file until it is closed, or give up, since its holder may be frozen."""
    deadline = time.monotonic() + _TURN_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.02)


@cache
def _code_stamp(file: Path, module: str) -> str:
    """A digest of a module, and of all that it imports from its own package, directly or not."""
    root = file.absolute().parents[module.count(".") + (file.stem == "__init__")]
    digests, waiting = {}, [file.absolute(), Path(__file__)]
    while waiting:
        if (path := waiting.pop()) not in digests:
            digests[path], imported = _source(root, path, module.partition(".")[0])
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:16]


@cache
def _source(root: Path, file: Path, package: str) -> tuple[bytes, list[Path]]:
    """A file's digest, and the files of ``package`` that it imports."""
    text = file.read_bytes()
    stems = [root.joinpath(*name) for name in _imported(text.decode()) if name[0] == package]
    candidates = (path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py"))
    return hashlib.sha256(text).digest(), [path for path in candidates if path.is_file()]


def _imported(text: str) -> Iterator[list[str]]:
    """Dotted names, in parts. A name that is imported from a module may be a module too."""
    for source, names, whole in _IMPORT.findall(text):
        yield (parts := (source or whole).split("."))
        yield from ([*parts, name] for name in re.findall(r"\b[a-z_]\w*", names))

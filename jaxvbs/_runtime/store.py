"""Programs on disk, so that a later process neither traces nor compiles them.

`jax.export` saves the tracing, and JAX's own cache saves the compiling. `programs.stored` is the
way in. An *entry* is the file of one exported program:

    name       the SHA-256 of all that the program depends on, and ".program"
    seal       `MARK`, and the SHA-256 of the name and the content
    content    a pickle of the serialised export, and of the outline of its result

`docs/performance.md` states the format for users.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import stat
from collections.abc import Callable
from pathlib import Path
from types import NotImplementedType

import equinox as eqx
import jax
from jax.experimental.compilation_cache import compilation_cache
from jaxtyping import Array, PyTree

from .._core.checks import is_transformed
from .._core.tracing.device import is_stated, on_cpu
from .atomic import atomic_write

MARK = b"jaxvbs program 2\n"
"""The first line of an entry, with the version of the format."""

SEAL_BYTES = len(MARK) + hashlib.sha256().digest_size

MAX_BYTES = 256_000_000
"""The size of the folder past which the oldest entries go. It trades disk space for compiling."""

_LIBRARY_PACKAGES = ("builtins", "copyreg", "equinox", "jax", "jaxlib", "jaxvbs")
"""The packages whose classes and functions may be part of an entry's name."""

_folder: Path | None = None
"""Where the entries are, once `keep_programs` has been called."""


def keep_programs(folder: str | os.PathLike | None = None) -> None:
    """Keep compiled programs on disk, for later runs of your program.

    This turns on JAX's compilation cache in `folder`, unless you have already given that cache a
    folder of its own. Calls of `smooth` outside JAX's transformations then skip tracing too, if
    they use only the library's own noise models.

    Args:
        folder: The folder for the programs, by default `jaxvbs/programs` in your cache directory.
            You may delete the folder at any time. It holds code, so a folder to which other users
            can write is refused.

    Examples:
        >>> import tempfile
        >>> vbs.keep_programs(tempfile.mkdtemp())
    """
    import platformdirs  # only here, as a machine that is set up for a GPU may lack it

    global _folder
    default = platformdirs.user_cache_path("jaxvbs", appauthor=False) / "programs"
    path = default if folder is None else Path(folder).absolute()
    path.mkdir(0o700, parents=True, exist_ok=True)
    if _others_can_write_to(path):
        raise PermissionError(f"Others can write to {path}, which would hold code. Run chmod 700.")
    # JAX's cache follows to the new folder if it had none, or if an earlier call gave it one.
    if jax.config.values["jax_compilation_cache_dir"] in (None, str(_folder)):
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        compilation_cache.reset_cache()
    _folder = path


def _others_can_write_to(path: Path) -> bool:
    if os.name != "posix":
        return False
    status = path.stat()
    return status.st_uid != os.geteuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


# The name of an entry.


class _LibraryPickler(pickle.Pickler):
    """Refuses a user's classes and functions, whose code may change under the same name."""

    def reducer_override(self, value: object) -> NotImplementedType:
        is_class_or_function = callable(value) and hasattr(value, "__qualname__")
        definition = value if is_class_or_function else type(value)
        package = str(definition.__module__).partition(".")[0]
        if package not in _LIBRARY_PACKAGES:
            raise pickle.PicklingError(package)
        return NotImplemented  # which lets pickle go on as usual


def entry_for(identity: tuple[object, ...], inputs: tuple[PyTree, ...]) -> Path | None:
    """Return the path of a call's entry, or None if its program is not to be kept.

    The name covers all that the program depends on: the `identity` of the function and its static
    arguments, the structure and types of the inputs, JAX's settings, and the installation. A call
    is kept only if it is direct, runs on one device of the default kind, and has no user's code.
    """
    if _folder is None or is_transformed(inputs) or not jax.sharding.get_abstract_mesh().empty:
        return None
    if is_stated():  # the call is placed on another kind of device than it would be exported for
        return None
    leaves, structure = jax.tree.flatten(inputs)
    if any(isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 for leaf in leaves):
        return None
    types = [(aval.shape, aval.dtype.name, aval.weak_type) for aval in map(jax.typeof, leaves)]
    config = sorted(
        (name, value) for name, value in jax.config.values.items() if "cache" not in name
    )
    description = io.BytesIO()
    pickler = _LibraryPickler(description)
    pickler.fast = True  # no back references, which would depend on which equal objects are one
    try:
        pickler.dump((identity, structure, types, repr(config), _installation()))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return _folder / f"{hashlib.sha256(description.getvalue()).hexdigest()}.program"


@functools.cache
def _installation() -> str:
    """Return a hash of the package's source and weights, the libraries and the kind of device."""
    digest = hashlib.sha256(f"{jax.__version__} {eqx.__version__} {jax.default_backend()}".encode())
    package = Path(__file__).parents[1]
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.npz")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


# The content of an entry.


def exported(
    entry: Path, function: Callable[..., PyTree], inputs: tuple[PyTree, ...]
) -> Callable[..., PyTree]:
    """Return the function as the entry holds it, for inputs like these.

    An entry that is absent, damaged or misnamed is made anew, by tracing the function.
    """
    content = _sealed_content(entry)
    if content is None:
        content = _serialised(function, inputs)
        with contextlib.suppress(OSError):  # on a full disk, the next process is only slower
            with atomic_write(entry) as file:
                file.write(_seal(entry, content) + content)
            _prune(entry.parent)
    code, outline = pickle.loads(content)
    program = jax.export.deserialize(code)
    result_structure = jax.tree.structure(outline)

    def call(*inputs: PyTree) -> PyTree:
        return jax.tree.unflatten(result_structure, program.call(*jax.tree.leaves(inputs)))

    return call


def _sealed_content(entry: Path) -> bytes | None:
    """Return the content of an entry, or None if it cannot be read or does not match its seal."""
    try:
        with entry.open("rb") as file:
            seal = file.read(SEAL_BYTES)
            content = file.read()
    except OSError:
        return None
    return content if seal == _seal(entry, content) else None


def _serialised(function: Callable[..., PyTree], inputs: tuple[PyTree, ...]) -> bytes:
    """Return the content of the function's entry.

    JAX cannot store Equinox's trees. So the exported program maps leaves to leaves, and beside it
    goes an outline of the result: the same tree with 0 for each leaf.
    """
    leaves, input_structure = jax.tree.flatten(inputs)
    outlines = []

    def program(*leaves: Array) -> list[Array]:
        result = function(*jax.tree.unflatten(input_structure, leaves))
        outlines.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    # By default JAX exports for its default back end, also where the default device is a CPU.
    export = jax.export.export(jax.jit(program), platforms=["cpu"] if on_cpu() else None)
    code = export(*leaves).serialize()
    return pickle.dumps((code, outlines[0]))


def _seal(entry: Path, content: bytes) -> bytes:
    return MARK + hashlib.sha256(entry.name.encode() + content).digest()


def _prune(folder: Path) -> None:
    """Delete the oldest entries, those of JAX's cache among them, to get down to `MAX_BYTES`."""
    paths = [*folder.glob("*.program"), *folder.glob("*-cache")]
    statuses = {path: path.stat() for path in paths}
    newest_first = sorted(paths, key=lambda path: -statuses[path].st_mtime_ns)
    total_bytes = 0
    for path in newest_first:
        total_bytes += statuses[path].st_size
        if total_bytes > MAX_BYTES:
            path.unlink(missing_ok=True)

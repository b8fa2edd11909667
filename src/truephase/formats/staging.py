"""Write results out of sight, and put them in place only when they are whole."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from truephase.errors import InputError

PARTIAL = ".truephase-partial-"


@contextmanager
def staged_folder(out: Path, names: Iterable[str], inputs: Iterable[Path]) -> Iterator[Path]:
    """Yield a folder to write in. On success its files replace those called `names` in `out`.

    The last of `names` is removed first and arrives last, so its presence marks a whole result.
    """
    names = list(names)
    with _hidden(out, [out / name for name in names], inputs) as stage:
        yield stage
        out.mkdir(exist_ok=True)
        for name in reversed(names):
            (out / name).unlink(missing_ok=True)
        for path in sorted(stage.iterdir(), key=lambda path: path.name == names[-1]):
            path.replace(out / path.name)


@contextmanager
def staged_file(out: Path, inputs: Iterable[Path]) -> Iterator[Path]:
    """Yield a path to write. On success it replaces `out`."""
    with _hidden(out.parent, [out], inputs) as stage:
        yield stage / out.name
        out.parent.mkdir(exist_ok=True)
        (stage / out.name).replace(out)


@contextmanager
def _hidden(folder: Path, targets: list[Path], inputs: Iterable[Path]) -> Iterator[Path]:
    for source in inputs:
        for target in targets:
            if target.exists() and source.exists() and target.samefile(source):
                raise InputError(
                    f"{target}: writing it would replace an input. Choose another output."
                )
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: a file, where a folder is needed. Choose another output.")
        parent = folder if folder.is_dir() else folder.parent
        parent.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=parent))
        try:
            yield stage
        finally:
            shutil.rmtree(stage, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: {error.strerror or error}. Check the free space and the "
            "permissions, or choose another output."
        ) from error

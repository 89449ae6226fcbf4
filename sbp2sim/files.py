"""Writing a file whole or not at all. Whatever replaces a file goes through here."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sbp2sim.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str], *, private: bool = False) -> Iterator[str]:
    """The path of a draft, which replaces the file `path` only if it was written to its end.

    "-", a pipe or a device is written directly. Only its owner can read a `private` file. An
    OSError names `path`, and not the draft.
    """
    output = os.fspath(path)
    if output == "-" or (os.path.exists(output) and not os.path.isfile(output)):
        yield output
        return
    final = os.path.realpath(output)
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".sbp2sim-", dir=os.path.dirname(final))
    except OSError as error:
        raise OSError(error.errno, error.strerror, output) from None
    with scratch as folder:
        draft = os.path.join(folder, os.path.basename(output))
        try:
            yield draft
            with open(draft, "ab") as file:
                os.fsync(file.fileno())  # some file systems report a full disk only now
            with suppress(OSError):
                os.chmod(draft, 0o600) if private else shutil.copymode(final, draft)
            os.replace(draft, final)
        except InputError as error:
            raise InputError(str(error).replace(draft, output)) from None
        except OSError as error:
            if error.filename not in (None, draft) or isinstance(error, BrokenPipeError):
                raise
            raise OSError(error.errno, f"cannot write it: {error.strerror}", output) from None


def write_file(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace a file with `content`, as `replacing` does. Text is written as UTF-8."""
    with replacing(path) as draft, open(draft, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)

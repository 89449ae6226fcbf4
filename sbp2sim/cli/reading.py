"""Files on the command line: reading with a progress bar, and replacing an output safely."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from busmodel import Event
from sbp2sim.cli import complain
from sbp2sim.errors import InputError
from sbp2sim.trace.reader import Warn, read_events
from sbp2sim.view.progress import progress_bar


def warn(message: str) -> None:
    complain(f"warning: {message}")


def read_with_progress(path: str, title: str, warn: Warn = warn) -> Iterator[Event]:
    with progress_bar(title) as progress:
        yield from read_events(path, warn, progress)


@contextmanager
def replacing(output: str) -> Iterator[str]:
    """The path of a draft, which replaces `output` only if it could be written to its end.

    "-", a pipe or a device is written directly.
    """
    if output == "-" or (os.path.exists(output) and not os.path.isfile(output)):
        yield output
        return
    final = os.path.realpath(output)
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".sbp2sim-", dir=os.path.dirname(final))
    except OSError as error:
        raise InputError(f"{output}: cannot write there: {error.strerror}") from None
    with scratch as folder:
        draft = os.path.join(folder, os.path.basename(output))
        try:
            yield draft
            with open(draft, "ab") as file:
                os.fsync(file.fileno())  # some file systems report a full disk only now
            with suppress(OSError):
                shutil.copymode(final, draft)
            os.replace(draft, final)
        except InputError as error:
            raise InputError(str(error).replace(draft, output)) from None
        except OSError as error:
            if error.filename not in (None, draft) or isinstance(error, BrokenPipeError):
                raise
            raise InputError(f"{output}: cannot write it: {error.strerror}") from None

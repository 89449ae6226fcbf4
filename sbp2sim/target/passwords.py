"""The current and master passwords (RBC Annex D)."""

from collections.abc import Callable

from sbp2sim.errors import Sbp2SimError
from sbp2sim.protocol.orb import PASSWORD_SIZE
from sbp2sim.protocol.status import SbpStatus
from sbp2sim.scsi import LogicalUnit
from sbp2sim.storage import SavedState
from sbp2sim.target.failure import RequestFailed


def _padded(password: bytes) -> bytes:
    return password.ljust(PASSWORD_SIZE, b"\0")[:PASSWORD_SIZE]


class Passwords:
    """One current password serves the whole target; each unit has its own master password."""

    def __init__(self, factory: str, saved: SavedState, on_error: Callable[[str], object]) -> None:
        self._saved, self._on_error = saved, on_error
        stored = saved.parse("password", bytes.fromhex)
        self._current = _padded(factory.encode() if stored is None else stored)

    def admit(self, password: bytes, unit: LogicalUnit) -> bool:
        master = unit.master_password
        return _padded(password) in (self._current, master and _padded(master))

    def change(self, password: bytes) -> None:
        try:
            self._saved.put("password", _padded(password).hex())
        except (OSError, Sbp2SimError) as error:
            self._on_error(f"cannot save the password: {error}")
            raise RequestFailed(SbpStatus.UNSPECIFIED_ERROR) from None
        self._current = _padded(password)

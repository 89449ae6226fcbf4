"""One case of the catalogue: a device, what happens to it, and what that asks of a driver."""

from dataclasses import dataclass, replace
from enum import Enum


class Recovery(Enum):
    """Whether a driver can do the job in a case. It decides the verdict on giving up."""

    #: The protocol shows a way, so giving up fails.
    REQUIRED = "required"
    #: There is a way, but it takes a workaround or more patience than any rule asks for. Giving
    #: up is skipped.
    OPTIONAL = "optional"
    #: No driver could do the job, so giving up passes.
    IMPOSSIBLE = "impossible"
    #: Nothing shows that a real device acts so. Whatever the driver does wrong is skipped.
    UNCONFIRMED = "unconfirmed"


@dataclass(frozen=True)
class Case:
    """A case of the catalogue.

    `device` says in a sentence what the device does, and `advice` what a driver should do about
    it. `settings` are the disk's, as on a scenario's `target` line. `setup` holds scenario lines
    that are run before the driver starts, and `events` lines that are run beside it. `outage` is
    the number of seconds for which the device is out of service. `basis` says what entitles the
    device to act so: a real device, a document, or real drivers that handle it. `job` names the job
    that the driver is given.
    """

    name: str
    device: str
    advice: str
    settings: str = ""
    setup: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    recovery: Recovery = Recovery.REQUIRED
    outage: float = 0.0
    basis: str = ""
    job: str = "copy"

    def __str__(self) -> str:
        return self.name

    def lasting(self, outage: float, recovery: Recovery = Recovery.REQUIRED) -> "Case":
        """The same case with this `outage` and `recovery`."""
        return replace(self, outage=outage, recovery=recovery)


PLAIN = Case(
    "plain",
    "The disk is an ordinary one, and nothing goes wrong.",
    "Find the disk, log in, copy its first 128 KiB to the 128 KiB that follow, flush, log out,"
    " and exit with 0.",
)

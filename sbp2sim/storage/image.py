"""Opening the medium that a user names, with the checks that keep their files safe."""

import os
from pathlib import Path

from sbp2sim.errors import InputError
from sbp2sim.scsi.settings import DEFAULT_BLOCKS, PROFILES, UnitSettings, check_blocks
from sbp2sim.storage.file_formats import other_format
from sbp2sim.storage.medium import Medium, MemoryMedium
from sbp2sim.storage.overlay import create_file, file_exists, open_file
from sbp2sim.storage.saved_state import set_aside_state, warn_of_older_state

PathLike = str | os.PathLike[str]


def capacity(medium: Medium, blocks: int | None, settings: UnitSettings) -> int:
    """How many blocks of `medium` a unit uses, if `blocks` are asked for."""
    name, block_size = medium.path or "the medium", settings.block_size
    whole = medium.size // block_size
    if blocks not in (None, whole) and medium.path and PROFILES[settings.profile].read_only:
        raise InputError(
            f"{name}: a disc is as large as its image, {whole} blocks, not {blocks}; "
            "leave the number out, or give it only to the LUN that needs it"
        )
    if blocks is not None and blocks > whole:
        raise InputError(
            f"{name}: it holds {whole} blocks of {block_size} bytes, not {blocks}, and is never "
            "grown; ask for fewer blocks or leave the number out"
        )
    if whole == 0:
        raise InputError(f"{name}: its {medium.size} bytes are less than a block of {block_size}")
    blocks, advice = blocks or whole, "; or set a larger block size or fewer blocks"
    check_blocks(blocks, settings, f"{name}: it has {blocks} blocks, but", advice)
    return blocks


def open_medium(image: PathLike | None, settings: UnitSettings) -> Medium:
    """The medium for a unit: memory, an existing image, or a new one if `blocks` is set."""
    return open_sized(image, settings.blocks, settings)


def open_sized(image: PathLike | None, blocks: int | None, settings: UnitSettings) -> Medium:
    """As `open_medium`, but with a number of blocks other than the settings'."""
    block_size, profile = settings.block_size, PROFILES[settings.profile]
    check_blocks(blocks, settings, "blocks:")
    if image is None:
        medium: Medium = MemoryMedium((blocks or DEFAULT_BLOCKS) * block_size)
        medium.read_only = profile.read_only
        return medium
    if not profile.takes_image:
        raise InputError(
            f"{image}: a {settings.profile} takes no image; leave it out, or set a disk's profile"
        )
    if "\0" in os.fspath(image):
        raise InputError("an image's name cannot hold a NUL character")
    if not file_exists(path := Path(image)):
        if profile.read_only:
            raise InputError(f"{image}: no such image")
        if blocks is None:
            raise InputError(f"{image}: no such image; give a number of blocks to create it")
        set_aside_state(path)
        return create_file(path, blocks * block_size)
    warn_of_older_state(path)
    medium = open_file(path, profile.read_only)
    try:
        if not settings.force_image and (what := other_format(path, medium, profile.read_only)):
            advice = " (qemu-img convert -O raw makes one)" if "virtual" in what else ""
            wanted = "an ISO image" if profile.read_only else f"a raw disk image{advice}"
            risk = "" if profile.read_only else " and let it be overwritten"
            raise InputError(
                f"{image}: it is {what}, not {wanted}; to use it all the same{risk}, "
                "give the target force-image=yes (--force-image)"
            )
        capacity(medium, blocks, settings)
    except (InputError, OSError) as error:
        medium.close()
        if isinstance(error, OSError):
            raise InputError(f"{image}: cannot read the image: {error.strerror}") from None
        raise
    return medium

"""QEMUs and kernels from Debian's suites, unpacked into a folder without changing the system.

Each suite gets a private apt configuration. It names the archive that the system's own apt uses,
and an empty list of installed packages, so that a QEMU comes with every library that it needs.
"""

import os
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from sbp2sim.attach.qemu.distribution import kernel_packages

KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
SYSTEM_QEMU_MODULES = Path("/usr/lib/x86_64-linux-gnu/qemu")


def output(*command, **options):
    environment = {**os.environ, "LC_ALL": "C"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    if done.returncode:
        raise RuntimeError(f"{shlex.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


def archive_address():
    """The address of Debian's main archive in the system's apt configuration."""
    addresses = output("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian")
    if not addresses:
        raise RuntimeError("apt knows no Debian archive; run apt-get update on a Debian system")
    return addresses.split()[0]


class Suite:
    """One of Debian's suites, with its own package lists under `folder`."""

    def __init__(self, name, folder):
        self.folder = folder / "apt" / name
        for part in "lists/partial", "archives/partial", "empty":
            (self.folder / part).mkdir(parents=True, exist_ok=True)
        (self.folder / "status").touch()
        source = f"deb [arch=amd64 signed-by={KEYRING}] {archive_address()} {name} main\n"
        (self.folder / "sources.list").write_text(source)
        settings = {
            "Dir::Etc::SourceList": self.folder / "sources.list",
            "Dir::Etc::SourceParts": self.folder / "empty",
            "Dir::Etc::PreferencesParts": self.folder / "empty",
            "Dir::State": self.folder,
            "Dir::State::status": self.folder / "status",
            "Dir::Cache": self.folder,
            "Acquire::Languages": "none",
            "APT::Install-Recommends": "false",
            "Debug::NoLocking": "true",
        }
        lines = [f'{key} "{value}";' for key, value in settings.items()]
        # The system's hooks would clean or refresh the system's own caches.
        lines += [f"#clear APT::Update::{hook};" for hook in ("Post-Invoke", "Post-Invoke-Success")]
        (self.folder / "apt.conf").write_text("\n".join(lines) + "\n")
        self.apt("apt-get", "update")

    def apt(self, program, *arguments):
        return output(program, "-c", self.folder / "apt.conf", *arguments, cwd=self.folder)

    def unpack(self, destination):
        """Unpack every package that has been downloaded, and delete it."""
        for package in list(self.folder.rglob("*.deb")):
            output("dpkg-deb", "-x", package, destination)
            package.unlink()


@contextmanager
def filling(folder):
    """A scratch folder that becomes `folder` only if the block succeeds."""
    scratch = folder.with_name(f"{folder.name}.partial")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    yield scratch
    scratch.rename(folder)


def fetch_qemu(suite_name, folder):
    """The path of a script that starts the suite's QEMU through that suite's own loader."""
    root = folder / f"qemu-{suite_name}"
    if not root.exists():
        suite = Suite(suite_name, folder)
        suite.apt("apt-get", "install", "--yes", "--download-only", "qemu-system-x86")
        with filling(root) as scratch:
            suite.unpack(scratch)
            write_launcher(scratch, root)
    return root / "qemu-system-x86_64"


def write_launcher(scratch, root):
    libraries = "usr/lib/x86_64-linux-gnu"
    # QEMU also searches the system's module folder, and aborts on a module of another version.
    (scratch / libraries / "qemu").mkdir(exist_ok=True)
    for module in SYSTEM_QEMU_MODULES.glob("*.so"):
        (scratch / libraries / "qemu" / module.name).touch()
    command = [f"{root}/{libraries}/ld-linux-x86-64.so.2", "--library-path", f"{root}/{libraries}"]
    command += [f"{root}/usr/bin/qemu-system-x86_64"]
    command += ["-L", f"{root}/usr/share/qemu", "-L", f"{root}/usr/share/seabios"]
    modules = shlex.quote(f"{root}/{libraries}/qemu")
    launcher = scratch / "qemu-system-x86_64"
    launcher.write_text(f'#!/bin/sh\nQEMU_MODULE_DIR={modules} exec {shlex.join(command)} "$@"\n')
    launcher.chmod(0o755)


def fetch_kernel(suite_name, folder):
    """The image of the suite's kernel. `sbp2sim vm --kernel` finds the modules beside it."""
    root = folder / f"linux-{suite_name}"
    if not root.exists():
        suite = Suite(suite_name, folder)
        packages = kernel_packages(partial(suite.apt, "apt-cache", "depends"))
        suite.apt("apt-get", "download", *packages)
        with filling(root) as scratch:
            suite.unpack(scratch)
    images = [*root.glob("boot/vmlinuz-*"), *root.glob("usr/lib/modules/*/vmlinuz")]
    return next(image for image in images if image.is_file())

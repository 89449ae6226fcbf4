"""Finding a kernel and building the guest's files, from a made-up distribution."""

import gzip
import io
import lzma
import os
import shutil
import subprocess

import pytest

from sbp2sim import InputError
from sbp2sim.attach.qemu import cache, distribution, initramfs, modules
from sbp2sim.attach.qemu.boot import GuestOptions
from sbp2sim.attach.qemu.machine import Qemu
from sbp2sim.attach.qemu.snapshot import Snapshot
from tests.attach.qemu.linux import program
from tests.tools import need

ELF = b"\x7fELF" + bytes(14) + b"\x3e\0"
PVH = ELF + b"\x12\0\0\0Xen\0"


def bz_image(release, payload=b""):
    image = bytearray(1024)
    image[0x1F1], image[0x202:0x206], image[0x20E:0x210] = 1, b"HdrS", b"\x00\x01"
    image[0x300 : 0x301 + len(release)] = release.encode() + b" "
    return bytes(image) + payload


def module(depends="", alias="none"):
    return ELF + f"\0license=GPL\0alias={alias}\0depends={depends}\0".encode()


def put(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def install(root, release, firewire=True):
    drivers = root / "lib/modules" / release / "kernel/drivers"
    put(drivers / "scsi/scsi_mod.ko", module())
    put(drivers / "gpu/large.ko", module())
    if firewire:
        put(drivers / "firewire/firewire-core.ko.gz", gzip.compress(module()))
        sbp2 = module("scsi_mod,firewire-core", "ieee1394:sp0000609E*")
        put(drivers / "firewire/firewire-sbp2.ko.xz", lzma.compress(sbp2))
    put(root / "bin/busybox", ELF)
    return put(root / f"boot/vmlinuz-{release}", bz_image(release))


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(distribution, "ROOT", tmp_path / "root")
    return tmp_path / "root"


@pytest.fixture
def tools(tmp_path, monkeypatch):
    """A folder that is all of the PATH."""
    (tmp_path / "tools").mkdir()
    monkeypatch.setenv("PATH", str(tmp_path / "tools"))
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    return tmp_path / "tools"


def unpacked(**options):
    """The entries of a built initramfs, read by the rules of the newc format."""
    file, files = io.BytesIO(), {}
    defaults = {"kernel": None, "own_modules": [], "load": [], "add": [], "limit": 1 << 30}
    initramfs.build(file, progress=print, **defaults | options)
    file.seek(0)
    while header := file.read(110):
        assert header[:6] == b"070701"
        name = os.fsdecode(file.read(int(header[94:102], 16))[:-1])
        file.read(-file.tell() % 4)
        assert "/" not in name or name.rpartition("/")[0] in files
        files[name] = file.read(int(header[54:62], 16))
        file.read(-file.tell() % 4)
    return files


def test_the_newest_installed_kernel_with_the_drivers_is_chosen(root):
    install(root, "6.1.0-9-amd64")
    wanted = install(root, "6.1.0-10-amd64")
    install(root, "6.2.0-cloud-amd64", firewire=False)
    put(install(root, "6.3.0-arm64"), b"another kind of image")
    assert distribution.find_kernel(print).image == wanted


def test_without_a_kernel_the_package_is_unpacked_into_the_cache_once(tools, tmp_path):
    install(tmp_path / "package", "6.1.0-1-amd64")
    program(tools / "apt-cache", "echo '  Depends: linux-image-6.1.0-1-amd64'")
    program(tools / "apt-get", '[ "$1" = download ] && echo >"$2.deb"')
    program(tools / "dpkg-deb", f'/bin/cp -r "{tmp_path}"/package/* "$3"')
    steps = []
    kernel = distribution.find_kernel(steps.append)
    assert kernel == distribution.find_kernel(steps.append)
    assert steps == [f"{step} linux-image-6.1.0-1-amd64" for step in ("downloading", "unpacking")]
    assert kernel.image.is_relative_to(tmp_path / "cache/sbp2sim")
    assert set(modules.index([kernel.modules])) == {"scsi_mod", "firewire_core", "firewire_sbp2"}


def test_a_kernel_that_is_split_into_packages_is_put_together(tools, tmp_path):
    release = "7.3.4+deb13-amd64"
    install(tmp_path / "package/usr", release).rename(
        tmp_path / "package/usr/lib/modules" / release / "vmlinuz"
    )
    parts = f"Depends: linux-binary-{release}\n  Depends: linux-modules-{release}"
    program(
        tools / "apt-cache",
        f"""case $2 in
        linux-image-amd64) echo '  Depends: linux-image-{release}' ;;
        linux-image-7*) echo '  {parts}\n  Depends: kmod' ;;
        esac""",
    )
    program(tools / "apt-get", f'echo "$@" >"{tmp_path}/asked"; echo >"$2.deb"')
    program(tools / "dpkg-deb", f'/bin/cp -r "{tmp_path}"/package/* "$3"')
    kernel = distribution.find_kernel(print)
    names = [f"linux-{part}-{release}" for part in ("image", "binary", "modules")]
    assert (tmp_path / "asked").read_text().split() == ["download", *names]
    assert kernel.image == kernel.modules / "vmlinuz"
    shutil.move(kernel.image.parents[4], tmp_path / "elsewhere")
    moved = tmp_path / "elsewhere/usr/lib/modules" / release
    assert distribution.given_kernel(moved / "vmlinuz").modules == moved


def test_a_zstd_kernel_is_unpacked_and_one_that_cannot_be_is_not_announced(tmp_path):
    packed = subprocess.run([need("zstd", "zstd")], input=PVH, capture_output=True).stdout
    steps, size = [], len(PVH).to_bytes(4, "little")
    image = put(tmp_path / "zstd", bz_image("6.8.0", packed + size + bytes(100)))
    assert distribution.quick_to_boot(image, steps.append).read_bytes() == PVH
    image = put(tmp_path / "lz4", bz_image("6.8.0", b"\x02\x21\x4c\x18"))
    assert distribution.quick_to_boot(image, steps.append) == image
    assert steps == ["unpacking zstd"]


def test_a_qemu_that_crashes_is_not_said_to_lack_a_device(tools):
    answer = '[ "$1" = --version ] && echo QEMU emulator version 11.1.0 && exit'
    qemu = program(tools / "qemu", f"{answer}\necho bad module >&2; kill -TERM $$")
    with pytest.raises(InputError, match=r"-device help crashed \(Terminated\): bad module"):
        Qemu.find(qemu)


def test_a_qemu_without_virtual_time_says_so(tools):
    qemu = program(tools / "qemu", """echo 'QEMU emulator version 10.0.2 "x-pci-proxy-dev"'""")
    with pytest.raises(InputError, match=r"QEMU 10\.0 cannot run in virtual time"):
        Snapshot(GuestOptions(qemu=qemu), 10, print)


def test_what_is_missing_is_named_with_its_package(tools):
    with pytest.raises(InputError, match="apt-get install qemu-system-x86"):
        Qemu.find()
    with pytest.raises(InputError, match="apt-get install linux-image-amd64"):
        distribution.find_kernel(print)
    program(tools / "apt-get", "echo 'E: 404 Not Found' >&2; exit 100")
    with pytest.raises(InputError, match=r"(?s)install busybox-static.*404 Not Found"):
        distribution.find_busybox(print)
    assert cache.entries("busybox") == []


@pytest.mark.parametrize(
    ("version", "devices", "adapter", "board"),
    [
        ("7.2.0", ["x-pci-proxy-dev"], "x-pci-proxy-dev", "pc"),
        ("10.0.2", ["x-pci-proxy-dev"], "x-pci-proxy-dev", "microvm"),
        ("11.1.0", ["x-pci-proxy-dev", "vfio-user-pci"], "vfio-user-pci", "pc"),
    ],
)
def test_the_adapter_follows_what_qemu_offers(tools, version, devices, adapter, board):
    listing = " ".join(f'name "{device}"' for device in devices)
    program(tools / "qemu-system-x86_64", f"echo 'QEMU emulator version {version} {listing}'")
    qemu = Qemu.find()
    assert (qemu.adapter.DEVICE, qemu.command(256)[2].split(",")[0]) == (adapter, board)
    if len(devices) == 1:
        with pytest.raises(InputError, match="has no device vfio-user-pci"):
            Qemu.find(adapter="vfio-user")


@pytest.mark.parametrize("compress", [lzma.compress, gzip.compress])
def test_a_kernel_is_unpacked_only_if_qemu_can_enter_it_so(tmp_path, compress):
    image = put(tmp_path / "a", bz_image("6.1", compress(PVH) + b"size"))
    assert distribution.quick_to_boot(image, print).read_bytes() == PVH
    for name, payload in ("b", compress(ELF)), ("c", b"zstd, say"):
        image = put(tmp_path / name, bz_image("6.1", payload))
        assert distribution.quick_to_boot(image, print) == image


def test_modules_come_unpacked_with_what_they_need(root):
    install(root, "6.1")
    files = unpacked()
    folder = {name.removeprefix("lib/modules/guest/"): data for name, data in files.items()}
    assert b"firewire_sbp2.ko: firewire_core.ko scsi_mod.ko\n" in folder["modules.dep"]
    assert b"alias ieee1394:sp0000609E* firewire_sbp2\n" in folder["modules.alias"]
    assert folder["firewire_core.ko"] == module()
    assert "large.ko" not in folder
    assert files["etc/modules"] == b"firewire_sbp2\n"
    assert unpacked(load=["large"])["etc/modules"] == b"firewire_sbp2\nlarge\n"


def test_a_developers_module_hides_the_kernels_and_each_new_build_counts(root, tmp_path):
    install(root, "6.1")
    for build in range(cache.KEEP + 2):
        own = put(tmp_path / "build/firewire-core.ko", module(alias="x" * build))
        files = unpacked(own_modules=[own if build % 2 else own.parent])
        assert files["lib/modules/guest/firewire_core.ko"] == own.read_bytes()
    assert len(cache.entries("initramfs")) == cache.KEEP


def test_a_given_kernel_gets_only_the_modules_of_its_own_release(root, tmp_path):
    install(root, "6.1")
    for release, expected in ("6.1", b"firewire_sbp2\n"), ("6.9", b""):
        kernel = put(tmp_path / f"bzImage{release}", bz_image(release))
        assert unpacked(kernel=kernel)["etc/modules"] == expected


def test_added_programs_bring_their_libraries(root, tmp_path):
    install(root, "6.1")
    listing = subprocess.run([need("ldd", "libc-bin"), "/bin/ls"], capture_output=True).stdout
    put(tmp_path / "my files/deep/é.txt", b"odd")
    files = unpacked(add=["ls", tmp_path / "my files"])
    assert files["root/my files/deep/é.txt"] == b"odd"
    assert files["root/ls"].startswith(b"\x7fELF")
    [libc] = [name for name in files if name.endswith("/libc.so.6")]
    assert libc.encode() in listing


def test_unusable_files_are_named(root, tmp_path):
    install(root, "6.1")
    text, damaged = put(tmp_path / "notes", b"x" * 5000), put(tmp_path / "sg.ko.xz", b"x")
    for options, message in [
        ({"kernel": text}, "notes: not an x86 Linux kernel"),
        ({"own_modules": [text]}, "notes: there is no kernel module"),
        ({"own_modules": [damaged]}, "sg.ko.xz: the compressed module is damaged"),
        ({"load": ["nonesuch"]}, "no module 'nonesuch'"),
        ({"add": ["no-such-file"]}, "no-such-file: no such file"),
        ({"add": [text, put(tmp_path / "b/notes", b"")]}, "would both be /root/notes"),
        ({"add": [text], "limit": 5000}, "more --memory"),
    ]:
        with pytest.raises(InputError, match=message):
            unpacked(**options)

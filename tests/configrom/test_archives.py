"""Unpacking: the limits hold for files inside files, and nothing is dropped without an error."""

import bz2
import gzip
import io
import lzma

import pytest

from configrom.files import archives
from tests.trace.captures.pastes import tarred, zipped

each_packer = pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])


class Refused(Exception):
    pass


class SlowPipe:
    def __init__(self, data):
        self._file = io.BytesIO(data)

    def read(self, size):
        return self._file.read(1)


def unpack(data):
    return archives.unpack(SlowPipe(data), Refused)


@each_packer
def test_streams_that_follow_one_another_are_all_read(pack):
    stream = unpack(pack(b"one ") + bytes(4) + pack(bytes(200_000)) + bytes(4))
    assert (stream.read(), archives.is_cut(stream)) == (b"one " + bytes(200_000), False)


@each_packer
def test_a_later_stream_that_is_damaged_or_cut_is_noticed(pack):
    with pytest.raises(Refused, match="is damaged"):
        unpack(pack(b"one ") + b"?" + pack(b"two")[1:]).read()
    stream = unpack(pack(b"one ") + pack(b"two")[:10])
    assert (stream.read(), archives.is_cut(stream)) == (b"one ", True)


def test_the_files_of_an_archive_share_one_limit(monkeypatch):
    monkeypatch.setattr(archives, "FREE_UNPACKED", 10_000)
    monkeypatch.setattr(archives, "MAX_RATIO", 0)
    member = gzip.compress(bytes(4000))
    assert unpack(zipped(a=member, b=member)) == {"a": member, "b": member}
    pair = zipped(a=member, b=member)
    for data in zipped(a=member, b=member, c=member), zipped(a=pair, b=pair):
        with pytest.raises(Refused, match="unpacks to over"):
            unpack(data)


def test_an_archive_among_several_files_is_opened_to_five_layers():
    data = b"text"
    for _ in range(5):
        data = zipped(a=data, b=b"")
    assert unpack(data)["a/a/a/a/a"] == b"text"
    with pytest.raises(Refused, match="packed more than 5 times"):
        unpack(zipped(a=data, b=b""))


def test_a_damaged_file_does_not_spoil_the_others():
    files = {"a": b"text", "b": b"\x1f\x8b" + bytes(20)}
    assert unpack(zipped(**files)) == files


def encrypted(method):
    data = bytearray(zipped(a=b"text"))
    entry = data.index(b"PK\1\2")
    data[entry + 8], data[entry + 10] = 1, method
    return bytes(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (encrypted(8), "it is encrypted"),
        (encrypted(99), "it is encrypted"),  # with AES
        (zipped(a=b"text")[:-30], "it is cut short"),
        (tarred(a=b"one", second=b"two")[:1100], "header is damaged or cut short"),
        (tarred(a=b"one", second=b"two").replace(b"second", b"sec0nd"), "header is damaged"),
    ],
    ids=range(5),
)
def test_the_cause_is_named(data, message):
    with pytest.raises(Refused, match=message):
        unpack(data)

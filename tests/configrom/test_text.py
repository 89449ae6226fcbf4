import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from configrom.files.text import decode_text, open_text

TEXT = "# Müller\u2019s disk, 5 €\nlogin\n\n\tready\n"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


class Trickle(io.BytesIO):
    """Like a slow pipe: a byte at a time."""

    def read(self, size):
        return super().read(min(size, 1))

    read1 = read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "cp1252"), *((mark, name) for mark in ("", "\ufeff") for name in ("utf-8", *WIDE))],
)
def test_however_it_was_saved(mark, encoding, newline):
    data = (mark + TEXT.replace("\n", newline) * 20).encode(encoding)
    assert decode_text(data) == TEXT * 20
    assert "".join(open_text(Trickle(data))) == TEXT * 20


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"", ""),
        (b"a\0", "a"),
        (b"caf\xe9", "café"),
        (b"caf\xc3\xa9 caf\xe9 \x81 \xe2\x82", "café café \x81 â\u201a"),
        (b"a stray \0 does not make this UTF-16", "a stray \0 does not make this UTF-16"),
        (b"\xff\xfea\0b", "a\ufffd"),
        ("# 日本語のコメント\nlogin".encode("utf-16-be"), "# 日本語のコメント\nlogin"),
    ],
)
def test_edges(data, text):
    assert decode_text(data) == text


@given(st.lists(st.sampled_from([b"a", b"\r", b"\n", b"\xe9", b"\xe2", b"\x82", "€".encode()])))
def test_chunk_boundaries_change_nothing(pieces):
    data = b"x" * 250 + b"".join(pieces)
    assert "".join(open_text(Trickle(data))) == decode_text(data)


def test_reads_as_needed_and_leaves_the_stream_open():
    stream = io.BytesIO(b"line\n" * 200_000 + b"caf\xe9")
    with open_text(stream) as text:
        assert text.readline() == "line\n"
        assert stream.tell() < 100_000
        assert text.read().endswith("line\ncafé")
    assert not stream.closed

"""Reading a trace's lines a block at a time."""

import io
from unittest import mock

from hypothesis import given
from hypothesis import strategies as st

from configrom.files.text import open_text
from sbp2sim.trace.format import lines


@given(
    st.text("a{é\u2028\U0001f4be\r\n", max_size=30),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.integers(1, 9),
)
def test_blocks_hold_the_lines_that_a_text_file_gives(text, encoding, size):
    data = f"start{text}".encode(encoding)
    expected = open_text(io.BytesIO(data)).readlines()
    blocks = lines.LineBlocks(io.BytesIO(data))
    with mock.patch.object(lines, "BLOCK", size):
        assert [line for block in blocks for line in block] == [x.rstrip("\n") for x in expected]
    assert blocks.unfinished is not expected[-1].endswith("\n")

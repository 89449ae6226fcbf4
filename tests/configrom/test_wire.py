import copy
import dataclasses
import importlib.util
import inspect
import sys
from enum import IntEnum

import pytest
from hypothesis import given
from hypothesis import strategies as st

import configrom.wire


class Speed(IntEnum):
    S400 = 2


@pytest.fixture(scope="module", params=["bitstruct.c", "bitstruct"])
def w(request):
    """A private copy of the module, on each codec."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "bitstruct":
            patch.setitem(sys.modules, "bitstruct.c", None)
        else:
            pytest.importorskip("bitstruct.c")
        spec = importlib.util.spec_from_file_location("wire_copy", configrom.wire.__file__)
        module = importlib.util.module_from_spec(spec)
        patch.setitem(sys.modules, "wire_copy", module)
        spec.loader.exec_module(module)
    assert module.bitstruct.__name__ == request.param
    return module


@pytest.fixture(scope="module")
def sample(w):
    @w.wire(size=24)
    class Sample(w.Wire):
        notify: bool = w.bits(1, "a flag")
        spd: int = w.bits(3, "a code", at=w.quadlet(0, 26), codes=Speed)
        address: int = w.bits(48, "an address", at=w.byte(2), hex=True)
        eui64: int = w.bits(64, "a whole octlet")
        name: bytes = w.bits(32, "bytes", default=b"ab")

    return Sample


@pytest.fixture(scope="module")
def numbers(w):
    @w.wire(size=12)
    class Numbers(w.Wire):
        high: int = w.bits(3, "")
        wide: int = w.bits(64, "not on a byte boundary")
        low: int = w.bits(17, "", at=79)

    return Numbers


def test_positions(w):
    assert [w.byte(0), w.byte(1, 0), w.quadlet(0), w.quadlet(1, 0)] == [0, 15, 0, 63]


def test_literal_bytes(sample):
    value = sample(notify=True, spd=2, address=0xFFFFF0010000, eui64=2**64 - 2, name=b"abcd")
    data = bytes.fromhex("8200ffff f0010000 ffffffff fffffffe 61626364 00000000")
    assert value.pack() == data
    assert sample.unpack(data) == value
    assert sample.unpack(memoryview(data + b"more")) == value
    assert sample.unpack(bytearray(data)).notify is True


def test_bytes_are_padded_and_reserved_bits_are_dropped(sample):
    assert sample().pack() == bytes(16) + b"ab" + bytes(6)
    assert sample.unpack(b"\xff" * 24).pack() == b"\x87\0" + b"\xff" * 18 + bytes(4)


@given(st.integers(0, 7), st.integers(0, 2**64 - 1), st.integers(0, 2**17 - 1))
def test_agrees_with_shifts(numbers, high, wide, low):
    data = (high << 93 | wide << 29 | low).to_bytes(12)
    assert numbers(high, wide, low).pack() == data
    assert numbers.unpack(data) == numbers(high, wide, low)


@pytest.mark.parametrize(
    ("name", "value"),
    [("notify", 2), ("spd", 8), ("spd", -1), ("eui64", 2**64), ("name", b"abcde")],
)
def test_value_that_does_not_fit(w, sample, name, value):
    with pytest.raises(w.WireError, match=f"Sample.{name} has"):
        sample(**{name: value}).pack()


def test_too_few_bytes(w, sample):
    with pytest.raises(w.WireError, match="Sample needs 24 bytes, not 23"):
        sample.unpack(bytes(23))


def test_one_field(w):
    @w.wire(size=2)
    class One(w.Wire):
        value: int = w.bits(4, "", at=w.byte(1, 5))

    assert One(9).pack() == b"\x00\x24"
    assert One.unpack(b"\xff\xe7") == One(9)


@pytest.mark.parametrize("at", [3, 5])
def test_overlap_and_overrun_are_refused(w, at):
    class Bad(w.Wire):
        first: int = w.bits(4, "")
        second: int = w.bits(4, "", at=at)

    with pytest.raises(TypeError, match=r"Bad\.second overlaps"):
        w.wire(size=1)(Bad)


def test_display(w, sample):
    shown = {f.name: f.show(v) for f, v in sample(True, 2, 0x400, 7).describe()}
    assert shown == {
        "notify": "1",
        "spd": "S400",
        "address": "000000000400",
        "eui64": "7",
        "name": "6162",
    }
    assert w.code_name(Speed, 11) == "reserved (Bh)"


def test_frozen(sample):
    with pytest.raises(dataclasses.FrozenInstanceError):
        sample().spd = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        del sample.unpack(bytes(24)).spd


@given(
    st.lists(st.integers(0, 7), max_size=4),
    st.dictionaries(st.sampled_from(["high", "wide", "low", "self"]), st.integers(0, 7)),
)
def test_arguments_are_taken_as_a_dataclass_takes_them(numbers, values, named):
    plain = dataclasses.make_dataclass("Plain", [(n, int, 0) for n in ("high", "wide", "low")])
    assert inspect.signature(numbers) == inspect.signature(plain)
    try:
        expected = dataclasses.asdict(plain(*values, **named))
    except TypeError:
        with pytest.raises(TypeError):
            numbers(*values, **named)
    else:
        assert dataclasses.asdict(numbers(*values, **named)) == expected


def test_copies(numbers):
    parsed = numbers.unpack(numbers(1, 2, 3).pack())
    assert {copy.deepcopy(parsed), dataclasses.replace(numbers(1, 9, 3), wide=2)} == {parsed}


def test_a_format_can_check_its_values(w):
    @w.wire(size=1)
    class Even(w.Wire):
        value: int = w.bits(8, "")

        def __post_init__(self):
            if self.value % 2:
                raise ValueError("odd")

    assert Even.unpack(b"\2") == Even(2)
    for make in lambda: Even(3), lambda: Even.unpack(b"\3"):
        with pytest.raises(ValueError, match="odd"):
            make()

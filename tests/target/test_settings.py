"""A target's settings, and those that each of its logical units has for itself."""

import dataclasses
import json
import pickle

import pytest

from sbp2sim import Fault, InputError, Simulation, TargetSettings
from sbp2sim.scenario import Runner, parse_scenario
from tests.commandline import cli


def test_a_units_settings_are_keywords_and_attributes_of_the_targets():
    settings = TargetSettings(blocks="1k", speed="s800", lun2={"block-size": 2048})
    assert (settings.blocks, settings.block_size, settings.luns) == (1024, 512, 3)
    assert (settings.for_lun(1).block_size, settings.for_lun(2).block_size) == (512, 2048)
    changed = dataclasses.replace(settings, blocks=8, seed=3)
    assert (changed.for_lun(2).blocks, changed.for_lun(2).block_size) == (8, 2048)
    assert (changed.speed, changed.seed) == ("s800", 3)
    assert pickle.loads(pickle.dumps(settings)) == settings != changed


def test_a_trace_holds_new_settings_only_where_they_are_used():
    plain = TargetSettings().to_mapping()
    assert (len(plain), next(iter(plain)), list(plain)[-1]) == (39, "profile", "split_timeout")
    settings = TargetSettings(fast_start=True, lun1={"removable": True, "image": "a.img"})
    recorded = json.loads(json.dumps(settings.to_mapping()))
    assert {name: recorded[name] for name in recorded.keys() - plain.keys()} == {
        "fast_start": True,
        "lun1.removable": True,
    }
    assert TargetSettings.from_mapping(recorded) == settings


async def test_each_lun_has_its_own_settings_and_image(sbp2_bus, tmp_path):
    (image := tmp_path / "second").write_bytes(b"two!" * 2048)
    sbp2_bus.add_target(blocks=4, lun1={"block_size": 2048, "image": image})
    host = sbp2_bus.add_initiator()
    first, second = await host.login(), await host.login(lun=1)
    assert (await first.capacity(), await second.capacity()) == ((4, 512), (4, 2048))
    assert (await first.read(3), await second.read(3)) == (bytes(512), b"two!" * 512)


def test_flags_override_a_scenarios_lun_line_and_the_trace_replays(tmp_path, monkeypatch):
    (folder := tmp_path / "tests").mkdir()
    (folder / "b.img").write_bytes(b"\xb0" * 8192)
    (folder / "two.sbp2").write_text(
        "target\nlun 1 image=b.img block-size=1024\n"
        "login lun=1\nready\nread 1\nexpect data=b0...\nwrite 0 out=00...\nexpect check 07/27/00\n"
    )
    monkeypatch.chdir(tmp_path)
    lun = "1:enable=objects,sbc3-power,write-protect=yes,block-size=4096"
    assert cli("run", "tests/two.sbp2", "--lun", lun, "--trace", "t.jsonl").status == 0
    assert '"lun1.block_size":4096' in (tmp_path / "t.jsonl").read_text().replace(" ", "")
    assert cli("replay", "t.jsonl").status == 0
    assert "write it as 1:profile=cdrom" in cli("run", "tests/two.sbp2", "--lun", "1").err
    assert "--lun 1: blocks: '0' is not" in cli("run", "tests/two.sbp2", "--lun=1:blocks=0").err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("initiator a\nlun 1 blocks=8", "2: a 'lun' line belongs right after its 'target' line"),
        ("target\nlogin\nlun 1 blocks=8", "3: a 'lun' line belongs"),
        ("target\nlun blocks=8", "2: write: lun NUMBER"),
        ("target\nlun 1 blcks=8", "2: lun 1: unknown setting"),
        ("target luns=1\nlun 1 blocks=8", "2: luns: 1 is too few"),
    ],
)
def test_a_wrong_lun_line(text, message):
    with pytest.raises(InputError, match=message):
        parse_scenario(text)


@pytest.mark.parametrize(
    "lines", ["lun 0 image=a.img", "target image=a.img", "target\nlun 0 image=@a.img"]
)
def test_the_ways_to_name_an_image_in_a_scenario(tmp_path, lines):
    (tmp_path / "a.img").write_bytes(b"\x5a" * 1024)
    scenario = parse_scenario(f"{lines}\nlogin\nready\nread 1\nexpect data=5a...", folder=tmp_path)
    assert scenario.files == [str(tmp_path / "a.img")]
    with Simulation() as sim:
        sim.complete(Runner(sim, scenario).run())


@pytest.mark.parametrize("typed", ["09", "9", "09h", "0x09", 9, "function-rejected"])
def test_an_sbp_status_is_given_in_hex_or_by_name(typed):
    assert TargetSettings(late_reconnect=typed).late_reconnect == "function-rejected"
    assert Fault("reject", {"sbp_status": typed}).options.sbp_status == 9


def test_a_late_reconnect_cannot_get_just_any_status():
    with pytest.raises(InputError, match="choose from login-id-not-recognized"):
        TargetSettings(late_reconnect="00")

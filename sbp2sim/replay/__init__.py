"""Playing a recording against fresh targets. See docs/replay.md."""

from sbp2sim.replay.run import Replay, replay_trace

__all__ = ["Replay", "replay_trace"]

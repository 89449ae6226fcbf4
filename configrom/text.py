"""The path that `configrom.files.text` had in releases 0.1.0 and 0.2.0."""

from configrom.files.text import decode_text, open_text

__all__ = ["decode_text", "open_text"]

"""What a kernel log, a mail, a capture or a trace says went wrong. See docs/explain.md."""

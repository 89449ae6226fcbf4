"""pcapng files for Wireshark, and the dissector that shows them. See docs/wireshark.md."""

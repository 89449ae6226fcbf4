"""The operating systems whose logs we know, and how to record a better log on each."""

ON_A_SNOOPER = [
    "# A second computer with a PCILynx card sees every packet, ORBs and data included",
    "sudo nosy-dump --output better.nosy",
]

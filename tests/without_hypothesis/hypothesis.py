"""A stand-in for the processes of `tests.commandline.user_environment`."""

raise ImportError("hypothesis is hidden from this process")

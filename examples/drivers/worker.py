"""A worker for one pytest-xdist session. It prints the address for `--tx socket=ADDRESS`.

It runs whatever code its client sends, so it listens on the loopback interface only. Reach another
machine through `--tx ssh=HOST`, or forward the port with ssh.
"""

import contextlib
import os

from execnet.gateway_base import get_execmodel
from execnet.script import socketserver

socketserver.execmodel = get_execmodel("main_thread_only")
listener = socketserver.bind_and_listen(("127.0.0.1", 0), socketserver.execmodel)
print("{}:{}".format(*listener.getsockname()), flush=True)
with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
    socketserver.startserver(listener)

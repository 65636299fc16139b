"""A receiver's container: runs `ncb-recv --once`, and stays until the sender's container is done."""

import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress

from group import settled_link_local_address
from roll_call import report_to

from ncbroadcast.cli.demo_stream import Monitor

_FINISH_SECONDS = 2.0
_READ_INTERVAL = 0.01


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        connection = report_to("sender")
    except OSError as error:
        sys.exit(f"the sender's container is not there ({error}): start both with docker compose up")
    with connection, connection.makefile() as orders:
        options = orders.readline().split()
        if not options:
            orders.read()
            return 1
        if any(":" in option for option in options):
            settled_link_local_address()
        monitor = Monitor() if "--live" in options else None
        if monitor:
            options[options.index("--live")] = f"--out={monitor.url}"
        name = options.pop() if options[-1].startswith("receiver-") else socket.gethostname()
        process = subprocess.Popen(["ncb-recv", "--once", f"--name={name}", f"--out={name}", *options])
        with suppress(KeyboardInterrupt, OSError, subprocess.TimeoutExpired):
            while monitor and not select.select([connection], [], [], _READ_INTERVAL)[0]:
                monitor.read()
            orders.read()
            process.wait(_FINISH_SECONDS)
        process.terminate()
        if monitor:
            monitor.read()
            print(monitor, flush=True)
        return process.wait() or int(bool(monitor and not monitor.ok))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)

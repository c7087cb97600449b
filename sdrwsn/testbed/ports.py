"""Whether a host's ports are free. Sent to its own Python, before anything is installed there."""

import errno
import json
import socket
import sys
from pathlib import Path


def main(plan_path: str, wanted: str) -> None:
    plan = json.loads(Path(plan_path).read_text()) if Path(plan_path).exists() else {}
    our_own = plan["ports"] if plan.get("identity") else []
    for address, port in (pair for pair in json.loads(wanted) if pair not in our_own):
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((address, port))
            except OSError as error:
                remedy = "set another port" if error.errno == errno.EADDRINUSE else "check address"
                sys.exit(f"cannot listen on {address}:{port}: {error.strerror}; {remedy}")


if __name__ == "__main__":
    main(*sys.argv[1:])

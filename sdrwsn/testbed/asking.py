"""Asking the receiver on this host for a capture. The other side is `capture/on_request.py`."""

import json
import socket
from collections.abc import Callable
from typing import Any

RECORD_SOCKET = "locks/record.socket"
_ANSWER_SECONDS = 60.0  # It first copies the files being sent, perhaps to a slow card.


def ask_for_capture(
    path: str, seconds: float, on_progress: Callable[[], object] = lambda: None
) -> dict[str, Any]:
    """The receiver's last word: `seconds`, with a `folder`, an `error` or both."""
    answer: dict[str, Any] = {"seconds": 0.0}
    with socket.socket(socket.AF_UNIX) as receiver, receiver.makefile("rb") as lines:
        receiver.settimeout(_ANSWER_SECONDS)
        try:
            receiver.connect(path)
            receiver.sendall(json.dumps({"seconds": seconds}).encode() + b"\n")
            for line in lines:
                answer = json.loads(line)
                if "folder" in answer or "error" in answer:
                    return answer
                on_progress()
        except (FileNotFoundError, ConnectionRefusedError):
            return answer | {
                "error": "the receiver is not running, or is still starting; see deploy status"
            }
        except TimeoutError:
            return answer | {"error": "the receiver does not answer; see deploy status"}
        except ConnectionResetError:
            pass
    return answer | {"error": "the receiver died; deploy fetch gets whatever it had recorded"}

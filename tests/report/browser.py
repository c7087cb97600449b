"""Chromium, driven through its DevTools pipe."""

import base64
import json
import subprocess
import time

from support import chromium


class Browser:
    def __init__(self, scratch):
        # It takes commands on descriptor 3, and answers on 4.
        piped = ["sh", "-c", 'exec "$@" --remote-debugging-pipe 3<&0 4>&1 >/dev/null 2>&1', "sh"]
        self._process = subprocess.Popen(
            [*piped, *chromium(scratch)], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self._count, self._unread, self._tab = 0, b"", {}
        tab = self._call("Target.createTarget", url="about:blank")
        self._tab = self._call("Target.attachToTarget", flatten=True, **tab)

    def close(self):
        with self._process:
            self._process.terminate()

    def open(self, url, width=1400):
        """Load the page afresh, and wait until it has drawn."""
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 600}
        self._call("Emulation.setDeviceMetricsOverride", **size)
        self._call("Page.navigate", url="about:blank")
        self._call("Page.navigate", url=url)
        self.wait_for("document.querySelector('#sources tr') !== null")

    def evaluate(self, script):
        answer = self._call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def text(self, selector):
        return self.evaluate(f"document.querySelector({selector!r}).innerText")

    def wait_for(self, script):
        deadline = time.monotonic() + 60
        while not self.evaluate(script):
            assert time.monotonic() < deadline, script
            time.sleep(0.02)

    def screenshot(self, path):
        size = self._call("Page.getLayoutMetrics")["cssContentSize"] | {"scale": 1}
        image = self._call("Page.captureScreenshot", clip=size, captureBeyondViewport=True)
        path.write_bytes(base64.b64decode(image["data"]))

    def _call(self, method, **params):
        self._count += 1
        command = {"id": self._count, "method": method, "params": params} | self._tab
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        self._process.stdin.flush()
        while True:
            while b"\0" not in self._unread:
                more = self._process.stdout.read1()
                assert more, "the browser has gone"
                self._unread += more
            message, self._unread = self._unread.split(b"\0", 1)
            if (answer := json.loads(message)).get("id") == self._count:
                assert "result" in answer, answer
                return answer["result"]

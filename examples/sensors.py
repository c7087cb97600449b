"""Two sensors send readings through relays, and the destination prints them as they come.

The network is emulated, and the readings are made up. Run it with `python examples/sensors.py`.
"""

import math
import time

import sdrwsn


def thermometer():
    for step in range(10):
        yield f"temperature {20 + 2 * math.sin(step / 3):.1f} C".encode()
        time.sleep(0.1)


def rain_gauge():
    for tips in range(1, 5):
        time.sleep(0.25)  # It speaks only when its bucket tips.
        yield f"rain {0.2 * tips:.1f} mm".encode()


def show(message):
    print(
        f"{message.time_s:5.2f} s  {message.source} #{message.number}: {message.data.decode()}",
        flush=True,
    )


def main():
    flowgraph = sdrwsn.load_flowgraph("three-hop", {"channel.snr_db": 25})
    sensors = {"source-1": thermometer(), "source-2": rain_gauge()}
    result = sdrwsn.run(flowgraph, send=sensors, on_message=show)
    print(f"{result.messages_delivered} delivered, {result.messages_lost} lost")


if __name__ == "__main__":
    main()

"""The live page, in Chromium."""

import json
import socket
import time
import urllib.error
import urllib.request

import pytest
from report.browser import Browser
from support import ROOT

import sdrwsn
from sdrwsn.monitoring.trend import points_in
from sdrwsn.report.live import LivePage

MARKUP = '<img src=x onerror="document.body.remove()">'
WEEK_S = 7 * 86_400


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("browser"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def ended():
    snapshots = []
    sdrwsn.replay(ROOT / "captures" / "three-hop", watch=snapshots.append)
    return snapshots[-1]


def live(ended, age_s=0):
    now = time.time()
    return ended | {
        "final": False,
        "time": now - age_s,
        "progress_time": now - age_s,
        "age_s": age_s,
    }


def crowded(ended):
    """With 100 nodes, of which relay-2-7 is silent and relay-3-20 is not heard."""
    relays = [[f"relay-{hop}-{n}" for n in range(1, 33)] for hop in (1, 2, 3)]
    groups = [["source-1", "source-2"], *relays, ["destination-1", "destination-2"]]
    senders, since = [name for group in groups[:-1] for name in group], time.time() - 600
    nodes = [
        {"name": name, "state": "silent" if name == "relay-2-7" else "up", "since": since}
        for name in senders
    ]
    links = [
        {"sender": name, "listener": antenna, "snr_db": None if name == "relay-3-20" else n % 17}
        for n, name in enumerate(senders)
        for antenna in groups[-1]
    ]
    problems = [{"since": since, "text": "relay-2-7 is silent"}]
    return live(ended) | {"groups": groups, "nodes": nodes, "links": links, "problems": problems}


def test_it_draws_a_replay_keeps_text_as_text_and_ignores_a_stuck_browser(browser, ended):
    with LivePage(0) as page, socket.create_connection(("127.0.0.1", page.server_port)):
        page.publish(ended | {"flowgraph": MARKUP, "problems": [{"since": 0, "text": MARKUP}]})
        browser.open(page.url)
        foreign = urllib.request.Request(page.url, headers={"Host": "elsewhere.example"})
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(foreign)
    shown = browser.evaluate("document.body.innerHTML")
    assert browser.text("#name") == browser.text("#problems b") == MARKUP
    assert browser.text("#state") == "ended, 1 problem"
    assert "relay-2-4 to destination-3: " in shown
    assert shown.count('class="dots') == 2
    assert "NaN" not in shown


def test_old_figures_are_stale_at_once_even_after_a_reload(browser, ended):
    with LivePage(0) as page:
        page.publish(live(ended, age_s=600))
        browser.open(page.url)
        assert browser.text("#state") == "stale"
        assert "no word from the receiver; figures are 10 min old" in browser.text("#age")
        page.publish(live(ended) | {"progress_time": time.time() - 300, "age_s": 300})
        browser.wait_for("byId('age').innerText.includes('makes no progress; figures are 5 min')")
        page.publish(live(ended, age_s=-60))  # Still fresh, however slow the browser is.
        browser.wait_for("byId('verdict').innerText.includes('✓ live all is well')")


@pytest.mark.parametrize("width", [360, 1400])
def test_trouble_among_100_nodes_is_legible_and_said_in_words(browser, ended, width):
    with LivePage(0) as page:
        page.publish(crowded(ended))
        browser.open(page.url, width)
    assert browser.text("#problems").startswith("relay-2-7 is silent since ")
    assert browser.text("#problems").endswith(", for 10 min")
    assert browser.evaluate("byId('problems').getBoundingClientRect().bottom") < 300
    assert browser.evaluate("document.documentElement.scrollWidth") <= width
    tiles = browser.evaluate(
        "[...document.querySelectorAll('.tile')].map((tile) => [tile.innerText,"
        "parseFloat(getComputedStyle(tile).fontSize), tile.scrollWidth - tile.clientWidth])"
    )
    assert len(tiles) == 100
    assert all(font_px >= 12 and not overflow_px for _, font_px, overflow_px in tiles)
    troubled = [words for words, *_ in tiles if "✓" not in words]
    assert troubled == ["relay-2-7\n✕ silent", "relay-3-20\n▲ not heard"]
    assert browser.text("#nodes td") == "relay-2-7"


def test_a_new_page_shows_the_week_that_the_metrics_hold(browser, ended, tmp_path):
    now, counts = live(ended), dict.fromkeys(["frames_lost", "bits_checked", "bit_errors"], 0)
    for name, seconds in [("m.1", range(0, 400_000, 200)), ("m", range(400_000, WEEK_S, 200))]:
        lines = [
            {"time": now["time"] - WEEK_S + at, "updates": 0, "symbols": 0}
            | {"sources": [counts | {"frames_ok": 30 * at}]}
            for at in seconds
        ]
        (tmp_path / name).write_text("".join(json.dumps(line) + "\n" for line in lines))
    with LivePage(0) as page:
        page.publish(now | {"past": points_in(tmp_path / "m")})
        browser.open(f"{page.url}#run")
        trend = [point["time"] for point in json.loads(page.latest)["trend"]]
    assert 100 < len(trend) <= 240
    assert trend[0] == now["time"] - WEEK_S
    labels = browser.evaluate("[...byId('frames').querySelectorAll('text')].map(t => t.innerHTML)")
    assert labels[:5] == ["0", "20", "40", "-8 d", "-4 d"]


def test_nodes_with_positions_are_drawn_to_scale(browser, ended):
    positions = {"source-1": [0, 0], "relay-1-1": [30, 10, 2], "destination-1": [100, 0]}
    with LivePage(0) as page:
        page.publish(ended | {"positions_m": positions})
        browser.open(page.url)
    circles = "[...document.querySelectorAll('circle')]"
    dots = browser.evaluate(f"{circles}.map((c) => [c.cx.baseVal.value, c.cy.baseVal.value])")
    source, relay, destination = (complex(x, -y) for x, y in sorted(dots))
    assert (relay - source) / (destination - source) == pytest.approx(0.3 + 0.1j, abs=1e-4)
    assert "relay-2-4" in browser.text("#tiles")

import pickle
import re

import msgspec
import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import ROOT

from sdrwsn import InputError, InputWarning, load_flowgraph
from sdrwsn.config import schema
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.loading import bundled_flowgraphs, parse_settings

TEXT = "# Zoë's network\n" + (ROOT / "flowgraphs" / "two-hop.toml").read_text()
KEYS = [
    f"{table.name}.{key}"
    for table in msgspec.structs.fields(schema.Tables)
    for key in getattr(table.type, "__struct_fields__", ())
]


@pytest.mark.parametrize("name", bundled_flowgraphs())
def test_bundled_flowgraphs_load_and_survive_a_round_trip(name):
    assert load_flowgraph(load_flowgraph(name).to_dict()) == load_flowgraph(name)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    path = tmp_path / "my network.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert load_flowgraph(path) == load_flowgraph("two-hop")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("channel.snr_bd=4", "unknown key channel.snr_bd; did you mean channel.snr_db?"),
        ("network.snr_db=4", "did you mean channel.snr_db?"),
        ("chanel.snr_db=4", "did you mean channel?"),
        ("nodes.relay-1.pmm=4", "did you mean nodes.relay-1.ppm?"),
        ("nodes.relay-3.ppm=0", "there is no node 'relay-3'"),
        ("channel.snr_db=nan", "channel.snr_db must be a number from -30 to 100, not NaN"),
        ("channel.snr_db=inf", "channel.snr_db must be"),
        ("channel=3", "channel must be a table"),
        ("network.sources=0", "network.sources must be a whole number from 1 to 16, not 0"),
        ("network.relays=[4,0]", "network.relays must be a list"),
        ("network.relays=[64,64]", "the limit is 128"),
        ("frame.symbols=1000000000000", "frame.symbols must be a whole number from 52 to 65536"),
        ("frame.symbols=65536 network.relay_delay_cycles=64", "samples in flight"),
        ("frame.training=1000", "must exceed frame.training"),
        ("frame.training=4", "frame.training must be at least 8"),
        ("receiver.estimator=bacon", '"beacon" or'),
        ("network.relays=[] network.destinations=1 receiver.detector=zf", "cannot separate 2"),
        ("version=2", "upgrade"),
        ('channel.links=[{from="source",to="relay-2"}]', "relay-2 does not hear source"),
        ('channel.links=[{from="source"}]', "channel.links[0].to is missing"),
        ("channel.fading=trace", "needs channel.trace"),
        ("channel.max_delay_samples=12", "set frame.guard = 18"),
        ("network.sync=burst", "one transmitter per slot"),
        ("radio.ppm=2", "locks them to one reference"),
        ("radio.preset=pluto network.sync=beacon", "needs timed sending"),
        ("nodes.relay.preset=rtl", "relay-1-1 must transmit"),
        ("nodes.destination.preset=rtl", "10 MHz and PPS"),
        ("nodes.destination-2.dc_dbfs=-30", "the antennas share one radio"),
        ("network.sync=beacon radio.ppm=100", "the limit is 0.15"),
        ("network.sync=beacon receiver.estimator=perfect", "the links alone describe"),
        ("network.sources=1 network.relays=[] network.sync=burst frame.guard=8", "bursts collide"),
        ("radio.device=uhd", "a SoapySDR string with a driver"),
        ("radio.tuning_offset_hz=250e3", "may be at most 162500"),
        ("radio.device=driver=lime", "10 MHz and PPS"),
        ("snr_db", "--set takes table.key=VALUE"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_flowgraph("three-hop", parse_settings(settings.split()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"[network\n", "not valid TOML.*line 1"),
        (b"#" * 2**21, "at most 1 MiB"),
        (b'[payload]\nfiles = ["caf\xe9"]', "line 2 is not Unicode"),
    ],
    ids=["syntax", "size", "code page"],
)
def test_bad_files_are_named(tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.toml: .*{message}"):
        load_flowgraph(tmp_path / "bad.toml")


@pytest.mark.filterwarnings("ignore::sdrwsn.InputWarning")
@given(
    st.dictionaries(
        st.sampled_from(KEYS),
        st.recursive(
            st.integers() | st.floats() | st.text() | st.booleans(), st.lists, max_leaves=3
        ),
        max_size=2,
    )
)
def test_any_values_load_or_give_an_input_error(settings):
    try:
        flowgraph = load_flowgraph("three-hop", settings)
    except InputError:
        return
    assert flowgraph.layout.payload_bytes > 0


def test_narrower_names_win_over_the_preset():
    nodes = {"relay-1-2": {"ppm": 1}, "relay": {"ppm": 2, "adc_bits": 10}}
    settings = {"network.sync": "beacon", "radio.preset": "usrp", "nodes": nodes}
    radios = Derived(load_flowgraph("three-hop", settings)).radios
    found = [(radios[n].ppm, radios[n].adc_bits) for n in ("source-1", "relay-2-1", "relay-1-2")]
    assert found == [(2.5, 12), (2, 10), (1, 10)]


def test_paths_are_relative_to_the_file(tmp_path):
    (tmp_path / "net.toml").write_text('[payload]\nfiles = ["a.bin"]')
    assert load_flowgraph(tmp_path / "net.toml").payload.files == (str(tmp_path / "a.bin"),)


def test_a_doppler_that_does_nothing_is_pointed_out():
    with pytest.warns(InputWarning, match="clarke"):
        load_flowgraph("three-hop", {"channel.doppler": 1e-4})


def test_the_manual_lists_every_key():
    manual = (ROOT / "docs" / "flowgraphs.md").read_text()
    assert [key for key in KEYS if f"`{key.partition('.')[2]}`" not in manual] == []


def test_a_dict_may_hold_dotted_keys_paths_and_numpy_values(tmp_path):
    given = {"channel.snr_db": np.float32(3), "payload": {"files": [tmp_path / "a"]}}
    flowgraph = load_flowgraph(given)
    assert (flowgraph.channel.snr_db, flowgraph.payload.files) == (3, (str(tmp_path / "a"),))


def test_a_flowgraph_is_pickled_without_the_caches_that_other_threads_fill():
    flowgraph = load_flowgraph("three-hop")
    before = pickle.dumps(flowgraph)
    assert len(flowgraph.layout.known_symbols) == 132
    assert pickle.dumps(flowgraph) == before

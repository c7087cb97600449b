import json
from contextlib import suppress

import pytest
from hypothesis import given, strategies as st
from typer.testing import CliRunner

from sdrwsn import InputError, load_flowgraph, open_iq
from sdrwsn._units import DRIFT, FREQUENCY, RATE, TIME, parse_quantity
from sdrwsn.cli.app import app
from sdrwsn.config.loading import parse_settings
from sdrwsn.experiments.sweep.grid import check_grid, parse_grid
from sdrwsn.testbed.inventory import load_inventory


@pytest.mark.parametrize(
    ("kind", "value", "spellings"),
    [
        (
            RATE,
            2.048e6,
            "2.048M|2048k|2048K|2.048 MS/s|2.048Msps|2.048msps|2.048MHz|2_048_000| 2.048e6 ",
        ),
        (FREQUENCY, 433.92e6, "433.92M|433.92\u00a0MHz|433.92Mhz|433.92mhz|.43392GHz|433920000Hz"),
        (FREQUENCY, -6.25e3, "-6.25kHz|\u22126.25 kHz|-625e-2k"),
        (TIME, 7e-6, "7us|7\u00b5s|7 \u03bcs|7u|7000ns|0.007ms|7e-6s"),
        (TIME, 90, "90|90s|90 sec|1.5min|0.025h"),
        (DRIFT, 1500, "1.5kHz/s|1.5k"),
    ],
)
def test_spellings_give_exactly_the_number(kind, value, spellings):
    assert {parse_quantity(text, kind) for text in spellings.split("|")} == {value}


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        (RATE, "3.2m", "ambiguous.*write 3.2M or"),
        (FREQUENCY, "868mHz", "ambiguous.*write 868MHz or"),
        (RATE, "48,000", "ambiguous: a comma"),
        (RATE, "1,5M", "ambiguous: a comma"),
        (TIME, "5m", "ambiguous; write 5ms or 5min"),
        (TIME, "5MS", "ambiguous.*samples"),
        (TIME, "50Hz", "is a frequency, not a time"),
        (TIME, "5k", "is not a time"),
        (RATE, "5ms", "is a time, not a rate"),
        (FREQUENCY, "5MS/s", "is a rate, not a frequency"),
        (RATE, "2M4", "is not a rate"),
        (RATE, "M", "is not a rate"),
        (RATE, "", "is not a rate"),
    ],
)
def test_doubtful_spellings_are_refused_by_name(kind, text, message):
    with pytest.raises(InputError, match=f"^'{text}' .*{message}"):
        parse_quantity(text, kind)


@given(st.text("0123456789.,_-+eEkMms /Hz\u00b5\u00b2", max_size=9), st.floats(allow_nan=False))
def test_any_text_gives_a_number_or_an_error_and_plain_numbers_keep_their_value(text, number):
    for kind in (RATE, TIME):
        assert parse_quantity(repr(number), kind) == number
        with suppress(InputError):
            assert isinstance(parse_quantity(text, kind), float)


def test_keys_take_units_in_files_and_settings(tmp_path):
    (path := tmp_path / "net.toml").write_text(
        '[radio]\nsample_rate_hz = "500 kS/s"\n[nodes.source-1]\ntuning_offset_hz = "-20kHz"'
    )
    typed = [
        "radio.frequency_hz=868.1MHz",
        "channel.delays_s=[0, 2us]",
        "channel.powers_db=[0,-3]",
        "channel.tones=[{offset_hz=-40k, drift_hz_per_s=1kHz/s}]",
    ]
    plain = {
        "radio": {"sample_rate_hz": 5e5, "frequency_hz": 868.1e6},
        "nodes.source-1.tuning_offset_hz": -2e4,
        "channel.delays_s": [0, 2e-6],
        "channel.powers_db": [0, -3],
        "channel.tones": [{"offset_hz": -4e4, "drift_hz_per_s": 1e3}],
    }
    assert load_flowgraph(path, parse_settings(typed)).to_dict() == load_flowgraph(plain).to_dict()
    path.write_text("[radio]\nsample_rate_hz = 500k  # or 1M\n")
    with pytest.raises(InputError, match='in quotes, as in "500k"'):
        load_flowgraph(path)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("radio.sample_rate_hz=3m", "radio.sample_rate_hz: '3m' is ambiguous"),
        ("radio.sample_rate_hz=48,000", "radio.sample_rate_hz: '48,000' is ambiguous"),
        ("radio.sample_rate_hz=3G", r"from 1000 to 1e\+09"),
        ("radio.losses_per_s=3ms", "losses_per_s must be a number"),
    ],
)
def test_a_refusal_names_the_key(setting, message):
    with pytest.raises(InputError, match=message):
        load_flowgraph("direct", parse_settings([setting]))


def test_the_options_of_a_users_class_stay_as_written():
    key = "receiver.estimator_options.span_s"
    assert parse_grid([f"{key}=3ms,[1k]"]) == {key: ["3ms", "[1k]"]}


def test_sweeps_have_numbers():
    assert parse_grid(["radio.sample_rate_hz=250k,1M:2MHz:500k", "radio.jitter_s=1us:4us:x2"]) == {
        "radio.sample_rate_hz": [250e3, 1e6, 1.5e6, 2e6],
        "radio.jitter_s": [1e-6, 2e-6, 4e-6],
    }
    with pytest.raises(InputError, match="twice"):
        check_grid({"radio.sample_rate_hz": ["1M", 1e6]})


def test_inventories(tmp_path):
    (path := tmp_path / "lab.toml").write_text(
        'flowgraph = "direct"\nstuck_seconds = "2min"\nsettings.radio.sample_rate_hz = "200k"\n'
        '[hosts.a]\nnodes = ["emulator", "source-1", "destination"]\nenvironment.T_s = "1m"'
    )
    inventory = load_inventory(path)
    assert (inventory.keys.stuck_seconds, inventory.derived.flowgraph.radio.sample_rate_hz) == (
        120,
        2e5,
    )


def test_options(tmp_path):
    (path := tmp_path / "a.cu8").write_bytes(bytes(64))
    words = ["info", str(path), "--json", "--frequency", "-1.5kHz", "--rate"]
    facts = json.loads(CliRunner().invoke(app, [*words, "3.2M"]).stdout)
    assert (facts["sample_rate"], facts["frequency"]) == (3.2e6, -1500)
    refused = CliRunner().invoke(app, [*words, "3.2m"])
    assert refused.exit_code == 2
    assert "'--rate': '3.2m' is ambiguous" in refused.output
    with open_iq(path, sample_rate="96k") as file:
        assert file.sample_rate == 96_000

"""Each fault is made here, in plain NumPy, so its figure is known. Its remedy is then applied."""

import json
import shlex
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from scipy.signal import resample, resample_poly
from support import ROOT, command, complex_normal, transmitted
from typer.testing import CliRunner

import sdrwsn
from sdrwsn.cli.app import app
from sdrwsn.config.loading import bundled_flowgraphs
from sdrwsn.detection.kernels.frames import detect_frames
from sdrwsn.diagnosis.excerpts import Loudest
from sdrwsn.stream.chunk import Chunk
from sdrwsn.testing import find_captures

FRAMES = 6
OPENING = {"datatype", "sample_rate", "frequency", "channels", "channel_order", "swap_iq"}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def air(tmp_path_factory):
    @cache
    def record(text):
        name, keys = json.loads(text)
        folder = tmp_path_factory.mktemp("air")
        flowgraph = sdrwsn.load_flowgraph(name, {"channel.snr_db": 24} | keys)
        sdrwsn.run(flowgraph, frames=FRAMES, seed=5, record=folder, diagnose=False)
        with sdrwsn.open_iq(folder / "destination.sigmf-meta") as file:
            return file.read()

    return lambda name="direct", keys=None: record(json.dumps([name, keys or {}]))


@pytest.fixture
def replay(tmp_path):
    def replayed(values, **options):
        np.ascontiguousarray(values).tofile(tmp_path / "air.bin")
        options = {"datatype": "cf32", "sample_rate": 1e6, "flowgraph": "direct"} | options
        opening = {key: options.pop(key) for key in OPENING & options.keys()}
        return sdrwsn.replay(sdrwsn.open_iq(tmp_path / "air.bin", **opening), **options)

    return replayed


@pytest.fixture
def mend(replay):
    """The diagnosis, once its remedy has been seen to deliver nearly every frame."""

    def mended(values, cause, **options):
        diagnosis = replay(values, **options).diagnosis
        assert (diagnosis.cause, diagnosis.verified) == (cause, True), diagnosis.message
        overrides = options.get("overrides", {}) | diagnosis.remedy.get("overrides", {})
        again = replay(values, **options | diagnosis.remedy | {"overrides": overrides})
        assert again.frames_ok >= 0.8 * FRAMES * len(again.sources)
        assert again.diagnosis is None
        return diagnosis

    return mended


def stored(samples, dtype, peak, zero=0):
    parts = np.ascontiguousarray(samples, "c8").view("f4")
    return (np.round(parts * peak / abs(parts).max()) + zero).astype(dtype)


def moved(samples, ratio=1, cycles=0.0):
    wide = resample(samples, round(len(samples) * ratio), axis=0)
    return (wide * np.exp(2j * np.pi * cycles * np.arange(len(wide)))[:, None]).astype("c8")


def noise(count, channels=1):
    return 0.01 * complex_normal(np.random.default_rng(3), count, channels).astype("c8")


def cli(*words):
    return CliRunner().invoke(app, [str(word) for word in words])


@pytest.mark.parametrize(
    ("dtype", "peak", "zero", "given", "right"),
    [
        ("u1", 110, 128, "cs8", "cu8"),
        ("<i2", 1800, 0, "cf32", "cs16"),
        pytest.param("i1", 25, 0, "cs16", "cs8", marks=slow),
        pytest.param(">i2", 20000, 0, "cs16", "ci16_be", marks=slow),
        pytest.param("<f4", 30000, 0, "cf64", "cf32", marks=slow),
    ],
)
def test_a_wrong_sample_type(air, mend, dtype, peak, zero, given, right):
    diagnosis = mend(stored(air(), dtype, peak, zero), "sample-type", datatype=given)
    assert diagnosis.options == ["--format", right]


@pytest.mark.parametrize(
    "ratio", [1.7316, *(pytest.param(r, marks=slow) for r in (0.5, 1.002, 1.024, 7))]
)
def test_a_wrong_rate_of_any_ratio(air, mend, ratio):
    diagnosis = mend(moved(air(), ratio), "sample-rate")
    assert diagnosis.figures["sample_rate_hz"] == pytest.approx(ratio * 1e6, rel=2e-4)


@pytest.mark.parametrize(("ratio", "offset_hz"), [(1, -21e3), pytest.param(6, 1.83e6, marks=slow)])
def test_a_signal_off_centre(air, mend, ratio, offset_hz):
    samples = moved(air(), ratio, offset_hz / ratio / 1e6)
    diagnosis = mend(samples, "off-centre", sample_rate=ratio * 1e6)
    assert diagnosis.figures["offset_hz"] == pytest.approx(offset_hz, abs=1e3)


def test_several_faults_give_one_remedy_that_can_be_pasted(air, tmp_path):
    stored(moved(air(), 2.4, 0.125), "i1", 100)[:, ::-1].copy().tofile(tmp_path / "air.cu8")
    words = ["replay", tmp_path / "air.cu8", "--flowgraph", "direct", "--rate", "2M", "--json"]
    first = cli(*words)
    diagnosis = json.loads(first.stdout)["diagnosis"]
    assert diagnosis["options"] == shlex.split(
        "--format cs8 --swap-iq --rate 2400000 --offset 300000"
    )
    assert f"Pass {shlex.join(diagnosis['options'])} (tried" in first.stderr
    second = cli(*words, *diagnosis["options"])
    assert (json.loads(second.stdout)["frames_ok"], second.stderr) == (FRAMES, "")


@pytest.mark.parametrize("q", [0, pytest.param(1, marks=slow)])
def test_real_samples(air, replay, q):
    assert replay((air().real * (1 + 1j * q)).astype("c8")).diagnosis.cause == "real-samples"


@slow
def test_real_samples_of_two_antennas_are_not_in_another_order(air, replay):
    samples = air("two-hop").real.astype("c8")
    assert replay(samples, flowgraph="two-hop", channels=2).diagnosis.cause == "real-samples"


@slow
def test_a_rate_of_about_twice_the_true_one_is_not_a_channel_count(air, mend):
    options = {"flowgraph": "two-hop", "channels": 2, "sample_rate": 2.04e6}
    assert mend(air("two-hop"), "sample-rate", **options).options == ["--rate", "1000000"]


@slow
def test_a_wrong_sign_is_named_though_the_known_symbols_survive_it(air, mend):
    keys = {"frame.samples_per_symbol": 4}
    values = stored(air("direct", keys | {"channel.snr_db": 18}), "u1", 100, 128)
    assert mend(values, "sample-type", datatype="cs8", overrides=keys).remedy["datatype"] == "cu8"


@slow
def test_a_converters_bytes_that_were_saved_as_doubles(air, mend):
    assert mend(stored(air(), "<f8", 90) / 128, "sample-type").options == ["--format", "cf64"]


@slow
def test_a_real_signal_clear_of_zero_needs_only_its_offset(air, mend):
    samples = moved(air(), 5, 0.2).real.copy()
    diagnosis = mend(samples, "off-centre", datatype="rf32", sample_rate=5e6)
    assert diagnosis.options == ["--offset", "1000000"]


@slow
def test_a_wrong_channel_count(air, mend):
    diagnosis = mend(air("direct", {"network.destinations": 4}), "channels")
    assert diagnosis.figures == {"channels": 4}


@slow
def test_planar_channels(air, mend):
    diagnosis = mend(air("two-hop").T, "channel-order", flowgraph="two-hop", channels=2)
    assert diagnosis.options == ["--channel-order", "planar"]


@slow
def test_clipping(air, replay):
    keys = {"frame.modulation": "16qam"}
    parts = air("direct", keys)[8700:15400].view("f4")
    limit = 0.3 * parts.max()
    diagnosis = replay(np.clip(parts, -limit, limit), overrides=keys).diagnosis
    in_bursts = abs(parts).max(axis=1)
    assert diagnosis.cause == "clipping"
    assert diagnosis.figures["clipped_share"] == pytest.approx(np.mean(in_bursts > limit), abs=0.06)


@slow
def test_silence_that_was_cut_out(air, mend):
    samples = air("sync-burst")
    power = np.convolve(abs(samples[:, 0] - samples.mean()) ** 2, np.ones(20) / 20, "same")
    is_open = np.convolve(power > 10 * np.median(power), np.ones(150), "same") > 0
    assert mend(samples[is_open], "squelch", flowgraph="sync-burst").options == ["--squelched"]


@pytest.mark.parametrize(
    "keys",
    [
        {"frame.symbols": 733},
        pytest.param({"frame.training": 57}, marks=slow),
        pytest.param({"frame.code": "convolutional"}, marks=slow),
        pytest.param({"frame.modulation": "bpsk"}, marks=slow),
    ],
    ids=str,
)
def test_the_key_that_differs_is_named(air, mend, keys):
    assert mend(air("direct", keys), "flowgraph").remedy == {"overrides": keys}


@slow
@pytest.mark.filterwarnings("ignore:source-. starts again")
def test_the_bundled_flowgraph_that_fits_is_named(air, mend):
    diagnosis = mend(air("sync-beacon"), "flowgraph", flowgraph="two-hop", channels=2)
    assert diagnosis.options == ["--flowgraph", "sync-beacon"]


@pytest.mark.parametrize("snr_db", [6, pytest.param(-3, marks=slow)])
def test_a_weak_link_has_its_snr_and_no_other_cause(air, replay, snr_db):
    diagnosis = replay(air("direct", {"channel.snr_db": snr_db})).diagnosis
    assert (diagnosis.cause, diagnosis.options) == ("weak", [])
    assert diagnosis.figures["snr_db"] == pytest.approx(snr_db, abs=1.5)


def test_on_a_weak_link_another_modulation_is_tried_without_its_kernel(replay, monkeypatch):
    layout = sdrwsn.load_flowgraph("direct", {"frame.modulation": "bpsk"}).layout
    clean = transmitted(layout, bytes(FRAMES * layout.payload_bytes))
    noise = 10 ** (-10 / 20) * complex_normal(np.random.default_rng(0), *clean.shape)
    samples = (0.1 * (clean + noise)).astype(np.complex64)
    replay(samples, diagnose=False)
    compiled = set(detect_frames.overloads)
    monkeypatch.setattr(detect_frames.cache, "holds", lambda _: False)
    assert replay(samples).diagnosis.remedy == {"overrides": {"frame.modulation": "bpsk"}}
    assert set(detect_frames.overloads) == compiled


def test_a_weak_run_is_told_an_snr_that_works():
    diagnosis = sdrwsn.run(
        sdrwsn.load_flowgraph("direct", {"channel.snr_db": 3}), frames=5
    ).diagnosis
    assert diagnosis.figures["snr_db"] == pytest.approx(3, abs=1.5)
    assert (
        sdrwsn.run(
            sdrwsn.load_flowgraph("direct", diagnosis.remedy["overrides"]), frames=5
        ).frames_ok
        == 5
    )


def test_a_trace_with_path_loss(tmp_path):
    np.save(tmp_path / "h.npy", np.full((3, 1, 1), 10 ** (-63 / 20)))
    keys = {"channel.fading": "trace", "channel.trace": tmp_path / "h.npy", "channel.snr_db": 18}
    diagnosis = sdrwsn.run(sdrwsn.load_flowgraph("direct", keys), frames=3).diagnosis
    assert (diagnosis.figures, diagnosis.verified) == ({"trace_gain_db": -63, "snr_db": -45}, True)
    mended = sdrwsn.run(
        sdrwsn.load_flowgraph("direct", keys | diagnosis.remedy["overrides"]), frames=3
    )
    assert mended.links[0].snr_db == pytest.approx(18, abs=1.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: noise(20_000),
        lambda: np.zeros(5000, "c8"),
        pytest.param(lambda: moved(noise(20_000), 3, 0.2), marks=slow),
        pytest.param(lambda: noise(30_000) + moved(np.ones((30_000, 1)), 1, 0.07), marks=slow),
        pytest.param(lambda: resample_poly(noise(50_000), 4, 1).astype("c8"), marks=slow),
    ],
    ids=["white", "zeros", "coloured", "tone", "interpolated"],
)
def test_noise_is_no_signal(replay, make):
    diagnosis = replay(make()).diagnosis
    assert (diagnosis.cause, diagnosis.options) == ("no-signal", [])


def test_sources_that_are_off_are_no_signal_though_relays_send_their_pilots():
    flowgraph = sdrwsn.load_flowgraph("two-hop", {"nodes.source.off_cycles": [0, 99]})
    assert sdrwsn.run(flowgraph, frames=20).diagnosis.cause == "no-signal"


def test_samples_that_are_not_numbers(replay):
    samples = noise(4000)
    samples[::100] = complex(np.nan, np.nan)
    assert replay(samples).diagnosis.figures == pytest.approx({"not_numbers_share": 0.01})


def test_a_recording_of_another_band(replay):
    diagnosis = replay(noise(5000), frequency=433.92e6).diagnosis
    assert (diagnosis.cause, diagnosis.figures) == ("outside-band", {"offset_hz": 481.08e6})


def test_a_late_signal_is_kept_in_spite_of_a_click():
    loudest, quiet = Loudest(20_000, 2), noise(4096)
    click = quiet.copy()
    click[100:140] = 50
    for index in range(300):
        loudest.add(Chunk({30: click, 270: 2 * quiet}.get(index, quiet), 4096 * index))
    late, first = loudest.excerpts()
    assert (late.time, first.time, len(late.samples)) == (269 * 4096, 0, 5 * 4096)


@slow
def test_a_late_signal_in_a_pipe(air):
    samples = np.concatenate([0.1 * noise(2_200_000), air().conj()])
    words = command("replay", "-", "--format", "cf32", "--rate", "1M", "--flowgraph", "direct")
    done = subprocess.run(words, input=samples.tobytes(), capture_output=True, check=True)
    assert b"Pass --swap-iq (tried" in done.stderr


@slow
def test_nothing_bundled_has_a_diagnosis():
    runs = [sdrwsn.run(name, frames=10) for name in bundled_flowgraphs()]
    replays = [sdrwsn.replay(capture) for capture in find_captures(ROOT / "captures")]
    assert [result.flowgraph for result in [*runs, *replays] if result.diagnosis] == []


@slow
def test_a_good_run_does_not_load_the_diagnosis():
    code = "import sdrwsn, sys; sdrwsn.run('direct', frames=40); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    names = {name.rpartition(".")[2] for name in loaded if name.startswith("sdrwsn.diagnosis.")}
    assert names == {"witness", "excerpts"}


@pytest.mark.parametrize(
    ("make", "name", "warning"),
    [
        (lambda x: x, "a.cf32", None),
        (lambda x: stored(noise(9000), "u1", 127, 128), "a.cu8", None),
        (lambda x: stored(x, "<i2", 900), "a.cf32", "--format cs16"),
        (lambda x: x.real.astype("c8"), "a.cf32", "real"),
        (lambda x: np.clip(stored(x, int, 400), -128, 127).astype("i1"), "a.cs8", "clipped"),
        (lambda x: x.conj(), "a.cf32", "--swap-iq"),
    ],
)
def test_info_warns_of_what_it_sees(air, tmp_path, make, name, warning):
    make(air()).tofile(tmp_path / name)
    outcome = cli("info", tmp_path / name, "--rate", "1M", "--json")
    warnings = json.loads(outcome.stdout)["warnings"]
    assert [warning in each and each in outcome.stderr for each in warnings] == [True] * bool(
        warning
    )


@pytest.mark.parametrize(
    ("options", "arrange"),
    [
        ({"swap_iq": True}, lambda x: np.stack([x.imag, x.real], axis=2)),
        ({"channel_order": "planar"}, lambda x: x.T),
        ({"channel_order": "iiqq"}, lambda x: np.hstack([x.real, x.imag])),
    ],
)
def test_other_orders_are_read(tmp_path, options, arrange):
    samples = noise(50, 3)
    np.ascontiguousarray(arrange(samples)).tofile(tmp_path / "a.cf32")
    with sdrwsn.open_iq(tmp_path / "a.cf32", channels=3, **options) as file:
        np.testing.assert_array_equal(file.read(30, 7), samples[7:37])


def test_convert_brings_an_offset_to_the_centre(tmp_path):
    moved(np.ones((1000, 1)), 1, -0.15).tofile(tmp_path / "a_868MHz_2Msps.cf32")
    cli("convert", tmp_path / "a_868MHz_2Msps.cf32", tmp_path / "b.sigmf-meta", "--offset", "-300k")
    with sdrwsn.open_iq(tmp_path / "b.sigmf-meta") as file:
        assert file.frequency == 867.7e6
        np.testing.assert_allclose(file.read(), 1, atol=1e-5)

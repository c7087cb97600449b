import errno
import json
from pathlib import Path

import numpy as np
import pytest
import sigmf
import typer
from matplotlib.image import imread
from scipy.io import wavfile
from support import public_data
from typer.testing import CliRunner

from sdrwsn.cli import files
from sdrwsn.iq import plain_writers
from sdrwsn.iq.reader import open_iq
from sdrwsn.iq.sigmf_writer import SigmfWriter
from sdrwsn.report.spectrum import Spectrogram

app = typer.Typer()
app.command()(files.info)
app.command()(files.convert)

RAW = "g001_433.92M_250k.cs16"
LEVELS = np.random.default_rng(6).integers(-(2**15), 2**15, (500, 2), np.int16)


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def tone(times, rate_hz=1000):
    return np.exp(2j * np.pi * 50 * times / rate_hz)[:, None] * [0.5, 0.25]


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LEVELS.tofile(RAW)
    fields = {"core:author": "Zoë"}
    with SigmfWriter(
        "take", sample_rate=1000, frequency=7e6, channels=2, global_fields=fields
    ) as writer:
        writer.retune(7e6, {"core:datetime": "2024-01-01T00:00:00Z"})
        writer.write(tone(np.arange(400)))
        writer.write(tone(np.arange(1000, 1400)), time=1000)
        writer.retune(8e6)
        writer.write(tone(np.arange(1400, 1600)))
        for time in (10, 90, 1100):
            writer.annotate(time, 20, {"core:label": f"at {time}"})


def listing():
    return {path: path.read_bytes() if path.is_file() else None for path in Path().iterdir()}


def test_info_as_json():
    facts = json.loads(run("info", "take", "--json").stdout)
    expected = {
        "sample_rate": 1000,
        "frequency": 7e6,
        "channels": 2,
        "samples": 1000,
        "datatype": "cf32_le",
        "mean_power": pytest.approx((0.5**2 + 0.25**2) / 2),
        "gaps": [{"at": 400, "lost": 600}],
        "retunes": [{"at": 800, "frequency": 8e6}],
        "annotations": 3,
        "sha512_ok": True,
    }
    assert {key: facts[key] for key in expected} == expected


def test_info_as_text():
    assert "250 kHz (from the file name)" in run("info", RAW).stdout
    assert "sample rate  2 MHz\n" in run("info", RAW, "--rate", "2e6").stdout
    assert "600 lost at sample 400" in run("info", "take").stdout


def test_info_on_a_public_recording_without_a_rate():
    path = public_data("raw-dump1090/modes1.bin")
    assert "--format" in run("info", path, status=2).stderr
    result = run("info", path, "--format", "cu8", "--json")
    facts = json.loads(result.stdout)
    assert (facts["sample_rate"], facts["samples"]) == (None, 356868)
    assert facts["mean_power"] == pytest.approx(0.037831108180230506, rel=1e-12)
    assert "--rate" in result.stderr


def test_damage_is_named():
    np.array([3, np.nan, np.inf, 4j] * 500, "c8").tofile("take.sigmf-data")
    result = run("info", "take", "--json")
    facts = json.loads(result.stdout)
    assert (facts["mean_power"], facts["not_finite"], facts["sha512_ok"]) == (12.5, 1000, False)
    assert "sha512 mismatch" in result.stderr
    assert "sha512 mismatch" in run("convert", "take", "copy").stderr


def test_spectrogram_puts_a_tone_at_its_frequency_level_and_time():
    times = np.arange(64_000)
    samples = (np.exp(-2j * np.pi * times / 8) * (times >= 32_000) / 2).astype("c8")[:, None]
    spectrogram = Spectrogram(len(samples), 1)
    for piece in np.array_split(samples, 77):
        spectrogram.add(piece)
    assert spectrogram.frequencies[spectrogram.spectrum.argmax()] == -1 / 8
    assert spectrogram.waterfall[-1].max() == pytest.approx(0.25)
    assert not spectrogram.waterfall[: len(spectrogram.waterfall) // 2].any()


def test_plot_of_an_awkward_name():
    name = "$\\nosuch$ \x1b[1m 信号.cs16"
    Path(RAW).rename(name)
    assert "\x1b" not in run("info", name, "--plot", "out.png").output
    assert imread("out.png").std() > 0.1
    assert "--force" in run("info", name, "--plot", "out.png", status=2).stderr


@pytest.mark.parametrize(
    "name", ["x.sigmf-meta", "x.sigmf", "x.sigmf.gz", "x.sigmf.xz", "x.sigmf.zip", "new/x.wav"]
)
def test_round_trip_keeps_every_bit(name):
    assert "warning" not in run("convert", RAW, name).stderr
    with open_iq(name) as file:
        assert (file.sample_rate, file.frequency) == (250e3, 433.92e6)
    if "sigmf" in name:
        np.testing.assert_array_equal(sigmf.fromfile(name).read_samples(), LEVELS @ [1, 1j] / 2**15)
    run("convert", name, "back.cs16")
    assert Path("back.cs16").read_bytes() == LEVELS.tobytes()


@pytest.mark.filterwarnings("ignore:Chunk")
@pytest.mark.parametrize("magic", [b"RIFF", b"RF64"])
def test_scipy_reads_our_wav(monkeypatch, magic):
    if magic == b"RF64":
        monkeypatch.setattr(plain_writers, "_RF64_FROM_BYTES", 1000)
    run("convert", RAW, "x.wav", "--to", "cf32")
    rate, values = wavfile.read("x.wav")
    assert (rate, Path("x.wav").read_bytes()[:4]) == (250_000, magic)
    np.testing.assert_array_equal(values, LEVELS / 2**15)


def test_range_channel_and_rate_carry_the_metadata_along():
    run("convert", "take", "x", "--channel", 1, "--start", 100, "--count", 800, "--resample", 500)
    theirs = sigmf.fromfile("x.sigmf-meta")
    theirs.validate()
    assert theirs.get_global_field("core:author") == "Zoë"
    assert theirs.get_captures()[0]["core:datetime"] == "2024-01-01T00:00:00.100000Z"
    annotations = json.loads(Path("x.sigmf-meta").read_text())["annotations"]
    assert [tuple(a.values()) for a in annotations] == [(0, 5, "at 90"), (200, 10, "at 1100")]
    assert open_iq("x").segments == (
        (0, 150, 50, 7e6, False),
        (150, 200, 500, 7e6, True),
        (350, 50, 700, 8e6, False),
    )
    expected = tone(np.arange(530, 670), 500)[:, 1]
    np.testing.assert_allclose(theirs.read_samples()[180:320], expected, atol=1e-4)


def test_every_capture_keeps_its_fields():
    with SigmfWriter("stamped", sample_rate=1, frequency=5, channels=2) as writer:
        for second in range(3):
            writer.retune(5, {"core:datetime": f"2024-01-01T00:00:0{second}Z"})
            writer.write(tone(np.arange(9)))
    run("convert", "stamped", "x.sigmf")
    assert open_iq("x.sigmf").metadata == json.loads(writer.meta_path.read_text())


def test_losses_are_named():
    message = run("convert", "take", "x_2k.cu8").stderr
    for loss in ("1000 Hz, but its name says 2000 Hz", "frequency", "channels", "gaps", "annot"):
        assert loss in message
    np.array([2 + 0.5j, -3 - 3j], "c8").tofile("loud.cf32")
    assert "3 I or Q values" in run("convert", "loud.cf32", "loud.cs8").stderr
    assert np.fromfile("loud.cs8", "i1").tolist() == [127, 64, -128, -128]
    assert "Q is left out" in run("convert", RAW, "real.wav", "--to", "ri16_le").stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{RAW} take", "--force"),
        ("take.sigmf-meta take.sigmf-data --force", "part of the input"),
        (f"{RAW} link.cs16 --force", "part of the input"),
        ("take x.mp3", "no output format"),
        ("take .", "is a folder"),
        ("take x.cu8 --to cf32", "its name means cu8"),
        ("take x.wav --to cs8", "WAV cannot hold"),
        ("take x --to cf16", "unknown datatype"),
        ("take x --channel 2", "--channel"),
        ("take x --start 1000", "--start"),
        ("take x --count 0", "--count"),
        ("take x --start 1 --count 2 --resample 10", "no samples"),
        ("link.cs16 x.wav", "--rate"),
        ("link.cs16 x --resample 5", "--rate"),
        ("link.cs16 x --rate nan", "sample rate"),
        ("absent x", "no such file"),
    ],
)
def test_a_refusal_changes_nothing(arguments, message):
    Path("link.cs16").symlink_to(RAW)
    before = listing()
    assert message in run("convert", *arguments.split(), status=2).stderr
    assert listing() == before


def test_force_replaces_only_once_the_new_file_is_whole(monkeypatch):
    def fill_the_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("old.cs16").write_bytes(b"keep")
    before = listing()
    with monkeypatch.context() as patch:
        patch.setattr(plain_writers.RawWriter, "write", fill_the_disk)
        assert "No space" in run("convert", RAW, "old.cs16", "--force", status=1).stderr
    assert listing() == before
    run("convert", RAW, "old.cs16", "--force")
    assert Path("old.cs16").read_bytes() == LEVELS.tobytes()

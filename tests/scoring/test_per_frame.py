import json

import numpy as np
import pytest
from support import run, sdrwsn_cli

import sdrwsn

LOSSY = {
    "channel.snr_db": 12,
    "nodes.source-1.off_cycles": [6, 8],
    "nodes.source-2.off_cycles": [7, 9],
}


def test_the_rows_add_up_to_the_result_in_a_run_and_its_replay(tmp_path):
    result = run("two-hop", LOSSY, frames=12, record=tmp_path, per_frame=tmp_path / "rows.npy")
    rows = np.load(tmp_path / "rows.npy")
    assert rows.tobytes() == result.per_frame.tobytes()
    assert rows["frame"].tolist() == list(range(12))
    assert np.argwhere(~rows["detected"]).tolist() == [[2, 0], [3, 0], [3, 1], [4, 1]]
    for column, source in enumerate(result.sources):
        assert rows["bit_errors"][:, column].sum() == source.bit_errors
        assert rows["delivered"][:, column].sum() == source.frames_ok
        assert np.nanmean(rows["sinr_db"][:, column]) == pytest.approx(source.sinr_db)
    assert rows["updates"].sum() / (11 * 900) == result.update_rate
    assert sdrwsn.replay(tmp_path, per_frame=True).per_frame.tobytes() == rows.tobytes()
    assert "per_frame" not in result.to_dict()


def test_the_true_channel_is_the_one_on_the_air(tmp_path):
    trace = np.exp(1j * np.arange(20)) * (1 + np.arange(20) / 20)
    np.save(tmp_path / "trace.npy", trace[:, None, None])
    keys = {
        "channel.fading": "trace",
        "channel.trace": tmp_path / "trace.npy",
        "channel.snr_db": 30,
    }
    rows = run("direct", keys | {"radio.tx_level_dbfs": -23.01}, frames=6, per_frame=True).per_frame
    np.testing.assert_allclose(rows["true_channel"].ravel(), 0.1 * trace[4:10], rtol=1e-3)
    np.testing.assert_allclose(rows["channel"], rows["true_channel"], rtol=0.03)


def test_frames_lost_at_the_end_have_rows_and_a_short_file_ends_early(tmp_path):
    (tmp_path / "short").write_bytes(bytes(300))
    keys = {
        "payload.files": [tmp_path / "short"],
        "nodes.source.off_cycles": [7, 99],
        "channel.snr_db": 30,
    }
    result = run("two-hop", keys, frames=5, per_frame=True)
    assert result.per_frame["sent"].sum(axis=0).tolist() == [2, 5]
    assert result.per_frame["bit_errors"].tolist() == [[0, 0]] * 3 + [[0, 900]] * 2


def test_iq_from_elsewhere_gives_no_field_that_it_cannot_know(tmp_path):
    run("direct", {"channel.snr_db": 20}, frames=3, record=tmp_path)
    bare = (tmp_path / "destination.sigmf-data").rename(tmp_path / "bare.cf32")
    options = [
        "--flowgraph",
        "direct",
        "--rate",
        "1e6",
        "--per-frame",
        tmp_path / "rows.npy",
        "--json",
    ]
    assert json.loads(sdrwsn_cli("replay", bare, *options).stdout)["frames_ok"] == 3
    rows = np.load(tmp_path / "rows.npy")
    assert rows["frame"].tolist() == [0, 1, 2]
    assert not {"bit_errors", "true_channel"} & set(rows.dtype.names)


def test_a_file_is_replaced_only_when_asked_and_an_earlier_result_keeps_its_rows(tmp_path):
    path = tmp_path / "rows.npy"
    first = run("direct", frames=5, per_frame=path)
    with pytest.raises(sdrwsn.InputError, match="exists; pass --force"):
        run("direct", frames=1, per_frame=path)
    with pytest.raises(sdrwsn.InputError, match=r"name the file of per-frame data \.npy"):
        run("direct", frames=1, per_frame=tmp_path / "rows.csv")
    assert len(run("direct", frames=1, per_frame=path, overwrite=True).per_frame) == 1
    assert first.per_frame["bit_errors"].sum() == first.bit_errors


def test_nlms_from_zero_learns_at_the_rate_that_theory_gives():
    keys = {"receiver.start": "zero", "receiver.estimator": "nlms", "receiver.step": 0.05}
    rows = run("direct", keys | {"channel.snr_db": 30}, frames=20, per_frame=True).per_frame
    curve = np.mean(rows["training_error_norm"] ** 2, axis=0)
    # With one input of constant power, the channel's error shrinks by 1 - step at each symbol.
    np.testing.assert_allclose(curve[:40] / curve[0], 0.95 ** (2 * np.arange(40)), rtol=0.15)
    assert curve[0] == pytest.approx(1000, rel=0.1)

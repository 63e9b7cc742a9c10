import math

import pytest
import torch
from torch.nn.functional import conv2d, pad

from unrolled_prox.papers import hybrid, non_tight
from unrolled_prox.papers.ppxa_experiments import snr, tune


def figures(report):
    """Return our values, less those that depend on the clock."""
    return [
        value.ours
        for table in report.tables
        for values in table.rows.values()
        for column, value in zip(table.columns, values, strict=True)
        if value is not None and "time" not in column
    ]


def test_non_tight():
    report = non_tight.reproduce(tiny=True)
    assert all(map(math.isfinite, figures(report)))
    for table in report.tables[::2]:
        degraded, tight, other = ([v and v.ours for v in row] for row in table.rows.values())
        assert min(tight[0], other[0]) > degraded[0]
        assert tight[2] == tight[3]
        assert other[2] < other[3] / 2
    for race in report.tables[1::2]:
        assert {"PPXA+, tuned", "M+SFBF, tuned", "M+SFBF, step ratio 1"} <= race.rows.keys()
        assert len({row[0].ours for row in race.rows.values()}) == len(race.rows)
    assert "only the ordering compares" in str(report)


def test_hybrid(monkeypatch):
    report = hybrid.reproduce(tiny=True)
    assert all(map(math.isfinite, figures(report)))
    regularisers, speed = report.tables[:2]
    assert regularisers.cell("hybrid", "SNR, dB") > regularisers.cell("degraded", "SNR, dB")
    assert regularisers.cell("hybrid", "SNR, dB").published == 18.8
    borders = next(table for table in report.tables if "Figure 3" in table.title)
    assert borders.cell("mean-padded", "SNR, dB").published == 17.7
    assert borders.cell("mean-padded", "SNR, dB").ours > borders.cell("zero-padded", "SNR, dB").ours
    assert [row[1].ours for row in speed.rows.values()] == [3] * 4
    assert "only the ordering compares" in str(report)

    for name in ("PUBLISHED_SNR", "PUBLISHED_BORDERS", "PUBLISHED_DECIMATION", "PUBLISHED_GAIN"):
        monkeypatch.setattr(hybrid, name, {})
    assert figures(hybrid.reproduce(tiny=True)) == figures(report)


def test_padding_with_the_mean_is_the_blur_of_a_scene_in_flat_surroundings():
    generator = torch.Generator().manual_seed(0)
    x, values = 255 * torch.rand(2, 1, 1, 12, 12, generator=generator)
    psf = torch.ones(7, 7) / 49
    model = hybrid._Observation.mean_padded(values, 0.5, psf)
    expected = conv2d(pad(x, [3] * 4, value=float(values.mean())), psf[None, None])
    torch.testing.assert_close(model.operator(x) + model.background, expected, atol=1e-3, rtol=0)


def test_snr_is_relative_to_the_whole_signal():
    assert snr(torch.full((4,), 11.0), torch.full((4,), 10.0)) == pytest.approx(20)


def test_tune_finds_the_best_weights():
    def restore(a, b):
        return 1 + torch.tensor([math.log(a / 3), math.log(b / 0.5), 0.5])

    assert tune(restore, torch.ones(3), [1, 1], 60).weights == pytest.approx((3, 0.5), rel=0.1)

import math

import pytest

from unrolled_prox.papers import douglas_rachford


def ours(report):
    return [value.ours for table in report.tables for row in table.rows.values() for value in row]


def test_the_tiny_run_denoises_without_reading_the_published_values(monkeypatch):
    report = douglas_rachford.reproduce(tiny=True)
    quality, decay = report.tables
    assert quality.cell("Laplace", "noisy").ours == pytest.approx(5.95, abs=0.6)
    for noise in ("Laplace", "Poisson"):
        assert quality.cell(noise, "gain").ours > 1
        assert decay.rows[noise][-1].ours < 0
    assert "not the paper's Boat" in report.notes[0]
    assert len(report.pictures) == 5 and len(report.plots) == 2

    spoiled = dict.fromkeys(douglas_rachford.PUBLISHED, (math.nan, math.nan))
    monkeypatch.setattr(douglas_rachford, "PUBLISHED", spoiled)
    assert ours(douglas_rachford.reproduce(tiny=True)) == ours(report)

import math

import pytest
import torch

import unrolled_prox as up
from unrolled_prox.papers import poisson, poisson_sky


def ours(report):
    return [value.ours for table in report.tables for row in table.rows.values() for value in row]


def test_the_tiny_run_fills_every_table_without_reading_the_published_values(monkeypatch):
    report = poisson.reproduce(tiny=True)
    at_paper, at_best, rules = report.tables
    assert all(math.isfinite(value) and value > 0 for value in ours(report))
    assert at_paper.cell("Prox-FS", "peak 30").published == 2.09
    for column in at_best.columns:
        assert at_best.cell("StabG", column).ours <= at_paper.cell("StabG", column).ours
        assert rules.cell("analysis, probe: error / best", column).ours >= 1
    assert "not the paper's Saturn" in report.notes[0]
    assert {"observed", "prox-fa"} <= report.pictures.keys() and len(report.plots) == 2

    monkeypatch.setattr(poisson, "PUBLISHED", dict.fromkeys(poisson.PUBLISHED, (math.nan,) * 4))
    assert ours(poisson.reproduce(tiny=True)) == ours(report)


def test_the_tiny_sky_scores_every_method():
    report = poisson_sky.reproduce(tiny=True)
    (table,) = report.tables
    assert table.cell("Prox-FS", "whole field").published == 35.6
    blurred = table.cell("observed", "whole field").ours
    assert 0 < table.cell("restore", "whole field").ours < blurred
    assert all(math.isfinite(row[0].ours) for row in table.rows.values())
    assert len(report.pictures) == len(table.rows) + 1
    sky_level = 255 * math.log(2) / math.log1p(poisson_sky.PEAK / poisson_sky.SKY)
    for name in report.pictures.keys() - {"observed", "restore"}:
        assert report.pictures[name].min() >= sky_level - 1e-3


@pytest.mark.parametrize("name", poisson.MODELS)
def test_every_data_term_is_least_at_the_light_above_the_sky(name):
    data = poisson.MODELS[name].fidelity(torch.full((1, 1, 2, 2), 50.0), 30.0)
    costs = data(torch.tensor([19.0, 20.0, 21.0]).reshape(3, 1, 1, 1).expand(3, 1, 2, 2))
    assert costs.argmin() == 1


def test_richardson_lucy_gains_from_knowing_the_sky():
    generator = torch.Generator().manual_seed(0)
    truth, blur = poisson_sky.field(48, generator), up.Convolution(poisson_sky.aberrated_psf(15))
    counts = torch.poisson(blur(truth), generator)

    def error(sky):
        experiment = poisson.Experiment(truth - sky, counts, blur, up.Starlet(), (), 100, sky=sky)
        return experiment.errors(experiment.richardson_lucy())

    assert error(poisson_sky.SKY) < 0.9 * error(0.0)

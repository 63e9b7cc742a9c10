import math

import pytest

from unrolled_prox.papers import msist_bounds, msist_deblur, msist_signal, msist_volume


def ours(report):
    rows = (row for table in report.tables for row in table.rows.values())
    return [value.ours for row in rows for value in row if value is not None]


def spoiled(published):
    """Return nested published values with NaN for each."""
    if isinstance(published, dict):
        return {key: spoiled(value) for key, value in published.items()}
    return (math.nan,) * len(published)


@pytest.mark.parametrize("wavelet", msist_bounds.PUBLISHED_BASES)
def test_the_inband_rows_of_table_2_match_to_four_decimals(wavelet):
    table, (sista, inband) = msist_bounds._basis_table(wavelet, 1024, {"K = 0": 0})
    rounded = [(round(ours, 4), published) for ours, published in table.rows["K = 0"]]
    # PyWavelets' own transform also gives 0.0187 for level 3 of db4.
    assert [(a, b) for a, b in rounded if a != b] == [(0.0187, 0.0185)] * (wavelet == "db4")
    assert sista.ours <= 1 < inband.ours


def test_table_3_has_the_papers_orientations_and_nearly_its_values():
    for row in msist_bounds._dual_tree_table(256).rows.values():
        ours, published = zip(*filter(None, row), strict=True)
        assert ours == pytest.approx(published, abs=0.06 * max(published))


@pytest.mark.parametrize(
    ("module", "names", "count"),
    [
        (msist_bounds, ["PUBLISHED_BASES", "PUBLISHED_DUAL_TREE"], 145),
        (msist_deblur, ["PUBLISHED_TABLE", "PUBLISHED_FIGURE"], 66),
    ],
)
def test_the_tiny_run_fills_every_table_without_reading_the_published_values(
    module, names, count, monkeypatch
):
    values = ours(module.reproduce(tiny=True))
    assert len(values) == count and all(map(math.isfinite, values))
    for name in names:
        monkeypatch.setattr(module, name, spoiled(getattr(module, name)))
    assert ours(module.reproduce(tiny=True)) == values


def test_subband_steps_lead_where_the_noise_is_low():
    report = msist_deblur.reproduce(tiny=True)
    table = next(table for table in report.tables if "ℓ1, BSNR 50" in table.title)
    ist, sista, msist = (row[-1].ours for row in table.rows.values())
    assert 0 < ist < min(sista, msist)
    assert "not the paper's Cameraman" in report.notes[0]
    assert len(report.plots) == 2 and {"observed", "msist-l1"} <= report.pictures.keys()


def test_on_a_signal_a_tighter_bound_converges_sooner():
    report = msist_signal.reproduce(tiny=True)
    (table,) = report.tables
    order = ["IST", "SISTA", "MSIST, K = ∞", "MSIST, K = 0"]
    reached = [table.cell(name, "20 iterations").ours for name in order]
    assert 0 < reached[0] < reached[1] < reached[2] < reached[3]
    assert report.plots["isnr"].curves.keys() == table.rows.keys()


def test_on_a_volume_msist_improves_on_its_start_and_on_ist():
    report = msist_volume.reproduce(tiny=True)
    (table,) = report.tables
    start, early, late = (value.ours for value in table.rows["MSIST"])
    assert start < early < late
    assert late > table.rows["IST"][-1].ours
    assert report.pictures["msist-5"].shape == (16 + 8, 16)

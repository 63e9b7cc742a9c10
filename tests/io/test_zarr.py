from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import zarr

from unrolled_prox.io.files import read_image, write_image
from unrolled_prox.io.image import Image

STACK = np.random.default_rng(0).integers(0, 999, (2, 4, 6, 8), dtype=np.uint16)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_axes_and_scale(tmp_path, version):
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    levels = [
        {"path": path, "coordinateTransformations": [{"type": "scale", "scale": [1, 0.5, s, s]}]}
        for path, s in [("full", 0.1), ("half", 0.2)]
    ]
    described = {"multiscales": [{"axes": axes, "datasets": levels}], "omero": {"name": "cell"}}
    attributes = {"ome": described} if version == 3 else described
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=version, attributes=attributes)
    group.create_array("full", data=STACK)

    image = read_image(tmp_path / "a.zarr")
    assert image.axes == "CZYX"
    assert image.voxel_size("ZYX") == pytest.approx((5e-7, 1e-7, 1e-7))
    write_image(tmp_path / "b.zarr", replace(image, data=STACK / 2))
    result = zarr.open_group(tmp_path / "b.zarr", mode="r", zarr_format=version)
    kept = result.attrs["ome"] if version == 3 else dict(result.attrs)
    finest = [{"axes": axes, "datasets": [levels[0] | {"path": "0"}]}]
    assert kept == described | {"multiscales": finest}
    np.testing.assert_array_equal(result["0"][...], STACK / 2)


def test_store_of_any_size_opens_lazily_but_does_not_load(tmp_path):
    zarr.create_array(path := tmp_path / "a.zarr", shape=(10**6,) * 2, chunks=(64, 64), dtype="u2")
    assert read_image(path, lazy=True).data[:2, :2].tolist() == [[0, 0], [0, 0]]
    with pytest.raises(ValueError, match="over the limit"):
        read_image(path)


def test_dask_array_with_uneven_chunks(tmp_path):
    lazy = da.from_array(STACK, chunks=(1, (1, 3), (5, 1), (2, 3, 3)))
    write_image(tmp_path / "a.zarr", Image(lazy / 2, "CZYX"))
    expected = (STACK / 2).astype("f4")
    np.testing.assert_array_equal(zarr.load(tmp_path / "a.zarr"), expected, strict=True)


def test_group_needs_a_choice(tmp_path):
    group = zarr.create_group(path := tmp_path / "a.zarr")
    group.create_array("raw", data=STACK, dimension_names=["channel", "z", "y", "x"])
    assert read_image(path).axes == "CZYX"
    group.create_array("labels", data=STACK * 0)
    with pytest.raises(ValueError, match="--series: labels, raw"):
        read_image(path)
    np.testing.assert_array_equal(read_image(path, series="raw").data, STACK)


def test_ome_zarr_scale_for_all_levels_multiplies_each_levels_own(tmp_path):
    def scale(*steps):
        return {"coordinateTransformations": [{"type": "scale", "scale": list(steps)}]}

    axes = [{"name": "dye", "type": "channel"}, *({"name": a, "type": "space"} for a in "zyx")]
    levels = [{"path": "0", **scale(1, 1, 1, 1)}, {"path": "1", **scale(1, 1, 2, 2)}]
    described = {"multiscales": [{"axes": axes, "datasets": levels, **scale(1, 3, 0.5, 0.25)}]}
    group = zarr.create_group(tmp_path / "a.zarr", attributes={"ome": described})
    for level in "01":
        group.create_array(level, data=STACK)
    image = read_image(tmp_path / "a.zarr", series=1)
    assert (image.axes, image.spacing) == ("CZYX", {"Z": 3, "Y": 1, "X": 0.5})
    write_image(tmp_path / "b.zarr", image)
    assert read_image(tmp_path / "b.zarr").spacing == image.spacing


@pytest.mark.parametrize(
    ("attributes", "finer"),
    [
        ({"voxel_size": [40, 8, 4], "units": ["nm"] * 3}, [40, 8, 2]),
        ({"resolution": [40, 8, 4], "unit": "nanometer"}, [40, 8, 2]),
        ({"element_size_um": [0.04, 0.008, 0.004]}, [0.04, 0.008, 0.002]),
        (
            {"voxel_size": {"x": 4, "y": 8, "z": 40}, "unit": "nm", "axis_names": ["z", "y", "x"]},
            {"x": 2, "y": 8, "z": 40},
        ),
    ],
)
def test_other_programs_voxel_size_is_read_and_keeps_its_form(tmp_path, attributes, finer):
    zarr.create_array(tmp_path / "a.zarr", data=STACK[0], attributes=attributes)
    image = read_image(tmp_path / "a.zarr")
    assert image.voxel_size("ZYX") == pytest.approx((40e-9, 8e-9, 4e-9))
    spacing = {**image.spacing, "X": image.spacing["X"] / 2}
    write_image(tmp_path / "b.zarr", replace(image, spacing=spacing))
    assert zarr.open(tmp_path / "b.zarr").attrs[next(iter(attributes))] == finer


def test_a_name_that_promises_ome_gets_it(tmp_path):
    write_image(tmp_path / "a.ome.zarr", Image(STACK.swapaxes(0, 1), "ZCYX"))
    group = zarr.open_group(tmp_path / "a.ome.zarr")
    assert [a["name"] for a in group.attrs["ome"]["multiscales"][0]["axes"]] == [*"czyx"]
    np.testing.assert_array_equal(group["0"][...], STACK)

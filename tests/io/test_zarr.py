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


def ome_store(path, axes):
    """Write STACK under axes that read `name:type`, with scales 1 to 4 and shifts 5 to 8."""
    entries = [dict(zip(["name", "type"], axis.split(":"), strict=True)) for axis in axes.split()]
    steps = [{"type": "scale", "scale": [1, 2, 3, 4]}]
    steps += [{"type": "translation", "translation": [5, 6, 7, 8]}]
    image = {"axes": entries, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    group = zarr.create_group(path, attributes={"ome": {"multiscales": [image]}})
    group.create_array("0", data=STACK)
    return path


@pytest.mark.parametrize(
    ("axes", "relabelled", "letters", "written", "order"),
    [
        ("x:channel k:space j:space i:space", None, "CZYX", "x k j i", [0, 1, 2, 3]),
        ("c:channel x:space y:space z:space", None, "CXYZ", "c x y z", [0, 1, 2, 3]),
        ("z:space c:channel y:space x:space", None, "ZCYX", "c z y x", [1, 0, 2, 3]),
        ("frame:time t:angle y:space x:space", None, "TNYX", "frame t y x", [0, 1, 2, 3]),
        ("c:channel z:space y:space x:space", "CTYX", "CTYX", "c z y x", [0, 1, 2, 3]),
    ],
)
def test_ome_zarr_axes_go_by_their_types(tmp_path, axes, relabelled, letters, written, order):
    image = read_image(ome_store(tmp_path / "a.zarr", axes), axes=relabelled)
    assert image.axes == letters
    write_image(tmp_path / "b.zarr", image)
    group = zarr.open_group(tmp_path / "b.zarr")
    (result,) = group.attrs["ome"]["multiscales"]
    assert [f"{a['name']}:{a['type']}" for a in result["axes"]] == [axes.split()[i] for i in order]
    assert group["0"].metadata.dimension_names == tuple(written.split())
    scale, shift = result["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == tuple([n + i for i in order] for n in (1, 5))
    np.testing.assert_array_equal(group["0"][...], STACK.transpose(order))
    with pytest.warns(UserWarning, match="only a Zarr output keeps the translation"):
        write_image(tmp_path / "b.npy", image)

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image as Pillow
from PIL import ImageOps

from unrolled_prox.io.files import read_image, write_image

STACK = np.random.default_rng(0).integers(1, 4096, (5, 2, 16, 12), dtype=np.uint16)


def rewritten(path):
    image = read_image(path)
    write_image(result := path.with_name("result.tif"), replace(image, data=image.data * 0.5))
    return image, tifffile.TiffFile(result)


@pytest.mark.parametrize("byteorder", "<>")
def test_imagej_hyperstack_keeps_its_calibration(tmp_path, byteorder):
    metadata = {"axes": "ZCYX", "unit": "\\u00B5m", "spacing": 0.25, "Info": "60× oil"}
    tifffile.imwrite(
        tmp_path / "a.tif",
        STACK,
        imagej=True,
        byteorder=byteorder,
        resolution=(10, 8),
        metadata=metadata,
    )
    image, result = rewritten(tmp_path / "a.tif")
    assert image.voxel_size("ZYX") == pytest.approx((0.25e-6, 0.125e-6, 0.1e-6))
    with result:
        np.testing.assert_array_equal(result.asarray(), (STACK / 2).astype("f4"), strict=True)
        assert result.series[0].axes == "ZCYX"
        assert result.pages[0].resolution == (10, 8)
        kept = {key: result.imagej_metadata[key] for key in ("unit", "spacing", "Info")}
        assert kept == {"unit": "um", "spacing": 0.25, "Info": "60× oil"}


def test_imagej_signed_samples_are_calibrated(tmp_path):
    metadata = {"cf": 0, "c0": -32768, "c1": 1}
    data = np.full((4, 4), 32760, "u2")
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata=metadata)
    assert (read_image(tmp_path / "a.tif").data == -8).all()


def test_ome_keeps_its_description(tmp_path):
    metadata = {
        "axes": "ZCYX",
        "Name": "Zellkern ä",
        "SignificantBits": 12,
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.1,
        "PhysicalSizeZ": 300,
        "PhysicalSizeZUnit": "nm",
        "Channel": {"Name": ["DAPI", "GFP"], "EmissionWavelength": [461, 509]},
    }
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata=metadata)
    image, result = rewritten(tmp_path / "a.ome.tif")
    assert image.voxel_size("ZYX") == pytest.approx((3e-7, 1e-7, 1e-7))
    assert image.saturation == 4095
    with result:
        assert (result.series[0].kind, result.series[0].axes) == ("ome", "ZCYX")
        np.testing.assert_array_equal(result.asarray(), STACK / 2)
        described = tifffile.xml2dict(result.ome_metadata)["OME"]["Image"]
    pixels = described["Pixels"]
    assert (described["Name"], pixels["Type"]) == ("Zellkern ä", "float")
    assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeZUnit"]) == (300, "nm")
    assert [channel["EmissionWavelength"] for channel in pixels["Channel"]] == [461, 509]


def test_several_series_need_a_choice(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        file.write(STACK[:, 0], metadata={"axes": "ZYX", "Name": "left"})
        file.write(STACK[:, 1], metadata={"axes": "ZYX", "Name": "right"})
    with pytest.raises(ValueError, match=r"--series: 0 \(5x16x12\), 1"):
        read_image(path)
    write_image(tmp_path / "b.tif", read_image(path, series="right"))
    with tifffile.TiffFile(tmp_path / "b.tif") as result:
        assert [series.name for series in result.series] == ["right"]
        np.testing.assert_array_equal(result.asarray(), STACK[:, 1])


@pytest.mark.parametrize("compression", ["lzw", "packbits", "zlib", "zstd"])
def test_compressed_pages_without_metadata(tmp_path, compression):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:, 0], compression=compression, metadata=None)
    image = read_image(tmp_path / "a.tif")
    assert (image.axes, image.spacing) == ("QYX", {})
    np.testing.assert_array_equal(image.data, STACK[:, 0])


@pytest.mark.parametrize("metadata", [None, {}])
def test_stack_saved_page_by_page_is_one_stack(tmp_path, metadata):
    for plane in STACK[:, 0]:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True, metadata=metadata)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, STACK[:, 0])


@pytest.mark.parametrize(
    "dialect", [{"imagej": True}, {"ome": True}, {}, {"metadata": None, "compression": "zlib"}]
)
def test_truncated_stack_is_never_read_as_a_shorter_one(tmp_path, dialect):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, **dialect)
    whole = path.read_bytes()
    for length in range(8, len(whole), 97):
        path.write_bytes(whole[:length])
        try:
            image = read_image(path)
        except ValueError as error:
            assert "truncated" in str(error)
        else:
            np.testing.assert_array_equal(image.data.ravel(), STACK.ravel())
            assert image.axes != "QYX" or "metadata" in dialect


def test_photometric_interpretations(tmp_path):
    plane, path = (STACK[0, 0] >> 4).astype(np.uint8), tmp_path / "a.tif"
    tifffile.imwrite(path, plane, photometric="miniswhite")
    np.testing.assert_array_equal(read_image(path).data, 255 - plane)
    green = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    tifffile.imwrite(path, plane, colormap=green)
    np.testing.assert_array_equal(read_image(path).data, plane)
    tifffile.imwrite(path, plane, colormap=green[:, ::-1])
    np.testing.assert_array_equal(read_image(path).data[..., 1], 255 - plane)
    tifffile.imwrite(path, STACK[:3, 0], photometric="minisblack", planarconfig="separate")
    assert read_image(path).axes in ("CYX", "QYX")
    tifffile.imwrite(path, np.dstack([plane] * 4), photometric="separated")
    with pytest.raises(ValueError, match="convert it to RGB"):
        read_image(path)


def test_colour_with_alpha_stays_colour(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:4, 0].T, photometric="rgb", description="a scan")
    image, result = rewritten(tmp_path / "a.tif")
    with result:
        page = result.pages[0]
        assert (image.axes, page.photometric, page.extrasamples) == ("YXS", 2, (2,))
        assert page.description == "a scan"


BYTES = (STACK[:4, 0] >> 4).astype(np.uint8).transpose(1, 2, 0)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", "group4"), ("1", "group3"), ("P", None), ("PA", None), ("YCbCr", None)],
)
def test_picture_is_read_as_pillow_shows_it(tmp_path, mode, compression):
    picture = Pillow.fromarray(BYTES[..., :3])
    picture = picture.quantize(9).convert(mode) if mode[0] == "P" else picture.convert(mode)
    picture.save(tmp_path / "a.tif", compression=compression)
    shown = np.array(picture.convert({"1": "1", "PA": "RGBA"}.get(mode, "RGB")), int)
    np.testing.assert_allclose(read_image(tmp_path / "a.tif").data.astype(int), shown, atol=2)


def test_white_is_zero_at_any_depth_but_not_in_alpha(tmp_path):
    path, grey = tmp_path / "a.tif", BYTES[..., 0]
    tifffile.imwrite(path, grey > 99, photometric="miniswhite")
    np.testing.assert_array_equal(read_image(path).data, grey <= 99)
    tifffile.imwrite(path, BYTES[..., :2], photometric="miniswhite", extrasamples=[2])
    np.testing.assert_array_equal(read_image(path).data, np.dstack([255 - grey, BYTES[..., 1]]))
    tifffile.imwrite(path, grey.astype("f4"), photometric="miniswhite")
    image, result = rewritten(path)
    with result:
        assert (image.data == grey).all() and result.pages[0].photometric == 0


def test_a_rising_palette_is_looked_up_page_by_page(tmp_path):
    ramp = np.tile(np.arange(256) ** 2, (3, 1)).astype(np.uint16)
    for palette in (ramp, ramp // 2):
        tifffile.imwrite(
            tmp_path / "a.tif", BYTES[..., 0], colormap=palette, append=True, metadata=None
        )
    squares = BYTES[..., 0].astype(int) ** 2
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, [squares >> 8, squares >> 9])


def test_premultiplied_colour_is_divided_by_alpha(tmp_path):
    data = np.full((2, 2, 4), [10, 20, 30, 51], np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="rgb", extrasamples=["assocalpha"])
    assert read_image(tmp_path / "a.tif").data[0, 0].tolist() == [50, 100, 150, 51]


@pytest.mark.parametrize("layout", ["contig", "separate"])
@pytest.mark.parametrize(("photometric", "extra"), [(2, (0,)), (1, (0, 0, 0))])
def test_bands_are_channels_and_stay_in_one_page(tmp_path, layout, photometric, extra):
    data = BYTES if layout == "contig" else BYTES.transpose(2, 0, 1)
    options = {"photometric": photometric, "planarconfig": layout, "extrasamples": extra}
    tifffile.imwrite(tmp_path / "a.tif", data, metadata=None, **options)
    image, result = rewritten(tmp_path / "a.tif")
    with result:
        (page,) = result.pages
        assert (image.length("C"), page.photometric, page.extrasamples) == (4, photometric, extra)
        np.testing.assert_array_equal(page.asarray(), data / 2)


@pytest.mark.parametrize(("dtype", "text"), [("u2", "0"), ("i2", "-9999"), ("f4", "-3.40282e+38")])
def test_geotiff_keeps_its_place_and_its_gaps(tmp_path, dtype, text):
    data = STACK[0, 0].astype(dtype)
    data[2, 3] = np.finfo(dtype).min if dtype == "f4" else int(text)
    place = {33550: (30.0, 30.0, 0.0), 33922: (0, 0, 0, 4e5, 5e6, 0)}
    tags = [(code, "d", len(value), value) for code, value in place.items()]
    tags += [(34735, "H", 8, (1, 1, 0, 1, 1026, 34737, 7, 0)), (34737, "s", 0, "UTM 33|")]
    tifffile.imwrite(
        tmp_path / "a.tif", data, byteorder=">", extratags=[*tags, (42113, "s", 0, text)]
    )
    image, result = rewritten(tmp_path / "a.tif")
    with result:
        page = result.pages[0]
        assert {code: page.tags[code].value for code in place} == place
        assert result.geotiff_metadata["GTCitationGeoKey"] == "UTM 33"
        gaps = (np.isnan(image.data), page.asarray() == np.float32(page.tags[42113].value))
    assert [np.argwhere(each).tolist() for each in gaps] == [[[2, 3]]] * 2


@pytest.mark.parametrize("orientation", [1, 3, 6, 7])
def test_photograph_is_upright_and_keeps_exif_and_gps(tmp_path, orientation):
    exif = Pillow.Exif()
    exif.update({274: orientation, 271: "M..ker", 34665: {34855: 800}, 34853: {1: "N"}})
    Pillow.fromarray(BYTES[..., :3]).save(tmp_path / "a.tif", exif=exif.tobytes())
    in_utf8 = (tmp_path / "a.tif").read_bytes().replace(b"M..ker", "Mäker".encode())
    (tmp_path / "a.tif").write_bytes(in_utf8)
    write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
    with Pillow.open(tmp_path / "a.tif") as before, tifffile.TiffFile(tmp_path / "b.tif") as after:
        np.testing.assert_array_equal(after.asarray(), ImageOps.exif_transpose(before))
        tags = {tag.name: tag.value for tag in after.pages[0].tags}
    assert (tags["Make"], tags.get("Orientation", 1)) == ("Mäker", 1)
    assert (tags["ExifTag"], tags["GPSTag"]) == ({"ISOSpeedRatings": 800}, {"GPSLatitudeRef": "N"})


def test_micromanagers_resolution_is_per_centimetre(tmp_path):
    options = {"resolution": (1e5, 1e5), "resolutionunit": "centimeter", "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0], description="ImageJ=1.53\nunit=um", **options)
    assert read_image(tmp_path / "a.tif").voxel_size("YX") == pytest.approx((1e-7, 1e-7))


@pytest.mark.parametrize("shape", ["[99, 12]", "[5, 16, 12]"])
def test_a_note_of_the_shape_that_an_editor_outdated_is_no_damage(tmp_path, shape):
    Pillow.fromarray(BYTES[..., 0]).save(tmp_path / "a.tif", description=f'{{"shape": {shape}}}')
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, BYTES[..., 0])


def test_raw_mosaics_are_refused_by_name(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0], photometric="cfa")
    (tmp_path / "a.dng").touch()
    for name in ("a.tif", "a.dng"):
        with pytest.raises(ValueError, match="Bayer mosaic"):
            read_image(tmp_path / name)


@pytest.mark.parametrize("axes", ["QCYX", "ZNYX", "NTYX"])
def test_a_name_that_promises_ome_gets_it(tmp_path, axes):
    tifffile.imwrite(tmp_path / "a.tif", STACK)
    write_image(tmp_path / "b.ome.tif", replace(read_image(tmp_path / "a.tif"), axes=axes))
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as result:
        assert (result.series[0].kind, result.series[0].axes) == ("ome", axes.replace("N", "Q"))
        np.testing.assert_array_equal(result.asarray(), STACK)


def ome_xml(planes='<TiffData PlaneCount="10"/>', frames=1, uuid="0"):
    return f"""<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{uuid}">
      <Instrument ID="I"><Objective ID="dry" LensNA="0.3"/>
        <Objective ID="wet" LensNA="1.2" Immersion="Water"/></Instrument>
      <Image ID="Image:0"><ObjectiveSettings ID="wet"/>
        <Pixels ID="P" DimensionOrder="XYCZT" Type="uint16" SizeX="12" SizeY="16" SizeZ="5"
            SizeC="2" SizeT="{frames}">
          <Channel ID="C0" Name="A &amp; B" EmissionWavelength="0.5" EmissionWavelengthUnit="um"/>
          <Channel ID="C1" ExcitationWavelength="561"/>{planes}</Pixels></Image></OME>"""


@pytest.mark.parametrize("axes", ["ZCYX", "TCYX", "NCYX"])
def test_ome_optics_are_read_and_outlive_other_axes(tmp_path, axes):
    tifffile.imwrite(tmp_path / "a.tif", STACK, description=ome_xml(), metadata=None)
    image = read_image(tmp_path / "a.tif", axes=axes)
    found = [(o.name, o.na, o.index, o.wavelength, o.excitation) for o in image.optics]
    assert found == [("A & B", 1.2, 1.333, pytest.approx(500), None), (None, 1.2, 1.333, None, 561)]
    write_image(tmp_path / "b.tif", image)
    again = read_image(tmp_path / "b.tif")
    assert (again.optics, again.axes) == (image.optics, axes.replace("N", "Q"))
    np.testing.assert_array_equal(again.data, STACK)
    assert (
        ElementTree.fromstring(tifffile.tiffcomment(tmp_path / "b.tif")).find(".//*[@ID='dry']")
        is not None
    )


def test_ome_description_in_a_companion_file(tmp_path):
    planes = '<TiffData PlaneCount="10"><UUID FileName="a.ome.tif">1</UUID></TiffData>'
    (tmp_path / "set.companion.ome").write_text(ome_xml(planes))
    pointer = '<OME UUID="1"><BinaryOnly MetadataFile="set.companion.ome" UUID="0"/></OME>'
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, description=pointer, metadata=None)
    image = read_image(tmp_path / "a.ome.tif")
    assert (image.axes, image.optics[0].na) == ("ZCYX", 1.2)


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        (ome_xml(frames=200_000_000), "claims 200000000x2x5x16x12 .* over the limit"),
        (ome_xml(frames=100_000), "claims 1000000 planes"),
        (ome_xml('<TiffData PlaneCount="200000000"/>'), "claims 200000000 planes"),
    ],
    ids=["frames", "within the limit", "planes"],
)
def test_ome_claims_are_refused_from_the_header(tmp_path, monkeypatch, xml, cause):
    tifffile.imwrite(tmp_path / "a.tif", STACK, description=xml, metadata=None)
    monkeypatch.delattr(tifffile.TiffFile, "series")
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "a.tif")

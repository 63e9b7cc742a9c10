"""CZI and MRC as their libraries write them, LIF by its specification, and ND2's metadata."""

import struct
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace as Namespace

import mrc
import mrcfile
import nd2
import numpy as np
import pytest
import tifffile
from pylibCZIrw import czi

from unrolled_prox.io.files import read_image, write_image
from unrolled_prox.io.image import Image, Optics, spatial_axes

STACK = np.random.default_rng(0).integers(0, 4096, (2, 3, 6, 8), dtype=np.uint16)


def test_czi_scenes_channels_and_voxel_size(tmp_path):
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for scene, c, z in np.ndindex(2, 2, 3):
            plane = STACK[c, z, ..., None] + np.uint16(scene)
            file.write(plane, (100 * scene, -7), {"C": c, "Z": z}, scene=scene)
        names = {0: "DAPI", 1: "GFP"}
        file.write_metadata(channel_names=names, scale_x=1e-7, scale_y=2e-7, scale_z=3e-7)
    with pytest.raises(ValueError, match=r"--series: 0 \(2x3x6x8\), 1"):
        read_image(path)
    with pytest.raises(ValueError, match="over the limit"):
        read_image(path, series=1, max_bytes=99)
    image = read_image(path, series=1)
    np.testing.assert_array_equal(image.data, STACK + 1, strict=True)
    assert (image.axes, [each.name for each in image.optics]) == ("CZYX", ["DAPI", "GFP"])
    assert image.voxel_size("ZYX") == pytest.approx((3e-7, 2e-7, 1e-7))


def test_a_czi_scene_has_its_own_planes_wherever_their_indices_start(tmp_path):
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        file.write(STACK[0, 0, ..., None], (50, 0), {"C": 0, "Z": 0, "T": 2}, scene=0)
        for z, x in [(4, 0), (4, 10), (6, 0), (6, 10)]:
            file.write(STACK[1, z - 4, ..., None] + 1, (x, 0), {"C": 1, "Z": z, "T": 2}, scene=1)
    assert read_image(path, series=0).mask is None
    image, expected = read_image(path, series=1), np.zeros((3, 6, 18), "u2")
    expected[::2, :, :8] = expected[::2, :, 10:] = STACK[1, ::2] + 1
    np.testing.assert_array_equal(image.data, expected, strict=True)
    np.testing.assert_array_equal(image.mask, expected > 0)


def test_czi_colour_is_red_first(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        file.write(np.full((4, 5, 3), [1, 2, 3], np.uint8))
    image = read_image(tmp_path / "a.czi")
    assert (image.axes, image.data[0, 0].tolist()) == ("YXS", [3, 2, 1])


@pytest.mark.parametrize(("reference", "pinholes"), [("", (1.5, 1.5)), ("780", (1.95, 2.25))])
def test_lif_with_two_sequential_scans(tmp_path, reference, pinholes):
    def scan(channel, laser):
        return f"""<ATLConfocalSettingDefinition>
          <AotfList><Aotf><LaserLineSetting LaserLine="{laser}" IntensityDev="2"/>
            <LaserLineSetting LaserLine="496" IntensityDev="0"/></Aotf></AotfList>
          <DetectorList><Detector Channel="3" IsActive="0"/>
            <Detector Channel="{channel}" IsActive="1" Name="HyD"/></DetectorList>
        </ATLConfocalSettingDefinition>"""

    channels = "".join(
        f"""<ChannelDescription DataType="0" ChannelTag="0" Resolution="12" Min="0" Max="4095"
            NameOfMeasuredQuantity="" Unit="" LUTName="" IsLUTInverted="0" BytesInc="{offset}"
            BitInc="0"/>"""
        for offset in (0, 96)
    )
    dimensions = "".join(
        f"""<DimensionDescription DimID="{i}" NumberOfElements="{n}" Origin="0" Length="{length}"
            Unit="m" BytesInc="{stride}" BitInc="0"/>"""
        for i, n, length, stride in [(1, 8, 7e-7, 2), (2, 6, 1e-6, 16), (3, 3, -1e-6, 192)]
    )
    xml = f"""<LMSDataContainerHeader Version="2"><Element Name="Project"><Children>
      <Element Name="Series1"><Data><Image><ImageDescription><Channels>{channels}</Channels>
        <Dimensions>{dimensions}</Dimensions></ImageDescription>
        <Attachment Name="HardwareSetting">
          <ATLConfocalSettingDefinition NumericalAperture="1.3" Immersion="GLYC" PinholeAiry="1.5"
            EmissionWavelengthForPinholeAiryCalculation="{reference}">
            <Spectro><MultiBand Channel="1" LeftWorld="485" RightWorld="555" DyeName="Leica/GFP"/>
              <MultiBand Channel="2" LeftWorld="580" RightWorld="620"/></Spectro>
          </ATLConfocalSettingDefinition><LDM_Block_Sequential><LDM_Block_Sequential_List>
            {scan(2, 561)}{scan(1, 488)}</LDM_Block_Sequential_List></LDM_Block_Sequential>
        </Attachment></Image></Data><Memory Size="576" MemoryBlockID="M"/></Element>
      </Children></Element></LMSDataContainerHeader>"""
    start = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, STACK.nbytes, 0x2A, 1) + b"M\0"
    (tmp_path / "a.lif").write_bytes(start + block + STACK.swapaxes(0, 1).tobytes())
    image = read_image(tmp_path / "a.lif")
    np.testing.assert_array_equal(image.data, STACK.swapaxes(0, 1))
    assert (image.axes, image.saturation) == ("ZCYX", 4095)
    assert image.voxel_size("ZYX") == pytest.approx((5e-7, 2e-7, 1e-7))
    lens = (1.3, 1.47)
    assert image.optics == (
        Optics("HyD", *lens, 600, 561, pinholes[0]),
        Optics("GFP", *lens, 520, 488, pinholes[1]),
    )


@pytest.mark.parametrize(
    ("zoom", "stated", "notes", "excitation"),
    [
        (1.0, 488.0, "", 488),
        (1.5, 405.0, "CH1 {Laser Wavelength}: 403.2 CH2 {Laser Wavelength}: 487.7", 487.7),
        (1.0, 640.0, "", None),
    ],
)
def test_nd2_positions_and_optics(tmp_path, monkeypatch, zoom, stated, notes, excitation):
    """No open library writes ND2, so this stands in for what the reader returns."""
    channel = Namespace(
        channel=nd2.structures.ChannelMeta("GFP", 0, None, 500.0, stated),
        microscope=nd2.structures.Microscope(100.0, "", 1.22, zoom, 1.33, None, 100.0),
        volume=Namespace(axesCalibration=(0.1, 0.1, 1.0), axesCalibrated=(True, True, False)),
    )
    file = Namespace(
        is_legacy=False,
        attributes=Namespace(sequenceCount=6, bitsPerComponentSignificant=12),
        metadata=Namespace(channels=[channel]),
        experiment=[],
        text_info={"description": notes},
        sizes=dict(zip("PZYX", STACK.shape, strict=True)),
        dtype=STACK.dtype,
        asarray=lambda position: STACK[[position]],
    )
    monkeypatch.setattr(nd2, "ND2File", lambda _: nullcontext(file))
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\n")
    image = read_image(tmp_path / "a.nd2", series=1)
    np.testing.assert_array_equal(image.data, STACK[1])
    assert (image.axes, image.spacing) == ("ZYX", {"Y": 0.1, "X": 0.1})
    assert image.optics == (Optics("GFP", 1.22, 1.33, 500, excitation, pytest.approx(2 / zoom)),)


def test_mrc_volume_keeps_its_cell_and_origin(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", STACK[0]) as file:
        header = file.header
        header.mapc, header.mapr, header.maps = 3, 1, 2
        header.mx, header.my, header.mz = 6, 3, 8
        file.voxel_size, header.origin = (1, 2, 4), (5, 6, 7)
    image = read_image(tmp_path / "a.mrc")
    assert image.voxel_size("ZYX") == pytest.approx((2e-10, 1e-10, 4e-10))
    write_image(tmp_path / "b.mrc", replace(image, data=image.data / 2))
    assert mrcfile.validate(tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as result:
        np.testing.assert_array_equal(result.data, STACK[0] / 2)
        assert result.voxel_size.item() == pytest.approx((1, 2, 4))
        assert (result.header.origin.item(), result.header.mapc) == ((5, 6, 7), 3)


def test_mrc_stack_of_imods_unsigned_bytes(tmp_path):
    with mrcfile.new(path := tmp_path / "a.mrc", np.full((2, 3, 4), -56, np.int8)) as file:
        file.set_image_stack()
    raw = bytearray(path.read_bytes())
    raw[152:156] = b"IMOD"
    path.write_bytes(raw)
    image = read_image(path)
    assert (image.axes, image.data[0, 0, 0]) == ("QYX", 200)
    path.write_bytes(raw[:-1])
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)


def test_lsm_optics_and_bit_depth(tmp_path):
    def entry(code, value=None):
        if value is None:
            return struct.pack("<III", code, 0, 0)
        kinds = {str: (2, f"{len(str(value)) + 1}s"), int: (4, "i"), float: (5, "d")}
        kind, layout = kinds[type(value)]
        body = struct.pack(layout, value.encode() if kind == 2 else value)
        return struct.pack("<III", code, kind, len(body)) + body

    def block(code, *entries):
        return b"".join([entry(code), *entries, entry(0xFFFFFFFF)])

    def track(laser, low, high):
        band = block(0x70000000, entry(0x70000022, low), entry(0x70000023, high))
        lines = [(laser, 1), (low - 1, 0)]
        lasers = (block(0x90000000, entry(0x90000003, n), entry(0x90000004, on)) for n, on in lines)
        return block(0x40000000, block(0x60000000, band), block(0x80000000, *lasers))

    emitted = (450.0, 530.0, 610.0)
    tracks = block(0x20000000, *(track(nm - 45, nm - 30, nm + 30) for nm in emitted))
    scan = block(0x10000000, entry(0x10000004, "C-Apochromat 40x/1.20 W Korr"), tracks)
    info = np.zeros((), np.dtype(tifffile.TIFF.CZ_LSMINFO))
    fields = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "DataType": 2}
    fields |= {f"Dimension{name}": n for name, n in zip("ZYX", (1, 6, 8), strict=True)}
    for name, value in (fields | {"DimensionChannels": 3, "VoxelSizeX": 1e-7}).items():
        info[name] = value
    path, options = tmp_path / "a.lsm", {"photometric": "minisblack", "planarconfig": "separate"}
    for _ in range(2):  # The second time, the file's length is known.
        with tifffile.TiffWriter(path) as file:
            tag = (34412, "B", info.nbytes, info.tobytes(), True)
            file.write(STACK[0], extratags=[tag], metadata=None, **options)
            file.write(STACK[0, :, :2, :2], subfiletype=1, metadata=None, **options)
        info["OffsetScanInformation"] = path.stat().st_size
    path.write_bytes(path.read_bytes() + scan)
    image = read_image(path)
    np.testing.assert_array_equal(image.data, STACK[0])
    assert (image.axes, image.saturation) == ("CYX", 4095)
    assert image.optics == tuple(Optics(None, 1.2, 1.333, nm, nm - 45) for nm in emitted)


def test_deltavision_channels_and_optics(tmp_path):
    metadata = {"dx": 0.08, "dy": 0.08, "dz": 0.2, "wave": [528, 617, 0, 0, 0], "LensNum": 10612}
    mrc.imwrite(str(path := tmp_path / "a.dv"), STACK, zAxisOrder="wz", metadata=metadata)
    image = read_image(path)
    np.testing.assert_array_equal(image.data, STACK, strict=True)
    assert image.voxel_size(image.axes[1:]) == pytest.approx((2e-7, 8e-8, 8e-8))
    assert image.optics == tuple(Optics(None, 1.42, 1.518, nm) for nm in (528, 617))
    with pytest.raises(ValueError, match="DeltaVision's kind"):
        read_image(path.rename(tmp_path / "a.mrc"))


@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "fits", "mrc", "ome.zarr"])
def test_a_section_in_depth_stays_one_in_every_format(tmp_path, suffix):
    section = Image(STACK[0, 0], "ZX", {"Z": 0.3, "X": 0.1}, dict.fromkeys("ZX", "um"))
    write_image(tmp_path / f"a.{suffix}", section)
    image = read_image(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(image.data.squeeze(), section.data)
    assert spatial_axes(image) == "ZX"
    assert image.voxel_size("ZX") == pytest.approx((3e-7, 1e-7))


@pytest.mark.parametrize(("notes", "axes"), [("channels=3\nmode=composite\n", "YXC"), ("", "YXS")])
def test_imagejs_channels_in_rgb_samples_are_no_colours(tmp_path, notes, axes):
    options = {"photometric": "rgb", "description": f"ImageJ=1.54f\n{notes}", "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0].transpose(1, 2, 0), **options)
    assert read_image(tmp_path / "a.tif").axes == axes

"""TIFF files of several images, sets of files and pyramids. OME outputs pass ome-types' schema."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from instruments import write_imaris, write_micromanager, write_nd2
from numpy.testing import assert_array_equal

from fastflex import io
from fastflex.io._files import files_of

pytestmark = pytest.mark.slow
HEAD = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/{}" UUID="urn:uuid:{}">'
PIXELS = 'DimensionOrder="XYZCT" Type="uint16" SizeX="8" SizeY="6" SizeC="1" SizeT="1"'


def uuid(number):
    return f"{number:08}-0000-0000-0000-000000000000"


def write_plate(data, schema="2016-06"):
    """Three positions in the wells of a plate, with an objective, a region and a remark."""
    wells = images = ""
    for n in range(3):
        wells += f'<Well ID="Well:{n}" Row="0" Column="{n}"><WellSample ID="WellSample:{n}" '
        wells += f'Index="{n}"><ImageRef ID="Image:p{n}"/></WellSample></Well>'
        images += f"""<Image ID="Image:p{n}" Name="µ{n}"><InstrumentRef ID="Instrument:0"/>
            <ObjectiveSettings ID="Objective:0"/><Pixels ID="Pixels:{n}" {PIXELS} SizeZ="2"
            SignificantBits="12" PhysicalSizeX="0.1"><Channel ID="Channel:{n}" Name="GFP"
            EmissionWavelength="510"/><TiffData IFD="{2 * n}" PlaneCount="2"/>
            <Plane TheZ="1" TheC="0" TheT="0" PositionX="{n}"/></Pixels><ROIRef ID="ROI:0"/>
            <AnnotationRef ID="Annotation:0"/></Image>"""
    xml = f"""{HEAD.format(schema, uuid(0))}<Plate ID="Plate:0">{wells}</Plate>
        <Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4" Immersion="Oil"/>
        </Instrument>{images}<StructuredAnnotations><XMLAnnotation ID="Annotation:0"><Value>
        <own xmlns="">by <b xmlns="urn:b">us</b></own></Value></XMLAnnotation>
        </StructuredAnnotations><ROI ID="ROI:0"><Union><Point ID="Shape:0" X="1" Y="2"/></Union>
        </ROI></OME>"""
    options = {"description": xml.encode(), "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite("a.ome.tif", data.reshape(6, 6, 8), **options)


def test_positions_keep_their_plate_objective_and_annotations(noise, halve, valid):
    write_plate(data := noise(3, 2, 6, 8))
    assert halve("a.ome.tif", "b.ome.tif") == ""
    before, after = valid("a.ome.tif"), valid("b.ome.tif")
    kept = {"plates", "instruments", "rois", "structured_annotations"}
    assert after.model_dump(include=kept) == before.model_dump(include=kept)
    for n, (old, new) in enumerate(zip(before.images, after.images, strict=True)):
        assert (new.name, new.objective_settings.id) == (old.name, "Objective:0")
        assert (new.pixels.planes, new.pixels.channels) == (old.pixels.planes, old.pixels.channels)
        assert (new.pixels.type.value, new.pixels.significant_bits) == ("float", None)
        assert_array_equal(tifffile.imread("b.ome.tif", series=n), data[n] / 2)
    assert io.read("b.ome.tif", 2).metadata["optics"] == {"na": 1.4, "immersion": 1.515}


def test_one_position_leaves_no_reference_to_the_others(noise, halve, valid):
    write_plate(noise(3, 2, 6, 8))
    halve("a.ome.tif", "b.tif", "µ1")
    links = [well.well_samples[0].image_ref for well in valid("b.tif").plates[0].wells]
    assert [link and link.id for link in links] == [None, "Image:p1", None]


def test_what_a_program_changes_is_written(noise, valid):
    write_plate(noise(3, 2, 6, 8))
    image = io.read("a.ome.tif", 1)
    image.data, image.axes = image.data[0, :4], "YX"
    image.metadata["optics"]["na"], image.metadata["spacing"]["X"] = 0.9, 0.3
    io.write("b.ome.tif", image)
    (written,) = valid("b.ome.tif").images
    assert (written.pixels.size_y, written.pixels.size_z, written.pixels.planes) == (4, 1, [])
    assert (written.pixels.physical_size_x, written.pixels.channels[0].name) == (0.3, "GFP")
    assert io.read("b.ome.tif").metadata["optics"]["na"] == 0.9


def test_another_format_names_what_it_cannot_hold(noise, halve):
    write_plate(noise(3, 2, 6, 8))
    assert "FITS cannot hold it: the objective's NA" in halve("a.ome.tif", "b.fits")
    assert "holds 3 images and the first was read" in halve("a.ome.tif", "b.npy")


def write_set(data, holder):
    """A plane in each of three files. The XML is in all of them, or only in `holder`."""
    planes = "".join(
        f'<TiffData FirstZ="{n}" IFD="0" PlaneCount="1"><UUID FileName="z{n}.ome.tif">'
        f"urn:uuid:{uuid(n)}</UUID></TiffData>"
        for n in range(3)
    )
    body = f'<Image ID="Image:0"><Pixels ID="Pixels:0" {PIXELS} SizeZ="3"><Channel ID="Channel:0"/>'
    body += f"{planes}</Pixels></Image></OME>"
    link = f'<BinaryOnly MetadataFile="{holder}" UUID="urn:uuid:{uuid(9)}"/></OME>'
    Path("z.companion.ome").write_text(HEAD.format("2016-06", uuid(9)) + body)
    for n, plane in enumerate(data):
        xml = HEAD.format("2016-06", uuid(n)) + (
            body if holder in (None, f"z{n}.ome.tif") else link
        )
        tifffile.imwrite(f"z{n}.ome.tif", plane, description=xml, metadata=None)


@pytest.mark.parametrize("holder", [None, "z0.ome.tif", "z.companion.ome"])
def test_a_set_of_files_is_one_dataset(noise, halve, valid, holder):
    write_set(data := noise(3, 6, 8), holder)
    files = [Path(f"z{n}.ome.tif") for n in range(3)]
    for file in files:
        assert files_of(file) == files
        assert_array_equal(io.read(file).data, data)
    halve("z1.ome.tif", "b.ome.tif")
    assert files_of(Path("b.ome.tif")) == [Path("b.ome.tif")]
    files[2].write_bytes(files[2].read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"z2\.ome\.tif is truncated"):
        io.read(files[0])
    files[2].unlink()
    with pytest.raises(ValueError, match=r"missing: z2\.ome\.tif"):
        io.read(files[0])
    assert valid("b.ome.tif").images[0].pixels.size_z == 3
    assert_array_equal(tifffile.imread("b.ome.tif"), data / 2)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
@pytest.mark.parametrize("axes", ["CYX", "YXS", "SYX"])
def test_a_pyramid_is_rebuilt_and_a_mask_is_copied(noise, halve, valid, name, axes):
    data, mask = noise(3, 300, 40, dtype="u1"), noise(30, 40) > 100
    move = (lambda a: np.moveaxis(a, 0, -1)) if axes == "YXS" else np.asarray
    options = {"tile": (16, 16), "photometric": "rgb" if "S" in axes else "minisblack"}
    options |= {"compression": "zlib", "planarconfig": "separate" if axes == "SYX" else None}
    with tifffile.TiffWriter(name) as tiff:
        tiff.write(move(data), subifds=2, metadata={"axes": axes}, **options)
        for step in (2, 4):
            tiff.write(
                move(data[:, ::step, ::step]), subfiletype=1, metadata={"axes": axes}, **options
            )
        tiff.write(mask, photometric="minisblack", metadata={"Name": "mask", "name": "mask"})
    output = f"b{name[1:]}"
    assert halve(name, output) == "copied, not deblurred: mask (mask)"
    with tifffile.TiffFile(output) as tiff:
        for step, level in zip((1, 2, 4), tiff.series[0].levels, strict=True):
            means = data.reshape(3, -1, step, 40 // step, step).mean((2, 4))
            assert_array_equal(level.asarray(), move(means / 2))
        assert_array_equal(tiff.series[1].asarray(), mask, strict=True)
    if ".ome." in name:
        assert len(valid(output).images) == 2


def test_a_thumbnail_is_copied_and_stays_one(noise, halve):
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(noise(90, 70), metadata=None)
        tiff.write(small := noise(9, 9, 3, dtype="u1"), subfiletype=1, metadata=None)
    assert "(thumbnail)" in halve("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert [page.is_reduced for page in tiff.pages] == [False, True]
        assert_array_equal(tiff.pages[1].asarray(), small, strict=True)


@pytest.mark.parametrize(
    ("axes", "read"),
    [
        *(
            (axes, axes)
            for axes in ["YX", "YXS", "ZCYX", "CTZYXS", "EYX", "TEZYX", "QQYX", "AEHYX"]
        ),
        ("RTZCYX", "TRZCYX"),
        ("YXQ", "QYX"),
        ("ZYXC", "ZCYX"),
    ],
)
def test_any_axes_are_valid_ome(noise, valid, axes, read):
    data = noise(*[3 if axis == "S" else 2 + n for n, axis in enumerate(axes)])
    io.write("a.ome.tif", io.Image(data, axes, {"spacing": {"X": 2}, "units": {"X": "ell"}}))
    valid("a.ome.tif")
    with tifffile.TiffFile("a.ome.tif") as tiff:
        assert tiff.series[0].axes == read
        expected = data if axes == read else data.transpose([axes.index(a) for a in read])
        assert_array_equal(tiff.asarray(), expected)


def test_a_makers_file_becomes_ome_with_its_optics(noise, halve, valid):
    write_nd2("a.nd2", data := noise(2, 3, 2, 9, 7), "PZ")
    assert halve("a.nd2", "b.ome.tif") == ""
    ome = valid("b.ome.tif")
    image = ome.images[1]
    assert (image.name, image.pixels.physical_size_z) == ("ROI 1", 0.5)
    assert [channel.name for channel in image.pixels.channels] == ["dye 0", "dye 1"]
    assert (len(ome.instruments), image.objective_settings.refractive_index) == (1, 1.515)
    assert image.instrument_ref.ref.objectives[0].lens_na == 1.4
    assert_array_equal(tifffile.imread("b.ome.tif", series=1), data[1] / 2)
    write_imaris("a.ims", noise(2, 2, 3, 10, 8))
    halve("a.ims", "c.ome.tif")
    assert valid("c.ome.tif").images[0].pixels.channels[0].emission_wavelength == 520


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.ome.zarr", "a.zarr"])
def test_optics_and_channels_survive(noise, valid, name):
    metadata = {
        "optics": {"na": 1.2, "immersion": 1.406, "magnification": 60, "modality": "confocal"},
        "channels": [{"name": "a<b", "emission": 0.52, "excitation": 0.488, "pinhole": 0.7}, {}],
    }
    io.write(name, io.Image(noise(2, 8, 8), "CYX", metadata))
    assert io.read(name).metadata.items() >= metadata.items()
    if name != "a.zarr":
        valid(name)


def test_hdf5_labels_are_copied_in_a_type_that_ome_has(noise, halve, valid):
    with h5py.File("a.h5", "w") as file:
        file["raw"], file["labels"], file["times"] = noise(8, 8), noise(8, 8, dtype="i8"), [1, 2]
        labels = file["labels"][...]
    notes = halve("a.h5", "b.ome.tif")
    assert "labels (labels)" in notes
    assert "what is no image (times)" in notes
    assert [image.name for image in valid("b.ome.tif").images] == ["labels", "raw"]
    assert_array_equal(io.read("b.ome.tif", "labels").data, labels)


def test_micro_managers_positions_stay_apart(noise, halve, valid):
    write_micromanager(data := noise(2, 3, 6, 8))
    assert len(files_of(Path("a_MMStack_Pos1.ome.tif"))) == 2
    assert io.read("a_MMStack_Pos1.ome.tif").axes == "RZYX"
    halve("a_MMStack_Pos1.ome.tif", "b.ome.tif")
    for n, image in enumerate(valid("b.ome.tif").images):
        assert (image.name, image.pixels.physical_size_z) == (f"Pos{n}", 0.5)
    assert_array_equal(tifffile.imread("b.ome.tif", series=1), data[1] / 2)


def test_metadata_that_programs_kept_from_the_first_release(noise, valid):
    planes = [{"TheZ": "0", "TheC": str(c), "TheT": "0", "ExposureTime": "0.5"} for c in range(2)]
    ome = {"Description": "ours", "Channel": [{"Name": "a"}, {"Name": "b"}], "Plane": planes}
    store = {"format": 2, "ome": False, "axes": "CYX", "names": None, "attributes": {"by": "us"}}
    image = io.Image(noise(2, 8, 8), "CYX", {"ome": ome, "zarr": store, "channels": 2})
    io.write("a.tif", image)
    (written,) = valid("a.tif").images
    assert (written.description, written.pixels.channels[1].name) == ("ours", "b")
    assert written.pixels.planes[1].exposure_time == 0.5
    io.write("a.zarr", image)
    assert '"by": "us"' in Path("a.zarr/.zattrs").read_text()

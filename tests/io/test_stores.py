"""Zarr stores keep their structure and layout. OME outputs pass ome-zarr-models."""

from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
import tifffile
import zarr
from instruments import write_imaris, write_nd2
from numpy.testing import assert_array_equal

from fastflex import io

pytestmark = pytest.mark.slow
AXES = [{"name": "c", "type": "channel"}, *({"name": a, "type": "space"} for a in "zyx")]


def describe(group, **ome):
    if group.metadata.zarr_format == 3:
        return group.attrs.update(ome={"version": "0.5", **ome})
    return group.attrs.update(ome)


def pyramid(group, data, **more):
    levels, version = [], group.metadata.zarr_format
    for step in (1, 2):
        names = {"dimension_names": list("czyx")} if version == 3 else {}
        level = data[:, ::step, ::step, ::step]
        group.create_array(f"s{step}", data=level, chunks=(1, 1, 4, 4), **names)
        scale = {"type": "scale", "scale": [1, step, step, step]}
        levels.append({"path": f"s{step}", "coordinateTransformations": [scale]})
    own = {"version": "0.4"} if version == 2 else {}
    describe(group, multiscales=[{"axes": AXES, "datasets": levels, **own}], **more)


def write_plate(data, version):
    """Two wells, each with two levels, labels and a table."""
    plate = zarr.create_group("a.ome.zarr", zarr_format=version)
    wells = [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in range(2)]
    grid = {"rows": [{"name": "A"}], "columns": [{"name": "1"}, {"name": "2"}], "wells": wells}
    describe(plate, plate=grid | {"version": {2: "0.4", 3: "0.5"}[version]})
    for n, well in enumerate(wells):
        describe(plate.create_group(well["path"]), well={"images": [{"path": "0"}]})
        image = plate.create_group(f"{well['path']}/0")
        pyramid(image, data[n])
        describe(image.create_group("labels"), labels=["nuclei"])
        pyramid(image.create_group("labels/nuclei"), data[n] // 50, **{"image-label": {}})
        table = image.create_group("tables/areas", attributes={"encoding-type": "anndata"})
        table["X"] = np.eye(9)


def files(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


@pytest.mark.parametrize("version", [2, 3])
def test_a_plate_keeps_its_wells_levels_labels_and_tables(noise, halve, valid, version):
    write_plate(data := noise(2, 2, 2, 8, 12), version)
    assert "A/2/0/labels/nuclei (labels)" in halve("a.ome.zarr", "b.ome.zarr")
    assert valid("b.ome.zarr").ome_attributes.plate == valid("a.ome.zarr").ome_attributes.plate
    assert files("b.ome.zarr").keys() == files("a.ome.zarr").keys()
    for n in range(2):
        image = zarr.open_group(f"b.ome.zarr/A/{n + 1}/0", mode="r")
        valid(f"b.ome.zarr/A/{n + 1}/0")
        assert_array_equal(image["s1"], data[n] / 2)
        assert_array_equal(image["s2"], data[n].reshape(2, 1, 2, 4, 2, 6, 2).mean((2, 4, 6)) / 2)
        for copied in (f"A/{n + 1}/0/labels", f"A/{n + 1}/0/tables"):
            assert files(f"b.ome.zarr/{copied}") == files(f"a.ome.zarr/{copied}")


def test_a_plate_in_other_forms(noise, halve, valid):
    write_plate(data := noise(2, 2, 2, 8, 12), 3)
    halve("a.ome.zarr", "b.zarr", "A/2/0")
    assert len(valid("b.zarr").ome_attributes.multiscales[0].datasets) == 2
    assert_array_equal(io.read("b.zarr").data, data[1] / 2)
    assert "A/1/0/tables/areas" in halve("a.ome.zarr", "b.ome.tif")
    assert len(valid("b.ome.tif").images) == 4
    assert_array_equal(tifffile.imread("b.ome.tif", series=3), data[1] // 50)
    # Labels are not averaged.
    assert_array_equal(
        tifffile.imread("b.ome.tif", series=3, level=1), data[1, ..., ::2, ::2] // 50
    )


@pytest.mark.parametrize(
    ("axes", "stored"),
    [
        ("ZCYX", "czyx"),
        ("YXS", "cyx"),
        ("TZCYX", "tczyx"),
        ("QYX", "qyx"),
        ("YXQ", "qyx"),
        ("ZTEYX", "tezyx"),
        ("CEYXS", "cyx"),
        ("QQYX", "qyx"),
    ],
)
def test_axes_are_stored_as_time_channel_and_space(noise, valid, axes, stored):
    data = noise(*[3 if axis == "S" else 2 + n for n, axis in enumerate(axes)])
    io.write("a.ome.zarr", io.Image(data, axes, {"spacing": {"Y": 0.5}, "units": {"Y": "µm"}}))
    (multiscale,) = valid("a.ome.zarr").ome_attributes.multiscales
    assert "".join(axis.name for axis in multiscale.axes) == stored
    assert multiscale.datasets[0].coordinateTransformations[0].scale[-2] == 0.5
    if len(stored) == len(axes):
        order = [axes.replace("S", "C").index(axis) for axis in stored.upper()]
        assert_array_equal(zarr.open_array("a.ome.zarr/0", mode="r"), data.transpose(order))
    assert io.read("a.ome.zarr").axes == axes
    assert_array_equal(io.read("a.ome.zarr").data, data)


def test_a_store_of_ours_goes_through_again(noise, halve, valid):
    io.write("a.ome.zarr", io.Image(data := noise(3, 2, 8, 9), "ZCYX"))
    for name, index in {"b.ome.zarr": None, "c.ome.zarr": 0}.items():
        halve("a.ome.zarr", name, index)
        valid(name)
        assert_array_equal(io.read(name).data, data / 2)


def test_positions_and_pyramids_of_other_formats(noise, halve, valid):
    write_nd2("a.nd2", data := noise(2, 3, 2, 9, 7), "PZ")
    halve("a.nd2", "b.ome.zarr")
    image = valid("b.ome.zarr").images["1"].ome_attributes
    assert image.multiscales[0].name == "ROI 1"
    assert [channel.label for channel in image.omero.channels] == ["dye 0", "dye 1"]
    assert_array_equal(io.read("b.ome.zarr", 1).data, data[1] / 2)
    write_imaris("a.ims", noise(2, 2, 3, 10, 8))
    halve("a.ims", "c.zarr")
    coarse = valid("c.zarr").ome_attributes.multiscales[0].datasets[1]
    scale, shift = coarse.coordinateTransformations
    assert (scale.scale[2:], shift.translation[2:]) == ([2, 1, 1], [0, 0.25, 0.25])


def test_shards_chunks_and_codecs_are_kept(noise, halve):
    layout = {"chunks": (1, 4, 4), "shards": (2, 8, 8)}
    codec = zarr.codecs.BloscCodec(cname="lz4")
    zarr.create_array("a.zarr", data=(data := noise(3, 20, 13)), compressors=codec, **layout)
    halve("a.zarr", "b.zarr")
    result = zarr.open_array("b.zarr", mode="r")
    assert {"chunks": result.chunks, "shards": result.shards} == layout
    assert result.compressors[0].to_dict()["configuration"]["cname"] == "lz4"
    assert_array_equal(result, data / 2)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_group_keeps_its_other_arrays_and_a_true_summary(noise, halve, version):
    group = zarr.create_group("a.zarr", zarr_format=version, attributes={"by": "us"})
    arrays = {"raw": noise(8, 8), "cell_mask": noise(8, 8), "x": noise(8), "points": noise(9, 2)}
    for name, data in arrays.items():
        group[name] = data
    zarr.consolidate_metadata("a.zarr")
    halve("a.zarr", "b.zarr")
    result = zarr.open_consolidated("b.zarr", mode="r")
    assert dict(result.attrs) == {"by": "us", "fastflex": {"format": 1, "chunks": ANY}}
    for name, data in (arrays | {"raw": arrays["raw"].astype("f4") / 2}).items():
        assert_array_equal(result[name][...], data, strict=True)


def test_the_xml_of_bioformats2raw_gives_the_optics_and_stays_true(noise, halve, valid):
    root, data = zarr.create_group("a.zarr", zarr_format=2), noise(2, 2, 8, 12)
    describe(root, **{"bioformats2raw.layout": 3})
    pyramid(root.create_group("0"), data)
    describe(root.create_group("OME"), series=["0"])
    io.write("a.ome.tif", io.Image(data, "CZYX", {"optics": {"na": 0.8}}))
    Path("a.zarr/OME/METADATA.ome.xml").write_text(tifffile.tiffcomment("a.ome.tif"))
    assert io.read("a.zarr").metadata["optics"] == {"na": 0.8}
    halve("a.zarr", "b.zarr")
    assert list(valid("b.zarr").images) == ["0"]
    assert 'Type="float"' in Path("b.zarr/OME/METADATA.ome.xml").read_text()

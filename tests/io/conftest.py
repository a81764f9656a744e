"""The way of a file through a reader and a writer, and OME's validators."""

import numpy as np
import pytest

from fastflex.io import _formats
from fastflex.io._files import open_dataset
from fastflex.io._output import Output, Target, fit
from fastflex.io._source import Source


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def noise():
    generator = np.random.default_rng(0)
    return lambda *shape, dtype="u2": generator.integers(200, size=shape).astype(dtype)


@pytest.fixture
def parts(tmp_path):
    """The parts of a file, by name."""

    def read(name):
        with open_dataset(Source(tmp_path / name)) as dataset:
            return {part.name: part for part in dataset.parts}

    return read


@pytest.fixture
def halve(tmp_path):
    """Do to a file what the command does, with halving for deblurring, and return the warnings."""

    def run(name, output, index=None):
        kind, notes = _formats.by_name(tmp_path / output), []
        with open_dataset(Source(tmp_path / name, index, notes=notes)) as dataset:
            dataset = fit(dataset, kind, notes)
            images = [part.image for part in dataset.images]
            targets = [
                Target(image.axes, "float32", image.data.shape, depths=kind.depths)
                for image in images
            ]
            plan = Output(dataset, kind, output, targets, {"format": 1})
            plan.save(tmp_path / output, [image.data[...].astype("f4") / 2 for image in images])
        return " | ".join(notes + plan.notes)

    return run


@pytest.fixture
def valid():
    """The model of an OME-TIFF or OME-Zarr, which must pass its validator."""

    def validate(name):
        if ".zarr" in name:
            import zarr

            return pytest.importorskip("ome_zarr_models").open_ome_zarr(
                zarr.open_group(name, mode="r")
            )
        import ome_types
        import tifffile

        xml = tifffile.tiffcomment(name).encode()
        ome_types.validate_xml(xml)
        return ome_types.from_xml(xml)

    return validate

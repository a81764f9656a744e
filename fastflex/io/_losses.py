"""What an output's format cannot hold of its input, in words for a warning."""

import re
from collections.abc import Iterator

from fastflex.io._dataset import Dataset, listing
from fastflex.io._formats import FITS, JPEG, PNG, TIFF, ZARR, Format
from fastflex.io._image import Image

# The most that one segment of a JPEG holds, and the room that XMP's name takes of it.
JPEG_SEGMENT, _XMP_NAME = 65533, 29

# For each key of the metadata, what to call it and the formats that hold it.
_HELD = {
    "optics": ("the objective's NA and other optics", (TIFF, ZARR)),
    "channels": ("the channels' names and wavelengths", (TIFF, ZARR)),
    "ome_xml": ("the OME-XML on the objective, instrument and annotations", (TIFF,)),
    "attributes": ("the HDF5 attributes", (TIFF, ZARR)),
    "tiff_other_tags": ("the TIFF tags, such as the date and the maker's own", (TIFF,)),
    "nodata": ("the value that marks no data", (TIFF, FITS)),
    "geotiff": ("the GeoTIFF tags (georeferencing)", (TIFF,)),
    "xmp": ("the XMP", (TIFF, PNG, JPEG)),
    "exif": ("the EXIF", (PNG, JPEG)),
    "tiff_exif": ("the EXIF", ()),
    "iptc": ("the IPTC captions", (JPEG,)),
    "icc_profile": ("the colour profile", (TIFF, PNG, JPEG)),
    "fits_header": ("the FITS header (WCS and other cards)", (FITS,)),
    "bayer": ("the Bayer pattern", (TIFF, FITS)),
}
# Cards that only describe the array, or that other keys of the metadata stand for.
_PLAIN_CARDS = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|EXT(NAME|VER)|BSCALE|BZERO|BLANK|CHECKSUM"
    r"|DATASUM|COMMENT|HISTORY|FASTFLEX|FFAXES|BAYERPAT|ROWORDER|CDELT\d|CUNIT\d|"
)


def _worth_a_warning(key: str, image: Image) -> bool:
    value = image.metadata.get(key)
    if key == "fits_header" and value:
        cards = [*value, *image.metadata.get("fits_primary_header", ())]
        return not all(map(_PLAIN_CARDS.fullmatch, cards))
    if key == "ome_xml" and value:
        return bool(re.search(r"<(\w+:)?(Instrument|ROI|Plate|(Map|Comment)Annotation)\b", value))
    return bool(value) or (key == "nodata" and value == 0)


def _lost(image: Image, kind: Format, ome: bool) -> Iterator[str]:
    for key, (words, formats) in _HELD.items():
        held = kind in formats
        if kind is TIFF and key in ("optics", "channels", "ome_xml", "attributes"):
            held = ome
        elif kind is JPEG and key == "xmp":
            held = len(image.metadata.get(key, b"")) + _XMP_NAME <= JPEG_SEGMENT
        if not held and _worth_a_warning(key, image):
            yield words


def losses(dataset: Dataset, kind: Format, name: str) -> list[str]:
    """Warnings for writing `dataset` in this format, to a file called `name`."""
    ome = False
    if kind is TIFF:
        from fastflex.io._tiff.writing import dialect

        ome = dialect(dataset, name) == "ome"
    lost = [words for part in dataset.images for words in _lost(part.image, kind, ome)]
    if kind not in (TIFF, ZARR) and any(part.levels for part in dataset.images):
        lost.append("the pyramid")
    copies = dataset.whole and dataset.kind is kind
    if kind is ZARR:
        from fastflex.io._zarr_writing import keeps_structure

        copies = keeps_structure(dataset, name)
    if dataset.others and not copies:
        lost.append(f"what is no image ({listing(dataset.others)})")
    return [f"left out, as {kind.name} cannot hold it: {'; '.join(dict.fromkeys(lost))}"] * bool(
        lost
    )

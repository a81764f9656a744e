"""``fastflex deblur``: its help. It imports no NumPy."""

import argparse
from typing import Any

from fastflex._cli.options import add_options

_DESCRIPTION = """\
Restore blurred images: photographs, TIFF, FITS, NumPy, Zarr, HDF5 and the files
of microscopes. The noise and the regularisation are estimated from each image.
Every image of a file is restored: Z as a volume if the PSF is one, and channels
and time points one by one. Alpha, masks and labels are copied."""

_EPILOG = """\
without --psf, the shake or defocus of each picture is found from the picture.
forms of --psf:
  FILE               an image, a text table or a .mat file; or one for each channel
  points             the mean star or bead of each input; a grid of them if it varies
  points:FILE        the same, from a picture or stack of beads
  widefield          from the optics and the voxel size that the input states
  confocal           the same; either takes what the file lacks, in micrometres:
                     widefield:NA,WAVELENGTH[,WAVELENGTH...][,KEY=VALUE...]
                     immersion=oil medium=1.33 depth=5 spacing=0.3x0.1x0.1
                     shape=41x65x65, and for confocal, excitation=0.488 pinhole=1
                     depth=2,6,10 is a PSF that varies along Z, in three slabs
formulas, with lengths in pixels:
  gaussian:SIGMA   gaussian:SY,SX   gaussian:SZ,SY,SX   disk:RADIUS
  motion:LENGTH,DEGREES (anticlockwise from horizontal)   moffat:FWHM,BETA

examples:
  fastflex deblur photo.jpg -o sharp.jpg --preview check.png
  fastflex deblur m51.fits --psf points -o sharp.fits --save-psf psf.fits
  fastflex deblur cells.nd2 --psf widefield -o sharp.ome.tif
  fastflex deblur stacks/ --recursive --psf bead.tif -o restored/ --shard 3/16
  fastflex deblur big.zarr --psf gaussian:3,1.2,1.2 -o out.zarr --scheduler s.json

A run that was stopped can be started again: it keeps what is finished.
Exit status: 0 all done, 1 an input failed, 2 a wrong call, 130 interrupted."""


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "deblur",
        help="restore blurred images, from one file to a cluster's worth",
        usage="%(prog)s INPUT... [--psf PSF] -o OUTPUT [options]",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        # An abbreviation that works today would break when an option is added.
        allow_abbrev=False,
    )
    add_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Restore the inputs."""
    from fastflex._cli.batch import run_batch

    return run_batch(arguments)

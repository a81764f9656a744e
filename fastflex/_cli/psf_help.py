"""The part of the command's help that lists the forms of ``--psf``. It imports nothing."""

PSF_HELP = """\
without --psf, the shake or defocus of each picture is found from the picture.
forms of --psf:
  FILE               an image, a text table or a .mat file
  points             the mean star or bead of each input
  points:FILE        the same, from a picture or stack of beads
  widefield          from the optics and the voxel size that the input states
  confocal           the same; either takes what the file lacks, in micrometres:
                     widefield:NA,WAVELENGTH[,WAVELENGTH...][,KEY=VALUE...]
                     immersion=oil medium=1.33 depth=5 spacing=0.3x0.1x0.1
                     and for confocal, excitation=0.488 pinhole=1
formulas, with lengths in pixels:
  gaussian:SIGMA   gaussian:SY,SX   gaussian:SZ,SY,SX   disk:RADIUS
  motion:LENGTH,DEGREES (anticlockwise from horizontal)   moffat:FWHM,BETA"""

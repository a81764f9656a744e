"""From the images of one input to its output, piece by piece.

`subject` makes an image ready, with the axes that `layout` works out. `planes` and `mosaic` cut its
frames from arrays on disk. `restoring` has the calls that workers run, and `tally` what they find.
A `workshop` keeps the pieces across kills and shards. `making` puts these in order.
"""

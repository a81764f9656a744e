"""From the images of one input to its output, piece by piece.

`plan` makes an image ready, with the axes that `layout` works out. `planes` and `mosaic` cut its
frames from arrays on disk. `restoring` has the calls that workers run, and `statistics` what they
find. `staging` keeps the pieces across kills and shards. `pipeline` puts these in order.
"""

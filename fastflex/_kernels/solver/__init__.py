"""The forward-backward step, the proximal maps, and the splitting methods."""

"""Find and fit tracks in a telescope, and measure resolutions and scattering with them.

The way from clusters to the resolution of a device under test (DUT):

1. `layout` sorts the planes along the beam. A *station* is a plane's place in that order. A *node*
   is a thin scatterer. A *layer* is one or more telescope planes at the same z.
2. `finding` combines the clusters into `TrackCandidates`. Its kernels are in `search` and
   `branches`. `background` gives a candidate's odds against chance, and `fakes` counts the fakes.
3. `fitting` fits the candidates. Its kernels are in `batches`. If the set-up asks for it,
   `likelihood` corrects that fit with each hit's response function.
4. `association` gives each track its cluster in the DUT. `model` runs steps 3 and 4 with the
   measured weights, and returns `FittedTracks`. `companions` marks those beside a lost particle.
5. `resolutions` fits an `ErrorModel` to the tracks' residuals. This gives the scattering, and each
   telescope plane's resolution. `estimates` decides which of them are quoted.
6. `dut_resolution` takes the pointing error from that model. `deconvolution` removes it from the
   DUT's residuals, which leaves the DUT's own resolution.

`validity` and `fit_checks` report where the assumptions of these steps do not hold.
"""

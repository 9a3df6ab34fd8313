"""An extended simultaneous fit of an electron and a muon channel, each in two angles and the top mass."""

import numpy as np
import zfit

import zfit_sphharm as sph

angles, mass = sph.angular_space(), zfit.Space("mass", 100, 250)
f1 = zfit.Parameter("f1", 0.3, 0, 1)
delta = zfit.Parameter("delta_minus", 0.0, -np.pi, np.pi)
polarization = zfit.Parameter("polarization", 0.9, 0, 1)
top = sph.PolarizedTopDecayPDF(obs=angles, f1=f1, delta_minus=delta, polarization=polarization)


def channel(name, efficiency, width, n_signal, n_background):
    folded = sph.DetectorFoldedPDF(top, efficiency=efficiency, resolution=sph.ResolutionExpansion.from_width(width))
    peak, slope = zfit.pdf.Gauss(172.5, 15.0, mass), zfit.pdf.Exponential(-0.01, mass)
    shape = sph.SphericalHarmonicPDF(angles, {(1, 0): zfit.Parameter(f"tilt_{name}", -0.05, -0.15, 0.15)})
    yields = zfit.Parameter(f"signal_{name}", n_signal, 0, 1e5), zfit.Parameter(f"other_{name}", n_background, 0, 1e5)
    signal = zfit.pdf.ProductPDF([folded, peak], extended=yields[0], name="signal")
    return zfit.pdf.SumPDF([signal, zfit.pdf.ProductPDF([shape, slope], extended=yields[1], name="background")])


models = [
    channel("e", {(0, 0): 1.2, (1, 0): 0.3, (2, 0): -0.2}, 0.3, n_signal=4000, n_background=3000),
    channel("mu", {(0, 0): 1.5, (1, 0): 0.2, (1, 1): 0.1}, 0.25, n_signal=5000, n_background=2000),
]
zfit.settings.set_seed(1)
data = [model.sample() for model in models]

errors = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(models, data)))
print(errors)
sph.plot.projections(models[0], data[0]).savefig("two_channels.png")

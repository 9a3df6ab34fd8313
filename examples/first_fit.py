"""A first fit: top decay angles with no detector."""

import numpy as np
import zfit

import zfit_sphharm as sph

f1 = zfit.Parameter("f1", 0.3, 0, 1)
delta = zfit.Parameter("delta_minus", 0.0, -np.pi, np.pi)
polarization = zfit.Parameter("polarization", 0.9, -1, 1)
top = sph.PolarizedTopDecayPDF(obs=sph.angular_space(3), f1=f1, delta_minus=delta, polarization=polarization)

zfit.settings.set_seed(1)
data = top.sample(10_000)
result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, data))

errors = sph.uncertainties(result, top.helicity_fractions | top.asymmetries)
print(errors)
sph.plot.projections(top, data).savefig("first_fit.png")

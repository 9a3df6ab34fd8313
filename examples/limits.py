"""A CLs limit with hepstats, a Feldman-Cousins interval, and the allowed region of g_R."""

import matplotlib.pyplot as plt
import numpy as np
import zfit

import zfit_sphharm as sph
from zfit_sphharm.hypotests import POI, AsymptoticCalculator, POIarray, UpperLimit

angles = sph.angular_space()
detector = {"efficiency": {(0, 0): 1.4, (1, 0): 0.25}, "resolution": sph.ResolutionExpansion.from_width(0.25)}
f1, f1_plus = zfit.Parameter("f1", 0.3036, 0, 1), zfit.Parameter("f1_plus", 0.0013, 0, 1)
polarization = zfit.Parameter("polarization", 0.9, -1, 1)
model = sph.DetectorFoldedPDF(sph.PolarizedTopDecayPDF(angles, f1, f1_plus, polarization=polarization), **detector)

zfit.settings.set_seed(1)
data, minimizer = model.sample(3000), sph.NewtonMinimizer()
result = minimizer.minimize(sph.HarmonicNLL(model, data))

# The alternative lies on the limit of f1_plus, which is what qtilde is for.
grid = np.linspace(0, 0.15, 16)
test = UpperLimit(AsymptoticCalculator(result, minimizer), POIarray(f1_plus, grid), POI(f1_plus, 0), qtilde=True)
limits = test.upperlimit(alpha=0.05)
print(f"f1_plus < {limits['observed']:.3f} at 95% CL, expected {limits['expected']:.3f}")

# For a result, use more toys, with executor= and checkpoint=.
toys = sph.feldman_cousins(result, {f1_plus: grid}, n_toys=200, seed=1)
print("Feldman-Cousins, 95%: [{:.3f}, {:.3f}]".format(*toys.interval(0.95)))

# With two angles and either sign of the polarisation, a second solution near Re g_R = 0.77 is allowed.
real, imag = zfit.Parameter("g_r_real", 0, -0.5, 1.2), zfit.Parameter("g_r_imag", 0, -0.5, 0.5)
g_r = zfit.ComplexParameter.from_cartesian("g_r", real, imag)
vertex = sph.PolarizedTopDecayPDF.from_couplings(angles, g_r=g_r, polarization=polarization)
region = sph.profile_likelihood(sph.HarmonicNLL(sph.DetectorFoldedPDF(vertex, **detector), data), [real, imag])
print(region)

figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
sph.plot.limit(test, ax=axes[0])
sph.plot.scan(toys, ax=axes[1])
sph.plot.scan(region, ax=axes[2])
figure.savefig("limits.png")

"""The method of arXiv:1304.5639 step by step, and why a real detector needs more than its basic model."""

import matplotlib.pyplot as plt
import numpy as np
import zfit

import zfit_sphharm as sph

paths = sph.write_samples("samples", n_signal_mc=60_000, n_background_mc=6000, n_data=5000)
data, mc, control = (sph.read_events(paths[name]) for name in ("data", "signal_mc", "background_mc"))

# 1. The physics: nine coefficients a_lm of the two-angle rate.
f1 = zfit.Parameter("f1", 0.3036, 0, 1)
delta = zfit.Parameter("delta_minus", 0.0, -np.pi, np.pi)
polarization = zfit.Parameter("polarization", 0.9, 0, 1)
top = sph.PolarizedTopDecayPDF(obs=sph.angular_space(), f1=f1, delta_minus=delta, polarization=polarization)
print("a_11 =", np.round(top.coefficients("complex")[1, 1], 4))

# 2. The detector: the coefficients e_lm, r_l and b_lm, each from a fit that is positive by construction.
efficiency = sph.EfficiencyModel.fit(mc.true[:, 1:], mc.passed)
resolution = sph.ResolutionExpansion.fit(mc.true[mc.passed], mc.reco)
background = sph.BackgroundModel.fit(control.reco[:, 1:])
print(efficiency, resolution, background, sep="\n")

# 3. Folding: Gaunt's theorem for the efficiency and the Funk-Hecke theorem for the resolution.
mixture = {"background": background, "signal_fraction": 0.8}
basic = sph.DetectorFoldedPDF(top, efficiency=efficiency, resolution=resolution, **mixture)
print("folded A_11 =", np.round(basic.coefficients("complex")[1, 1], 4))

# 4. Closure. This detector's smearing is not isotropic, so the basic model is biased. The full response is not.
response = sph.DetectorResponse.fit(mc.true, mc.reco[:, 1:], mc.passed)
full = sph.DetectorFoldedPDF(top, response=response, **mixture)
closures = [sph.closure_test(model, mc.true, mc.reco, mc.passed, n_events=5000) for model in (basic, full)]
print(*closures, sep="\n")

# 5. The fit.
errors = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(full, data.reco)))
print(errors)

figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
sph.plot.efficiency_map(efficiency, ax=axes[0, 0])
sph.plot.resolution(resolution, mc.true[mc.passed], mc.reco, ax=axes[0, 1])
sph.plot.density_map(full, ax=axes[1, 0])
sph.plot.response_matrix(response, ax=axes[1, 1])
figure.savefig("paper_method.png")

"""The full analysis in three angles, from ROOT files to numbers with honest errors."""

import numpy as np
import zfit

import zfit_sphharm as sph

paths = sph.write_samples("samples", n_signal_mc=100_000, n_background_mc=10_000, n_data=10_000)  # or your own files
data, mc, control = (sph.read_events(paths[name]) for name in ("data", "signal_mc", "background_mc"))

response = sph.DetectorResponse.fit(mc.true, mc.reco, mc.passed, weights=mc.weights)
background = sph.BackgroundModel.fit(control.reco, weights=control.reco_weights)
response.save("response.json")  # sph.load gives it back

f1 = zfit.Parameter("f1", 0.3, 0, 1)
delta = zfit.Parameter("delta_minus", 0.0, -np.pi, np.pi)
polarization = zfit.Parameter("polarization", 0.9, -1, 1)
fraction = zfit.Parameter("signal_fraction", 0.8, 0, 1)
top = sph.PolarizedTopDecayPDF(sph.angular_space(3), f1, f1_plus=0.0013, delta_minus=delta, polarization=polarization)
model = sph.DetectorFoldedPDF(top, response=response, background=background, signal_fraction=fraction)
constraint = zfit.constraint.GaussianConstraint(fraction, observation=0.8, sigma=0.02)

moments = sph.MomentsLoss(model, data.reco, constraints=constraint)
cross_check = sph.NewtonMinimizer().minimize(moments)
print(f"Moments fit, {moments.goodness_of_fit(cross_check)}", sph.uncertainties(cross_check), sep="\n")

result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data.reco, constraints=constraint))
errors = sph.uncertainties(result, top.helicity_fractions)
print("Likelihood fit", errors, sep="\n")

options = {"background": control.reco, "n_events": len(data.reco), "constraints": [constraint]}
print(sph.closure_test(model, mc.true, mc.reco, mc.passed, [{}, {f1: 0.36, delta: 0.25}], **options))
sph.plot.projections(model, data.reco).savefig("full_analysis.png")

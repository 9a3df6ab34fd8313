"""Not a top quark: the polarisation of J/psi -> mu mu, with the muons' acceptance taken from simulation.

The lepton distribution is 1 + a cos²θ + b sin²θ cos 2φ + c sin 2θ cos φ, with (a, b, c) = (λ_θ, λ_φ, λ_θφ).
"""

import numpy as np
import zfit

import zfit_sphharm as sph

rng, angles = np.random.default_rng(1), zfit.Space("cos_theta", -1, 1) * zfit.Space("phi", -np.pi, np.pi)
a, b, c = (zfit.Parameter(name, 0.0, -1, 1) for name in ("lambda_theta", "lambda_phi", "lambda_theta_phi"))
TRUTH = {"lambda_theta": 0.4, "lambda_phi": -0.1, "lambda_theta_phi": 0.15}

# The same distribution in real harmonics, up to a norm.
coeffs = {
    (0, 0): zfit.ComposedParameter("c_00", lambda a: (3 + a) / 2, params=[a]),
    (2, 0): zfit.ComposedParameter("c_20", lambda a: a / np.sqrt(5), params=[a]),
    (2, 2): zfit.ComposedParameter("c_22", lambda b: b * np.sqrt(3 / 5), params=[b]),
    (2, 1): zfit.ComposedParameter("c_21", lambda c: c * np.sqrt(3 / 5), params=[c]),
}
decay = sph.SphericalHarmonicPDF(angles, coeffs)


def detect(true):
    """A J/psi of 8 GeV at central rapidity. Both muons must have a transverse momentum above 2 GeV."""
    cos, phi = true.T
    along, across = 4.0 + np.outer([1, -1], 4.28 * cos), 1.55 * np.sqrt(1 - cos**2) * np.sin(phi)
    passed = (np.hypot(along, across) * rng.normal(1, 0.1, along.shape) > 2).all(axis=0)
    return np.column_stack([cos, phi + rng.normal(0, 0.05, len(phi))]), passed


zfit.settings.set_seed(1)
simulated = decay.sample(200_000).value().numpy()  # unpolarised
response = sph.DetectorResponse.fit(simulated, *detect(simulated), carrier_l_max=12)  # the acceptance has sharp edges
reco, passed = detect(decay.sample(40_000, params=TRUTH).value().numpy())

model = sph.DetectorFoldedPDF(decay, response=response)
errors = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, reco[passed])))
print(errors, f"truth: {TRUTH}", sep="\n")
sph.plot.projections(model, reco[passed]).savefig("jpsi_polarization.png")

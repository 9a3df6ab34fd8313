"""Not a top quark: the polarisation of J/psi -> mu mu, with the muons' acceptance taken from simulation.

The lepton distribution is 1 + λ_θ cos²θ + λ_φ sin²θ cos 2φ + λ_θφ sin 2θ cos φ.
"""

import numpy as np
import zfit

import zfit_sphharm as sph

TRUTH = {"lambda_theta": 0.4, "lambda_phi": -0.1, "lambda_theta_phi": 0.15}


def terms(cos, phi):
    sin = np.sqrt(1 - cos**2)
    return [1, cos**2, sin**2 * np.cos(2 * phi), 2 * sin * cos * np.cos(phi)]


def weights(lambda_theta, lambda_phi, lambda_theta_phi):
    return [1, lambda_theta, lambda_phi, lambda_theta_phi]


decay = sph.AngularPDF(["cos_theta", "phi"], terms, weights, [zfit.Parameter(name, 0.0, -1, 1) for name in TRUTH])


def detect(true):
    """A J/psi of 8 GeV at central rapidity. Both muons must have a transverse momentum above 2 GeV."""
    cos, phi = true.T
    along, across = 4.0 + np.outer([1, -1], 4.28 * cos), 1.55 * np.sqrt(1 - cos**2) * np.sin(phi)
    passed = (np.hypot(along, across) * rng.normal(1, 0.1, along.shape) > 2).all(axis=0)
    return np.column_stack([cos, phi + rng.normal(0, 0.05, len(phi))]), passed


rng = np.random.default_rng(1)
zfit.settings.set_seed(1)
simulated = decay.sample(200_000).value().numpy()  # unpolarised
response = sph.DetectorResponse.fit(simulated, *detect(simulated), carrier_l_max=12)  # the acceptance has sharp edges
reco, passed = detect(decay.sample(40_000, params=TRUTH).value().numpy())

model = sph.DetectorFoldedPDF(decay, response=response)
errors = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, reco[passed])))
print(errors, f"truth: {TRUTH}", sep="\n")
sph.plot.projections(model, reco[passed]).savefig("jpsi_polarization.png")

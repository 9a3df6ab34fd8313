"""B0 -> K*0 mu mu in three angles: the CP-averaged P-wave observables, with P5' fitted in place of S5.

The distribution is in LHCb's convention (arXiv:1512.04442), as zfit's tutorial on custom models gives it
(github.com/zfit/zfit-tutorials, guides/custom_models.ipynb).
"""

import numpy as np
import zfit

import zfit_sphharm as sph

TRUTH = {"FL": 0.69, "S3": 0.01, "S4": -0.15, "P5p": -0.45, "AFB": -0.07, "S7": 0.0, "S8": 0.0, "S9": 0.0}


def terms(cos_k, cos_l, phi):
    sin_k, sin_l = np.sqrt(1 - cos_k**2), np.sqrt(1 - cos_l**2)
    sin_2k, sin_2l, cos_2l = 2 * sin_k * cos_k, 2 * sin_l * cos_l, 2 * cos_l**2 - 1
    return [
        sin_k**2 * (3 + cos_2l) / 4,  # 1 − FL
        cos_k**2 * (1 - cos_2l),  # FL
        sin_k**2 * sin_l**2 * np.cos(2 * phi),  # S3
        sin_2k * sin_2l * np.cos(phi),  # S4
        sin_2k * sin_l * np.cos(phi),  # S5
        sin_k**2 * cos_l,  # 4/3 AFB
        sin_2k * sin_l * np.sin(phi),  # S7
        sin_2k * sin_2l * np.sin(phi),  # S8
        sin_k**2 * sin_l**2 * np.sin(2 * phi),  # S9
    ]


def weights(FL, S3, S4, P5p, AFB, S7, S8, S9):
    return [1 - FL, FL, S3, S4, P5p * np.sqrt(FL * (1 - FL)), 4 / 3 * AFB, S7, S8, S9]


params = [zfit.Parameter("FL", 0.5, 0, 1), *(zfit.Parameter(name, 0.0, -1, 1) for name in TRUTH if name != "FL")]
decay = sph.AngularPDF(["cos_theta_k", "cos_theta_l", "phi"], terms, weights, params)


def detect(true):
    """Slow pions and slow muons are lost, and φ is smeared."""
    cos_k, cos_l, phi = true.T
    passed = rng.random(len(true)) < (1 - 0.15 * (1 + cos_k) ** 2) * (1 - 0.4 * cos_l**2)
    return np.column_stack([cos_k, cos_l, phi + rng.normal(0, 0.05, len(phi))]), passed


rng = np.random.default_rng(1)
zfit.settings.set_seed(1)
simulated = rng.uniform([-1, -1, -np.pi], [1, 1, np.pi], (100_000, 3))  # phase space
response = sph.DetectorResponse.fit(simulated, *detect(simulated), true_k_max=2, l_max=3)  # cos²θ_K has order 2
reco, passed = detect(decay.sample(5000, params=TRUTH).value().numpy())

model = sph.DetectorFoldedPDF(decay, response=response)
errors = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, reco[passed])))
print(errors, f"truth: {TRUTH}", sep="\n")
sph.plot.projections(model, reco[passed]).savefig("b_to_kstar_mu_mu.png")

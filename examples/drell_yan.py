"""The angular coefficients A0 to A7 of Z -> mu mu in the Collins-Soper frame, with cuts on the muons.

(1 + cos²θ) + A0 (1 − 3 cos²θ)/2 + A1 sin 2θ cos φ + A2 sin²θ cos 2φ / 2 + A3 sin θ cos φ + A4 cos θ
            + A5 sin²θ sin 2φ + A6 sin 2θ sin φ + A7 sin θ sin φ
"""

import numpy as np
import zfit

import zfit_sphharm as sph

TRUTH = {"A0": 0.35, "A1": 0.05, "A2": 0.28, "A3": 0.02, "A4": 0.08, "A5": 0.0, "A6": 0.0, "A7": 0.0}
M_Z = 91.19


def terms(cos, phi):
    sin = np.sqrt(1 - cos**2)
    even = [2 * sin * cos * np.cos(phi), sin**2 * np.cos(2 * phi) / 2, sin * np.cos(phi), cos]
    odd = [sin**2 * np.sin(2 * phi), 2 * sin * cos * np.sin(phi), sin * np.sin(phi)]
    return [1 + cos**2, (1 - 3 * cos**2) / 2, *even, *odd]


def weights(A0, A1, A2, A3, A4, A5, A6, A7):
    return [1, A0, A1, A2, A3, A4, A5, A6, A7]


decay = sph.AngularPDF(["cos_theta", "phi"], terms, weights, [zfit.Parameter(name, 0.0, -2, 2) for name in TRUTH])


def passes(angles):
    """Z bosons with 35 < qT < 55 GeV and 0 < y < 1. Both muons must have pT > 20 GeV and |η| < 2.1."""
    cos, phi = angles.T
    q_t, rapidity = rng.uniform(35, 55, len(cos)), rng.uniform(0, 1, len(cos))
    m_t, sin, side = np.hypot(M_Z, q_t), np.sqrt(1 - cos**2), np.array([[1], [-1]])
    x, y, z = side * sin * np.cos(phi), side * sin * np.sin(phi), side * cos
    p_t = np.hypot(q_t + m_t * x, M_Z * y) / 2
    eta = rapidity + np.arcsinh(M_Z * z / (2 * p_t))
    return ((p_t > 20) & (abs(eta) < 2.1)).all(axis=0)


rng = np.random.default_rng(1)
zfit.settings.set_seed(1)
simulated = rng.uniform([-1, -np.pi], [1, np.pi], (400_000, 2))  # isotropic decays
response = sph.DetectorResponse.fit(simulated, simulated, passes(simulated), l_max=2, carrier_l_max=10)
produced = decay.sample(40_000, params=TRUTH).value().numpy()
data = produced[passes(produced)]

model = sph.DetectorFoldedPDF(decay, response=response)
lam_tung = zfit.ComposedParameter("A0 - A2", lambda a0, a2: a0 - a2, params=[decay.params["A0"], decay.params["A2"]])
errors = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data)), [lam_tung])
print(errors, f"truth: {TRUTH}", sep="\n")
sph.plot.projections(model, data).savefig("drell_yan.png")

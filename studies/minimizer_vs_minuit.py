"""NewtonMinimizer against Minuit on toys spread over the parameter box, with boundaries and small samples.

    python studies/minimizer_vs_minuit.py [N_TOYS [SEED]]

Both start from the same point and see the same likelihood. Minuit is iminuit's MIGRAD with its default retries.
"""

import sys
import warnings

import common
import iminuit
import numpy as np
import zfit
from tqdm import trange

import zfit_sphharm as sph
from zfit_sphharm.fitting.bridge import snapshot_of

LIMITS = common.LIMITS | {"polarization": (0, 1)}
START = dict(zip(LIMITS, (0.3, 0.1, 0.1, 0.0, 0.0, 0.7), strict=True))
FLOATING = [
    ("f1", "delta_minus", "polarization"),
    ("f1", "f1_plus", "delta_minus", "polarization"),
    ("f1", "f1_plus", "f0_plus", "delta_minus", "polarization"),
    tuple(LIMITS),
]


def draw_truth(rng):
    """Uniform in the box, but each parameter lies on one of its limits a third of the time."""
    return {
        name: float(rng.choice(ends)) if rng.random() < 1 / 3 else rng.uniform(*ends) for name, ends in LIMITS.items()
    }


def run_minuit(loss):
    snapshot = snapshot_of(loss)
    values, names = snapshot.values.copy(), [snapshot.problem.variables.names[i] for i in snapshot.free]

    def cost(point):
        values[snapshot.free] = point
        return snapshot.problem.value(values)

    cost.errordef = 0.5
    minuit = iminuit.Minuit(cost, values[snapshot.free], name=names)
    minuit.limits = [LIMITS[name] for name in names]
    return minuit.migrad()


def main(n_toys=1000, seed=1):
    rng = np.random.default_rng(seed)
    top, parameters = common.top_pdf(limits=LIMITS)
    pdfs = [sph.DetectorFoldedPDF(top, obs=sph.angular_space(n), **common.SMOOTH_DETECTOR) for n in (2, 3)]
    pdfs += [top, top.copy(obs=sph.angular_space(2))]
    losses = [sph.HarmonicNLL(pdf, pdf.create_sampler(100)) for pdf in pdfs]
    zfit.settings.set_seed(seed)
    rows = []
    for toy in trange(n_toys, disable=None):
        loss, truth, floating = losses[rng.integers(4)], draw_truth(rng), FLOATING[rng.integers(4)]
        loss.data[0].resample(truth, n=(size := int(rng.choice([100, 100, 500, 3000]))))
        for name, parameter in parameters.items():
            parameter.floating = name in floating
            parameter.assign(START[name] if name in floating else truth[name])
        minuit = run_minuit(loss)
        result = sph.NewtonMinimizer().minimize(loss)
        rows.append((result.converged, minuit.valid, result.fmin - minuit.fval, result.info["n_eval"], minuit.nfcn))
        if not result.converged or result.fmin - minuit.fval > 1e-3:
            print(f"toy {toy}: {size} events, {loss.model[0].n_obs} angles, {rows[-1]}\n  truth {truth}")
            print(f"  Newton {np.array(result.values)}\n  Minuit {minuit.values}")
    converged, valid, excess, ours, theirs = np.array(rows).T
    print(f"{n_toys} toys: Newton converged in {converged.sum():.0f}, Minuit in {valid.sum():.0f}")
    print(f"Newton claimed success more than 1e-3 above Minuit: {np.sum((converged > 0) & (excess > 1e-3))}")
    print(f"Minuit claimed success more than 1e-3 above Newton: {np.sum((valid > 0) & (excess < -1e-3))}")
    print(f"median evaluations: Newton {np.median(ours):.0f}, Minuit {np.median(theirs):.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", iminuit.util.IMinuitWarning)
    main(*map(int, sys.argv[1:]))

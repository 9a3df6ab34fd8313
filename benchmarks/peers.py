"""The job as people write it without this package. Each function returns a fit that gives (delta_minus, error).

Run as a script, in an environment with ROOT, it times RooFit on the file that `fit_speed.py` passes.
"""

import json
import math
import sys

import numpy as np
from job import LIMITS, SIGNAL_FRACTION, START, labels, scipy_harmonics, signal_weights, warm_time


def _order(matrix):
    return math.isqrt(matrix.shape[1]) - 1


def _rates(matrix):
    return matrix[:5, 0] * np.sqrt(4 * np.pi)


def numpy_iminuit(events, matrix):
    """Cached templates, with MIGRAD and HESSE."""
    import iminuit

    templates, rates = np.ascontiguousarray((matrix @ scipy_harmonics(events, _order(matrix))).T), _rates(matrix)

    def cost(*values):
        weights = np.array(signal_weights(*values))
        return -np.sum(np.log(templates @ [*(SIGNAL_FRACTION / (rates @ weights) * weights), 1 - SIGNAL_FRACTION]))

    cost.errordef = iminuit.Minuit.LIKELIHOOD

    def fit():
        minuit = iminuit.Minuit(cost, *START.values(), name=list(START))
        minuit.limits = list(LIMITS.values())
        minuit.migrad()
        minuit.hesse()
        return minuit.values["delta_minus"], minuit.errors["delta_minus"]

    return fit


def handwritten_zfit(events, matrix):
    """A zfit PDF that sums the harmonics by recursion in every call."""
    import zfit
    import zfit.z.numpy as znp
    from model import zfit_fit

    order, position = _order(matrix), {label: i for i, label in enumerate(labels(_order(matrix)))}

    class HandWritten(zfit.pdf.BasePDF):
        @zfit.supports(norm=True)
        def _pdf(self, x, norm, params):
            weights = znp.stack(signal_weights(**params, xp=znp))
            signal = znp.tensordot(weights, matrix[:5], 1) / znp.tensordot(weights, _rates(matrix), 1)
            coeffs = SIGNAL_FRACTION * signal + (1 - SIGNAL_FRACTION) * matrix[5]
            cos, phi = x[0], x[1]
            sin, sectoral, density = znp.sqrt(1 - cos**2), znp.ones_like(cos), 0.0
            for m in range(order + 1):
                waves = (znp.cos(m * phi), znp.sin(m * phi))
                legendre = [0.0, sectoral]
                for l in range(m, order + 1):
                    scale = math.sqrt((1 + (m > 0)) * (2 * l + 1) / (4 * np.pi) / math.perm(l + m, 2 * m))
                    density += (
                        scale * legendre[-1] * (coeffs[position[l, m]] * waves[0] + coeffs[position[l, -m]] * waves[1])
                    )
                    if l < order:
                        legendre.append(((2 * l + 1) * cos * legendre[-1] - (l + m) * legendre[-2]) / (l + 1 - m))
                sectoral = (2 * m + 1) * sin * sectoral
            return density

    space = zfit.Space("cos", -1, 1) * zfit.Space("phi", -np.pi, np.pi)
    parameters = {name: zfit.Parameter(name, START[name], *LIMITS[name]) for name in START}
    loss = zfit.loss.UnbinnedNLL(HandWritten(obs=space, params=parameters), zfit.Data(events, obs=space))
    return zfit_fit(loss, zfit.minimize.Minuit(), parameters)


def roofit(events, matrix):
    """The templates as columns of the data set, which is RooFit's fastest form of this job."""
    import ROOT

    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.ERROR)
    templates = {f"term{i}": row for i, row in enumerate(matrix @ scipy_harmonics(events, _order(matrix)))}
    columns = [ROOT.RooRealVar(name, name, -10, 10) for name in templates]
    data = ROOT.RooDataSet.from_numpy(templates, columns)
    parameters = {name: ROOT.RooRealVar(name, name, START[name], *LIMITS[name]) for name in START}
    mixed = "polarization*sqrt(f1*(1-f1_plus)*(1-f1))"
    weights = ["f1*f1_plus", "f1*(1-f1_plus)", "(1-f1)", f"{mixed}*cos(delta_minus)", f"{mixed}*sin(delta_minus)"]
    rate = " + ".join(f"({factor:.17f})*{weight}" for factor, weight in zip(_rates(matrix), weights, strict=True))
    factors = [
        ROOT.RooFormulaVar(f"weight{i}", f"{SIGNAL_FRACTION}*{weight}/({rate})", list(parameters.values()))
        for i, weight in enumerate(weights)
    ] + [ROOT.RooConstVar("background", "background", 1 - SIGNAL_FRACTION)]
    total = ROOT.RooAddition("total", "total", columns, factors)
    pdf = ROOT.RooWrapperPdf("pdf", "pdf", total, True)

    def fit():
        for name, parameter in parameters.items():
            parameter.setVal(START[name])
            parameter.setError(0)
        pdf.fitTo(data, PrintLevel=-1, Offset=True)
        return parameters["delta_minus"].getVal(), parameters["delta_minus"].getError()

    fit.owned = columns, factors, total  # RooFit does not keep its inputs alive
    return fit


if __name__ == "__main__":
    with np.load(sys.argv[1]) as saved:
        print(json.dumps(warm_time(roofit(saved["events"], saved["matrix"]))))

"""The bias of the detector models, in units of the error of 20,000 events.

    python studies/closure.py FOLDER

FOLDER holds data.root, signal_mc.root and background_mc.root. The last part uses the package's simulator.
"""

import sys

import zfit
from common import USUAL, fit_detector, read_samples, simulate, top_pdf

import zfit_sphharm as sph

TRUTHS = {
    "Standard Model": {},
    "f1 = 0.36, delta_minus = 0.25, P = 0.6": {"f1": 0.36, "delta_minus": 0.25, "polarization": 0.6},
    "P = 0": {"polarization": 0.0},
    "f1_plus = f0_plus = 0.1": {"f1_plus": 0.1, "f0_plus": 0.1},
    "delta_minus = 3": {"delta_minus": 3.0},
}


def show(title, model, signal, background=None, with_noise=False):
    options = {} if background is None else {"background": background.reco}
    closure = sph.closure_test(model, signal.true, signal.reco, signal.passed, list(TRUTHS.values()), **options)
    print(title)
    for name, point in zip(TRUTHS, closure.points, strict=True):
        # The model's own sample is as large as the tested one, and adds as much noise.
        noise = {key: f" ± {2**0.5 * value:.2f}" * with_noise for key, value in point.noise.items()}
        biases = "  ".join(f"{key} {bias:+.2f}{noise[key]}" for key, bias in point.bias.items())
        print(f"  {name:40}{biases}  ({point.goodness_of_fit})", flush=True)


def main(folder):
    top, (_, signal, background) = top_pdf()[0], read_samples(folder)
    detector = fit_detector(signal, background)
    for n_angles in (2, 3):
        alone = sph.DetectorFoldedPDF(top, sph.angular_space(n_angles), response=detector["response"])
        show(f"{n_angles} angles, no background", alone, signal)
        for fraction in (0.8, 0.5):
            mixed = alone.copy(background=detector["background"], signal_fraction=fraction)
            show(f"{n_angles} angles, signal fraction {fraction}", mixed, signal, background)
            loose = mixed.copy(signal_fraction=zfit.Parameter("signal_fraction", fraction, 0, 1))
            show(f"{n_angles} angles, signal fraction {fraction}, free", loose, signal, background)

    free = top_pdf((*USUAL, "f1_plus", "f0_plus"))[0]
    show(
        "3 angles, signal fraction 0.8, five parameters", mixed.copy(pdf=free, signal_fraction=0.8), signal, background
    )

    efficiency = sph.EfficiencyModel.fit(signal.true[:, 1:], signal.passed)
    resolution = sph.ResolutionExpansion.fit(signal.true[signal.passed], signal.reco)
    basic = sph.DetectorFoldedPDF(top, sph.angular_space(), efficiency=efficiency, resolution=resolution)
    show("2 angles, efficiency and isotropic resolution", basic, signal)

    first, second = (simulate(seed=seed, n_signal_mc=2_000_000, n_background_mc=200_000, n_data=100) for seed in (1, 2))
    model = sph.DetectorFoldedPDF(top, signal_fraction=0.8, **fit_detector(*first[1:]))
    show("3 angles, signal fraction 0.8, independent events", model, *second[1:], with_noise=True)


if __name__ == "__main__":
    main(sys.argv[1])

import subprocess
import sys

import zfit_sphharm as sph

#: Names may be added here, and never removed.
PUBLIC = """
Analysis AngularPDF BackgroundModel DetectorFoldedPDF DetectorResponse EfficiencyModel Events HarmonicNLL LogPosterior
MigrationModel MomentsLoss NegativeDensityWarning NewtonMinimizer PerformanceWarning PolarizedTopDecayPDF
PositiveHarmonicPDF ReliabilityWarning ResolutionExpansion SphericalHarmonicPDF Variation __version__ angular_data
angular_space closure_test coverage feldman_cousins helicity_angles helicity_constraint hypotests impacts load plot
profile_likelihood read_events run_toys sample_posterior scaled solve_neutrino uncertainties write_samples
"""


def test_the_public_names_exist_and_are_documented():
    assert sorted(sph.__all__) == PUBLIC.split()
    for module in (sph, sph.plot, sph.hypotests):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_events_and_detectors_need_no_tensorflow():
    code = (
        "import sys, zfit_sphharm as s; s.Analysis, s.DetectorResponse, s.read_events, s.load;"
        " print('tensorflow' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "False\n"

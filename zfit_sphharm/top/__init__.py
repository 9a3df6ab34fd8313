"""The decay of a polarised top quark: rate, couplings, observables and kinematics."""

"""The decay of a polarised top quark: rate, couplings, kinematics and a small simulator."""

"""Toy ntuples for the demo and the tests. The decay is exact; production and detector are only plausible."""

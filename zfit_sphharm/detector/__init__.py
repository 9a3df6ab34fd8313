"""Models of the detector and of the background, their fits to simulation and their files."""

"""From a true density and the models of a region to one linear density."""

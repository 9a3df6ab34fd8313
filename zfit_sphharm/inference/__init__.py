"""What follows a fit: errors, closure, scans, toys and posteriors."""

"""The standard analysis that the command line runs: files in, a report and its files out."""

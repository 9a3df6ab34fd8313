"""The zfit PDFs."""

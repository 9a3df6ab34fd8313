"""The standard analysis: files in, a report and its files out.

A configuration (`config`) or the options of ``fit`` (`settings`) become a `plan`, which the `pipeline` runs:

    inputs → regions → shapes → models → measurement → crosschecks → output (text, content, pictures)

TensorFlow is needed from `models` on.
"""

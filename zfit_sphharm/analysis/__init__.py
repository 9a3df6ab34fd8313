"""The standard analysis: files in, a report and its files out.

A configuration (`config`) or the options of ``fit`` (`settings`) become a `plan`, which the `pipeline` runs:

    inputs → regions → shapes → models → variations → measurement → crosschecks → intervals → output

The output is `text`, `content` and `pictures`, and on request `hepdata`.

TensorFlow is needed from `models` on.
"""

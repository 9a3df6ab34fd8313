"""The standard analysis: files in, a report and its files out.

A configuration (`config`) or the options of ``fit`` (`settings`) become a `plan`, which the `pipeline` runs:

    inputs → regions → shapes → effects → models → variations → measurement → crosschecks → intervals → output

The output is `text`, `content` and `pictures`, and on request `hepdata`.

TensorFlow is needed from `models` on. The costly steps before it are `jobs`: functions of plain data, which workers can
run, and whose `records` the `cache` keeps.
"""

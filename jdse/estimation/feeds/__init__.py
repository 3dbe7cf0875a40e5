"""What a meter's own past shows: that it has frozen, died, fallen silent or been reversed.

This is the validation of SCADA measurements that comes before any state estimate. `past.py` has
what is remembered, `symptoms.py` the tests, `watch.py` their verdicts, and `report.py` the words.
"""

"""What a candidate is scored on: errors in simulated runs, or in predicting hidden readings."""

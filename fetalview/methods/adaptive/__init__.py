"""Steps that estimate the maternal ECG in an abdominal lead from a reference and subtract it."""

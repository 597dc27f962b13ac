"""Steps that find the fetal beats and extract the fetal ECG."""

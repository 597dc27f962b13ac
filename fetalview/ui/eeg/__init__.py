"""EEG review and ECG removal checks: spectra, time-locked averages, trends and flags."""

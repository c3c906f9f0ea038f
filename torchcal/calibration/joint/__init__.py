"""Several floods, emulators and earlier results in one calibration."""

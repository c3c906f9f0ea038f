"""Cross-validation, diagnostics and coverage of the whole chain."""

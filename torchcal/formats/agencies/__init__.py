"""What agencies publish: gauge records, surveys of marks, and the codings of flood images."""

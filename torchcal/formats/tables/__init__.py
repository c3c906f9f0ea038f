"""Tables and series, as text or workbooks."""

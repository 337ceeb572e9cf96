"""Pictures, tables and the page."""

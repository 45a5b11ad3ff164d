"""Statistics and figures of filters, and the report."""

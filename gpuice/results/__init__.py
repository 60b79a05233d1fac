"""What all results share: stored tables, figures, errors from blocks, and the report."""

"""Local order: Steinhardt's Q_l and CHILL+."""

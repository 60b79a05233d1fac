"""`gpuice selftest --bench`: times every job, saves the figures, and makes tables of them."""

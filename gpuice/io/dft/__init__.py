"""The input files of DFT codes: their crystals, and where their k-points stand."""

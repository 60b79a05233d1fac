"""The physics: thin layers over the primitives, each written as a reduction over frames."""

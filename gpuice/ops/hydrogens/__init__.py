"""Which atom each hydrogen is on."""

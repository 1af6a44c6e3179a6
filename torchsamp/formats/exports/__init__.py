"""What a run gives to other programs: PLUMED, Colvars and structure viewers."""

"""What couples the sites of a lattice or grid."""

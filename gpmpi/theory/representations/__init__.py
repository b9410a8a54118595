"""Phase-space representations: the variables of a mode, its equations and its moments."""

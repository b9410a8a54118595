"""Terms across sites: each is derived as a model of two sites, and then summed over the bonds of one site."""

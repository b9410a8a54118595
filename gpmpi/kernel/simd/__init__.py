"""What the generated source calls: vector types, elementary functions and random numbers."""

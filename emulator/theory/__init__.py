"""Linear theory: how clocks are coupled, which gains suit a network, and where it comes to rest."""

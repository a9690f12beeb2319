"""Finding the optimum, certifying it and differentiating it."""

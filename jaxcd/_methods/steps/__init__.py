"""The parts of a descent step: where its curvature comes from, and how its model is minimized."""

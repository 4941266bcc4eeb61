"""A controller's C: the solver and a plant, each as one file that needs no other."""

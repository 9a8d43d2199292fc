"""Ways to integrate a product of atoms, and the choice among them."""

"""What keeps calls to an upstream within its limits, and decides who goes next."""

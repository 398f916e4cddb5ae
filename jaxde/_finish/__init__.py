"""What follows the search: the polish, a fresh estimate, and the derivatives of the optimum."""

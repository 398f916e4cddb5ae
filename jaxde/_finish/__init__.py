"""What follows the search: polish, a fresh estimate, and the check for rounding."""

"""What every layer uses: pytrees, checks, random numbers, outcomes, float types and devices."""

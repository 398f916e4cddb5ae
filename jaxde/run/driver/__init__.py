"""From the arguments of a call to compiled programs, and the host's part in running them."""

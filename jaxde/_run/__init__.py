"""`minimize`, `pareto` and `optima`: options, a plan, and the runners that take it to its end."""

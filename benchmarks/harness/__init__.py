"""What the benchmark scripts share.

Optimizers are imported where they are used, so a script needs only those it is asked to run, and
a worker process pays the memory of only one.
"""

import sys
from pathlib import Path

# The checkout is what gets measured, whether or not it is installed.
sys.path.insert(1, str(Path(__file__).parents[2]))

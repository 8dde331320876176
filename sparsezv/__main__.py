"""``python -m sparsezv``."""

from sparsezv.cli import main

main()

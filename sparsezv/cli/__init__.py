"""The command line, the plots and the report."""


def main() -> None:
    from .commands import run

    run()

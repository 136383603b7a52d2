"""The command line."""

import argparse

from jaxmt.commands import check, demonstration


def main() -> None:
    """Run the demonstration, or the check."""
    parser = argparse.ArgumentParser(prog="python -m jaxmt", description="Run a demonstration.")
    parser.add_argument(
        "--check",
        nargs="*",
        metavar="WORD",
        help="instead, try each function and its gradient on the default device against closed "
        "forms; with words, only the rows that contain one",
    )
    words = parser.parse_args().check
    if words is None:
        demonstration.main()
    else:
        check.main(words)


if __name__ == "__main__":
    main()

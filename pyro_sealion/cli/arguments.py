"""Arguments that several commands share."""

from argparse import ArgumentParser


def add_source(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="CONFIG|STUDY",
        help="a config (.toml); a study's folder, workbook or file; or a bundled config or study, such as auckland",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="any setting of a config, such as unseen=11, sigma=0.5 or priors.tau='Beta(2, 2)'; may be repeated",
    )


def add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace earlier files of the same names")
